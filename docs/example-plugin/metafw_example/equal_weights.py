"""The plain mean, by which BLB and SAVGM combine their partitions."""

import numpy as np

import metafw
from metafw import Estimate, Fits


@metafw.plugin
class EqualWeights(metafw.Reducer):
    """The mean of the partitions' estimates, whatever their sizes."""

    kind = "equal_weights"

    def reduce(self, fits: Fits) -> Estimate:
        present = np.isfinite(fits.estimates)
        count = np.where(present.any(axis=0), present.sum(axis=0), np.nan)
        return Estimate(
            estimate=np.sum(fits.estimates, axis=0, where=present) / count,
            covariance=np.sum(fits.variances, axis=0, where=present) / count**2,
        )
