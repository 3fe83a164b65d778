"""Huber's M-estimator."""

import numpy as np

import metafw
from metafw.regression import EstimatingFunction, Rows


@metafw.plugin
class Huber(EstimatingFunction):
    """Linear regression in which no residual counts for more than `threshold` times `scale`."""

    kind = "huber"

    scale: float = metafw.option("The spread of the ordinary residuals, in the response's units.", above=0)
    threshold: float = metafw.option("Where the loss turns from squared to absolute.", default=1.345, above=0)

    def psi(self, rows: Rows, theta: metafw.Floats) -> metafw.Floats:
        residuals = (rows.y - rows.x @ theta) / self.scale
        return rows.x * np.clip(residuals, -self.threshold, self.threshold)[:, None]
