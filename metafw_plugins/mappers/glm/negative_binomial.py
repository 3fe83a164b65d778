"""Counts with the variance μ + αμ². R's θ is 1/α, and α = 0 is the Poisson model.

Scoring that renews α at each step is quick, but an outlier can throw it off. Then a careful fit starts again: it
steps by the observed information, and holds α while the steps are long, so that a bad one shows and is halved.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import attrs
import numpy as np

import metafw
from metafw import Estimate, Evaluation, Fits, Floats, Partition, Remarks, Request, Rounds, Rule, Sums, ask
from metafw.numerics import Inverse
from metafw.regression import Newton, Sample, Solution, first_guess, likelihoods, pooled_newton, raw_of
from metafw_plugins.mappers.glm.deviance import Response, null_fit, tallied
from metafw_plugins.mappers.glm.families import FamilyRegression

_LOG_ALPHA, _BY_ALPHA, _LOSSES = "log alpha", "by alpha", "count losses"
# Up to this count, a ratio of gamma functions is a running sum, which keeps its digits as α goes to zero.
_SUMMED = 2**14
_LONGEST_STEP = 1.5
# Below this, αμ adds nothing to a variance.
_NEGLIGIBLE = 1e-8
# In a nuisance it asks for a careful step, and in a summary's notes it says that its site can take one.
_CAREFUL = "careful"
_CAREFUL_START = {_LOG_ALPHA: np.zeros(1), _CAREFUL: np.ones(1)}
_QUICK_ROUNDS = 15


def _gamma_terms(counts: Floats, alpha: float) -> Floats:
    """For each count y, Σ log(1 + αj) over j < y, and its first two derivatives in α."""
    j = np.arange(min(counts.max(), _SUMMED))
    steps = np.array([np.log1p(alpha * j), j / (1 + alpha * j), -((j / (1 + alpha * j)) ** 2)])
    terms = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))[:, np.minimum(counts, _SUMMED).astype(np.int64)]
    if (large := counts > _SUMMED).any():
        terms[:, large] = _large_gamma_terms(counts[large], alpha)
    return np.asarray(terms)


def _large_gamma_terms(y: Floats, alpha: float) -> list[Floats]:
    from scipy.special import digamma, gammaln, polygamma

    if alpha == 0:
        return [0 * y, y * (y - 1) / 2, -y * (y - 1) * (2 * y - 1) / 6]
    size = 1 / alpha
    first, second = digamma(y + size) - digamma(size), polygamma(1, size) - polygamma(1, y + size)
    logs = gammaln(y + size) - gammaln(size) - y * np.log(size)
    return [logs, size * (y - size * first), -(size**2) * (y - 2 * size * first + size**2 * second)]


def _mean_loss(y: Any, mean: Any, alpha: float) -> Any:
    """The kernel's loss, for a mean that is zero only if the count is."""
    spread = (y + 1 / alpha) * np.log1p(alpha * mean) if alpha else mean
    return spread - y * np.log(np.where(y > 0, mean, 1.0))


def _alpha_of(nuisance: Sums) -> float:
    return float(np.exp(nuisance[_LOG_ALPHA][0])) if _LOG_ALPHA in nuisance else 0.0


def _next_alpha(alpha: float, score: float, information: float, squares: float, mean: float) -> float:
    """From zero the moment estimate; then Newton's method in log α, unless the maximum lies at zero."""
    if alpha == 0:
        return max(2 * score / squares, 0.0) if squares > 0 else 0.0
    if score < 0 and (alpha * mean < _NEGLIGIBLE or 0 < alpha * information < -score / 2):
        return 0.0
    bend = alpha * information - score
    step = score / bend if bend > 0 else np.sign(score) * _LONGEST_STEP
    return float(alpha * np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)))


def _observed_information(y: Floats, mean: Floats, alpha: float) -> Floats:
    return mean / (1 + alpha * mean) * ((1 + alpha * y) / (1 + alpha * mean))


def _in_doubt(at: Evaluation) -> bool:
    """Whether far more deviance is left than chance would. A huge count can make α = 0 a maximum, but a lesser one."""
    weight, rows = at.sums[_BY_ALPHA][0], at.n
    return bool(2 * (at.loss - at.sums[_LOSSES][0]) * rows / weight > 1.25 * rows + 5 * np.sqrt(rows))


def _log_likelihood(at: Evaluation | None) -> float:
    """But for a constant."""
    return -np.inf if at is None else float(at.sums[_LOSSES][1] - at.loss)


