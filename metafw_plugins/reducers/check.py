"""The check: how far a combined answer is from that of the undivided rows."""

from collections.abc import Iterator

import attrs
import numpy as np

from metafw import Caution, Estimate, Evaluates, Evaluation, Fits, Floats, InputError, Pools, Refused, Rounds, Sums, ask
from metafw.errors import listed
from metafw.numerics import Inverse, distributions
from metafw_plugins.reducers.doubts import in_doubt, settled

# In standard errors. A lower limit would warn in about a fifth of the runs whose intervals hold.
_FAR = 1.0
_CLOSE_ENOUGH = 1e-3
_MOST_ROUNDS = 30
# On the scale of a logit or a log, per standard deviation. An estimate that is heading for infinity takes such steps,
# however small they are in standard errors.
_LONG_STEP = 0.5
# A standard error under this share of the pooled one misses about one time in eight.
_TOO_SURE = 0.78
_SAME_NUISANCE = 0.02


def evaluation_at(fits: Fits, theta: Floats | None, *, robust: bool = False) -> Rounds[Evaluation | None]:
    """All rows' sums at a regression's combined answer, with the nuisance parameters that all rows imply."""
    if theta is None or not Evaluates.of(fits.mapper):
        return None
    request = fits.request(theta, variability=robust or fits.robust)
    try:
        at = yield from ask(request)
    except Refused:
        return Evaluation.undefined(len(theta))
    # A partition's own fit absorbs the error that its rows share, so its own correlation may say nothing.
    if at.finite and fits.smooth and not _alike(pooled := fits.nuisance(at), request.nuisance):
        at = yield from ask(attrs.evolve(request, nuisance=pooled))
    return at


@np.errstate(over="ignore", invalid="ignore")
def pooled_step(fits: Fits, theta: Floats, at: Evaluation, *, robust: bool) -> tuple[Estimate, Floats]:
    """The pooled fit as one Newton step from θ finds it, and that step."""
    inverse = Inverse.of(at.sensitivity)
    step = inverse.matrix @ at.score
    covariance = inverse.covariance(at.dispersion(inverse.rank), at.variability if robust else None)
    return Estimate.from_theta(fits, theta + step, covariance, inverse), step


def _alike(a: Sums, b: Sums) -> bool:
    return a.keys() == b.keys() and all(
        np.shape(a[name]) == np.shape(b[name]) and np.allclose(a[name], b[name], _SAME_NUISANCE, 0) for name in a
    )


