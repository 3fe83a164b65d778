"""One sparse model from the partitions' lasso fits."""

import numpy as np

from metafw import Fits, Floats
from metafw.numerics import Inverse


def voted(fits: Fits, threshold: int) -> dict[str, Floats]:
    """The columns `votes` and `sparse_estimate`: the terms with more votes than that, combined by information."""
    size = len(fits.layout.terms)
    votes = sum((summary.notes.get("sparse", np.zeros(size)) != 0 for summary in fits.summaries), np.zeros(size))
    kept = (votes > threshold) | np.isin(np.arange(size), fits.layout.unpenalised)
    block, theta = np.ix_(kept, kept), np.zeros(size)
    if len(fits.locals) == 1:
        # An elastic net may keep more terms than its information can tell apart.
        theta[kept] = fits.locals[0].theta[kept]
    elif kept.any():
        inverse = Inverse.of(fits.local_total.sensitivity[block])
        theta[kept] = inverse.matrix @ sum(local.at.sensitivity[block] @ local.theta[kept] for local in fits.locals)
    return {"sparse_estimate": np.where(kept, fits.reported @ theta, 0.0), "votes": votes}