@metafw.plugin
class NegativeBinomial(FamilyRegression[Any]):
    """The part of `glm` for this family. As in glm.nb, the coefficients' errors are conditional on θ."""

    family: Literal["gaussian", "binomial", "poisson", "gamma", "negative_binomial"] = metafw.option(  # type: ignore[assignment]
        "The response's distribution.", default="gaussian"
    )

    @property
    def _overdispersed(self) -> bool:
        return self.family == "negative_binomial"

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self._overdispersed:
            problem = (
                "a negative binomial response must be a whole number from 0 up; for rates use the count with an offset"
            )
            yield Rule((self.outcome or "",), lambda y: (y >= 0) & (y == np.rint(y)), problem)

    def prepare(self, partition: Partition) -> Sample[Any]:
        sample = super().prepare(partition)
        return attrs.evolve(sample, extra=tallied(sample)) if self._overdispersed else sample

    def equations(self, sample: Sample[Any], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        if not self._overdispersed:
            return super().equations(sample, theta, nuisance, variability)
        alpha, (counts, weights) = _alpha_of(nuisance), sample.extra
        loss, own, score, sensitivity = sample.design.negative_binomial(
            theta, sample.y, sample.weights, sample.offset, alpha
        )
        logs, first, second = _gamma_terms(counts, alpha) @ weights
        by_alpha = [
            sample.total_weight * np.array([1, alpha]),
            [first + own[0], -second - own[1], own[2], counts @ weights],
        ]
        outer = curvature = None
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.exp(sample.linear_predictor(theta)) if variability or _CAREFUL in nuisance else np.zeros(0)
            if variability:
                outer = sample.variability((sample.y - mean) / (1 + alpha * mean))
            if _CAREFUL in nuisance:
                curvature = sample.design.gram(sample.weighted(_observed_information(sample.y, mean, alpha)))
        return Evaluation(
            n=sample.n,
            score=score,
            sensitivity=sensitivity,
            variability=outer,
            curvature=curvature,
            maxima=nuisance if _CAREFUL in nuisance else {},
            loss=loss,
            units=sample.units,
            sums={
                _BY_ALPHA: np.concatenate(by_alpha),
                _LOSSES: np.array([_mean_loss(counts, counts, alpha) @ weights, logs]),
            },
        )

    def row_factors(self, sample: Sample[Any], theta: Floats, request: Request) -> tuple[list[Floats], list[Floats]]:
        if not self._overdispersed:
            return super().row_factors(sample, theta, request)
        # The sum of μ² is sent too, whatever α is.
        mean, alpha = np.exp(sample.linear_predictor(theta)), _alpha_of(request.nuisance)
        observed = [_observed_information(sample.y, mean, alpha)] if _CAREFUL in request.nuisance else []
        return [mean / (1 + alpha * mean), mean, *observed], [(sample.y - mean) / (1 + alpha * mean)]

    def nuisance(self, sums: Evaluation) -> Sums:
        """The partitions' own fits each have their own α, so it travels as a weighted sum."""
        if _BY_ALPHA not in sums.sums:
            return super().nuisance(sums)
        careful = {_CAREFUL: np.ones(1)} if sums.curvature is not None else {}
        weight, weighted, score, information, squares, total = sums.sums[_BY_ALPHA]
        if careful and sums.score @ Inverse.of(sums.sensitivity).matrix @ sums.score > weight / sums.n:
            return sums.maxima
        alpha = _next_alpha(weighted / weight, score, information, squares, total / weight)
        return {_LOG_ALPHA: np.log([alpha]), **careful} if alpha > 0 else careful

    def _notes_on(self, sample: Sample[Any]) -> Sums:
        return {**super()._notes_on(sample), **({_CAREFUL: np.ones(1)} if self._overdispersed else {})}

    def solve_locally(self, sample: Sample[Any], start: Floats) -> Solution | None:
        quick = super().solve_locally(sample, start)
        settled = quick.at if quick and quick.converged and not quick.separated.any() else None
        if not self._overdispersed or (settled and not _in_doubt(settled)):
            return quick
        unit, variability = sample.total_weight / sample.n, self.wants_variability(sample)
        newton = Newton(tolerance=1e-5, limit=100, reported=raw_of(sample), capped=True, renew=self.nuisance, unit=unit)
        found = newton.solved([start], lambda theta, own: self._sums(sample, theta, own or _CAREFUL_START, variability))
        if found is None or _log_likelihood(found.at) <= _log_likelihood(settled):
            return quick
        return attrs.evolve(found, at=attrs.evolve(found.at, curvature=None, maxima={}))

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        if not all(_CAREFUL in summary.notes for summary in fits.summaries):
            return (yield from super().solve(fits, tolerance=tolerance, rounds=rounds))
        quick = yield from super().solve(fits, tolerance=tolerance, rounds=min(rounds, _QUICK_ROUNDS))
        left = rounds - len(quick.details["convergence"])
        settled = quick.final if quick.converged and not quick.unknown(fits) else None
        if not left or (settled and not _in_doubt(settled)):
            return quick

        def carefully(request: Request) -> Rounds[Evaluation]:
            return ask(request if _CAREFUL in request.nuisance else attrs.evolve(request, nuisance=_CAREFUL_START))

        starts, tolerance = first_guess(fits)[-1:], tolerance or 1e-6
        found = yield from pooled_newton(
            fits, tolerance=tolerance, rounds=left, capped=True, evaluate=carefully, starts=starts
        )
        return found if _log_likelihood(found.final) > _log_likelihood(settled) else quick

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        if not self._overdispersed or (at := estimate.final) is None or at.loss is None:
            return (yield from super().measures(fits, estimate))
        response, rank = Response.of(self.family, fits), self._rank(fits, estimate)
        assert response is not None
        (weight, weighted, *_, total), (saturated, logs) = at.sums[_BY_ALPHA], at.sums[_LOSSES]
        alpha, null = weighted / weight, np.nan
        if self.has_intercept and not self.offset_column:
            null = weight * _mean_loss(total / weight, total / weight, alpha)
        elif not fits.at_sites:
            held = {_LOG_ALPHA: np.log([alpha]), _CAREFUL: np.ones(1)} if alpha else {}
            null = (yield from null_fit(fits, intercept=self.has_intercept, nuisance=held)).loss or np.nan
        return {
            **likelihoods(response.constant + logs - at.loss, np.nan, parameters=rank + 1, n=at.n),
            "deviance": 2 * (at.loss - saturated),
            "null_deviance": 2 * (null - saturated),
            "df_residual": at.n - rank,
            "theta": 1 / alpha if alpha else np.inf,
        }

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        remarks = super().remarks(fits, estimate)
        if not self._overdispersed or (estimate.final or fits.local_total).sums.get(_BY_ALPHA, np.ones(2))[1] > 0:
            return remarks
        note = "The counts show no overdispersion, so θ is infinite and this is the Poisson fit."
        return attrs.evolve(remarks, notes=[*remarks.notes, note])
