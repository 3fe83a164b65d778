"""The quantile regression of all rows, from sums alone: Newton's method on a smoothed loss whose width shrinks."""

import attrs
import numpy as np

from metafw import Evaluation, Fits, Floats, Refused, Request, Rounds, ask
from metafw.numerics import Inverse
from metafw_plugins import _released
from metafw_plugins.mappers.quantile.questions import Smoothed, Unscored

_SHRINK = 4
# In standard errors, for a fit that a site's guard has cut short.
_NEAR_ENOUGH = 0.5


@attrs.define(eq=False)
class Continuation:
    """`errors` are rough standard errors of θ and `spreads` the residuals' scale at each τ. `left` counts rounds.

    `error` is the last move, if a site would allow no further one; `refusal` then says why.
    """

    fits: Fits
    errors: Floats
    spreads: Floats
    left: int
    converged: bool = True
    sparing: bool = False
    error: float = 0.0
    refusal: str = ""
    history: list[float] = attrs.field(factory=list)

    def ask(self, theta: Floats, variability: bool = False, **nuisance: Floats) -> Rounds[Evaluation]:
        cls = Unscored if self.sparing else Request
        return self._ask(cls(theta=theta, basis=self.fits.basis, nuisance=nuisance, variability=variability))

    def _ask(self, request: Request) -> Rounds[Evaluation]:
        self.left -= 1
        return ask(_released.as_begun(self.fits, request))

    def solve(self, theta: Floats, taus: Floats, tolerance: float) -> Rounds[Floats]:
        """Each narrower width about halves the distance to the optimum, so the last move estimates what remains."""
        n, size = self.fits.sizes.sum(), len(theta) // len(taus)
        widths = self.spreads * min((size + np.log(n)) / n, 1.0) ** 0.4 / 2
        theta = yield from self._minimise(theta, taus, widths, tolerance)
        settled, move = 0, np.inf
        # One small move can be chance when there are few terms.
        while settled < (1 if size > 4 else 2) and self.converged:
            widths = widths / _SHRINK
            try:
                previous, theta = theta, (yield from self._minimise(theta, taus, widths, tolerance))
            except Refused as refusal:
                # A narrower width would rest on too few of a site's rows.
                self.error, self.refusal = max(self.error, move), str(refusal)
                self.converged = self.error < _NEAR_ENOUGH
                break
            settled = settled + 1 if (move := self._size(theta - previous)) < tolerance else 0
        return theta

    def _minimise(self, theta: Floats, taus: Floats, widths: Floats, tolerance: float) -> Rounds[Floats]:
        width = np.repeat(widths, len(theta) // len(taus))
        best, anchor, reach = None, theta, 8.0
        while self.left > 1:
            at = yield from self._ask(Smoothed(theta=theta, basis=self.fits.basis, taus=taus, widths=widths))
            if best is None or (at.loss or 0.0) <= (best.loss or 0.0) * (1 + 1e-14):
                best, anchor, reach = at, theta, reach * 4
            else:
                reach = min(reach, np.abs((theta - anchor) / width).max()) / 4
            # A term with few rows near the fit has no curvature; this damping limits its step to `reach` widths.
            damped = best.sensitivity + np.diag(np.abs(best.score) / (reach * width))
            step = Inverse.of(damped).matrix @ best.score
            theta = anchor + step
            self.history.append(self._size(step))
            small = np.abs(step) <= np.maximum(min(reach / 8, 0.5) * width, 0.1 * tolerance * self.errors)
            if small.all():
                return theta
        self.converged = False
        return anchor

    def _size(self, step: Floats) -> float:
        return float(np.max(np.abs(step) / np.where(self.errors > 0, self.errors, np.inf)))
