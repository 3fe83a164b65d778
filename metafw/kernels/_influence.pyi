from metafw.foundation.arrays import Floats, Indices

def influence_sums(
    x: Indices, by_x: Floats, y: Indices, by_y: Floats, weights: Floats | None, ends: Indices | None, repeats: bool
) -> Floats: ...
def cell_sums(
    cells: Indices, size: int, y: Floats, weights: Floats | None, ends: Indices | None, repeats: bool
) -> Floats: ...
