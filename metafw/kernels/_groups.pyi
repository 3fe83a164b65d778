import numpy as np
from numpy.typing import NDArray

from metafw.foundation.arrays import Floats, Indices

def sweep(
    columns: Floats | None,
    effects: Floats,
    crossed: NDArray[np.int32],
    nested: NDArray[np.int32] | None,
    weights: Floats | None,
) -> tuple[Floats | None, Floats]: ...
def components(a: Indices, b: Indices, count: int) -> Indices: ...
def group_posteriors(
    family: str,
    eta: Floats,
    y: Floats,
    weights: Floats | None,
    starts: Indices,
    sigma: float,
    nodes: Floats,
    log_weights: Floats,
    *,
    depth: float = 0,
) -> tuple[float, Floats, Floats]: ...