@attrs.frozen(eq=False, kw_only=True)
class Check:
    """A regression has its answer `theta` in the common basis, and all rows' sums `at` it.

    An answer that `stands_for_pooled` is meant as a short cut to the pooled one, whatever the partitions are.
    """

    fits: Fits
    estimate: Estimate
    theta: Floats | None
    at: Evaluation | None
    level: float
    stands_for_pooled: bool

    def rounds(self) -> Rounds[Estimate]:
        """The estimate, with its gap and what there is to say about it."""
        # Pooled statistics send counts of single values, which no site should give for a mere check.
        if (statistics := Pools.of(self.fits.mapper)) and not self.fits.at_sites:
            pooled = yield from statistics.pool(self.fits)
            if not self.fits.layout.terms:
                return attrs.evolve(self.estimate, pooled=pooled)
            return self._beside(pooled, worked_out=True)
        if self.theta is None or self.at is None:
            return self.estimate
        stepped, long = self._stepped(self.theta, self.at) if self.at.finite else (None, True)
        if long and not self.fits.at_sites and (solved := (yield from self._solved())):
            return self._beside(solved, worked_out=True)
        if stepped is None:
            return self.estimate.adding(
                warnings=[
                    Caution(
                        "undefined-at-estimate",
                        "The model is not defined at this estimate in every row, or a site refused it; use exact.",
                    )
                ]
            )
        return self._beside(stepped, worked_out=False)

    @np.errstate(over="ignore", invalid="ignore")
    def _stepped(self, theta: Floats, at: Evaluation) -> tuple[Estimate, bool]:
        """One Newton step towards the pooled fit, and whether it is too long to measure the distance well."""
        stepped, step = pooled_step(self.fits, theta, at, robust=self.fits.robust)
        unsettled = self.fits.smooth and at.pearson is None and np.abs(step).max() > _LONG_STEP
        return stepped, bool(unsettled or self._gaps(stepped).max() > _FAR)

    def _solved(self) -> Rounds[Estimate | None]:
        model, tolerance = Evaluates.of(self.fits.mapper), _CLOSE_ENOUGH if self.fits.smooth else None
        assert model is not None
        try:
            solved = yield from model.solve(self.fits, tolerance=tolerance, rounds=_MOST_ROUNDS)
        except InputError:
            return None
        return solved if solved.converged else None

    def _gaps(self, pooled: Estimate) -> Floats:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.nan_to_num(np.abs(pooled.estimate - self.estimate.estimate) / np.sqrt(pooled.variance), posinf=0)

    def _beside(self, pooled: Estimate, *, worked_out: bool) -> Estimate:
        gaps, columns = self._gaps(pooled), {"pooled_estimate": pooled.estimate} if worked_out else {}
        measured = np.isfinite(self.estimate.estimate + pooled.estimate) & (pooled.variance > 0)
        unchecked = [self.fits.layout.terms[k] for k in np.flatnonzero((self.estimate.variance > 0) & ~measured)]
        estimate = attrs.evolve(
            self.estimate,
            pooled_gap=float(gaps.max()) if measured.any() else None,
            pooled=pooled if worked_out else None,
            columns={**self.estimate.columns, **columns},
        )
        warnings: list[str] = []
        if self.stands_for_pooled or self.fits.arbitrary:
            warnings += self._distance(pooled, gaps, worked_out=worked_out)
            warnings += _without_pooled_fit(unchecked)
        if self.fits.arbitrary and not warnings:
            warnings += self._overconfidence(pooled)
        if not warnings and in_doubt(self.fits, estimate):
            estimate = settled(estimate, pooled)
        return estimate.adding(warnings=warnings, notes=[] if self.fits.arbitrary else [*self._reversals(pooled)])

    def _distance(self, pooled: Estimate, gaps: Floats, *, worked_out: bool) -> Iterator[str]:
        worst, others = int(gaps.argmax()), int(np.sum(gaps > _FAR)) - 1
        values = f" ({self.estimate.estimate[worst]:.3g} against {pooled.estimate[worst]:.3g})" if worked_out else ""
        more = f", and over one in {others:,} more" if others else ""
        cause = " The partitions may be too small, or cut from sorted rows." if self.fits.arbitrary else ""
        if gaps[worst] > _FAR:
            yield (
                Caution(
                    "pooled-gap",
                    f"This combined answer is {gaps[worst]:.1f} standard errors from the fit to all rows in"
                    f" {self.fits.layout.terms[worst]}{values}{more}.{cause} The exact reducer gives that fit.",
                )
            )

    def _overconfidence(self, pooled: Estimate) -> Iterator[str]:
        """Dividing rows arbitrarily adds no information. A t interval allows for a variance that is small by chance."""
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.nan_to_num(np.sqrt(self.estimate.variance / pooled.variance), nan=1.0)
        if shares.min() < _TOO_SURE and self.estimate.df is None:
            yield (
                Caution(
                    "narrower-than-pooled",
                    f"The standard error of {self.fits.layout.terms[int(shares.argmin())]} is only {shares.min():.0%}"
                    " of that in the fit to all rows, so the interval is likely too narrow. The exact reducer gives"
                    " that fit.",
                )
            )

    def _reversals(self, pooled: Estimate) -> Iterator[str]:
        reach = distributions.quantile((1 + self.level) / 2) * np.sqrt(np.abs(pooled.variance))
        opposite = (np.abs(pooled.estimate) > reach) & (pooled.estimate * self.estimate.estimate < 0)
        terms = [
            f"{self.fits.layout.terms[k]} ({pooled.estimate[k]:.3g})"
            for k in np.flatnonzero(opposite)
            if k not in self.fits.layout.unpenalised
        ]
        if terms:
            yield (
                "Simpson's paradox: the undivided rows give a significant value of the other sign for"
                f" {listed(terms, 5)}. The table holds the partitions apart; the exact reducer pools them."
            )


def _without_pooled_fit(terms: list[str]) -> Iterator[str]:
    if terms:
        yield (
            Caution(
                "no-pooled-fit",
                f"The fit to all rows has no estimate or no standard error for {listed(terms, 5)}: there are too few"
                " rows, or terms are collinear or separated. So a penalty alone decides this answer, and its intervals"
                " cannot be trusted. Use fewer terms.",
            )
        )
