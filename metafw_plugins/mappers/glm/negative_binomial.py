"""Counts with the variance μ + αμ². R's θ is 1/α, and α = 0 is the Poisson model.

Scoring that renews α at each step is quick, but an outlier can throw it off. Then a careful fit starts again: it
steps by the observed information, and holds α while the steps are long, so that a bad one shows and is halved.
"""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from metafw import (
    Estimate,
    Evaluation,
    Fits,
    Floats,
    Partition,
    Remarks,
    Request,
    Rounds,
    RowWeights,
    Sums,
    ask,
    kernels,
)
from metafw.numerics import Inverse
from metafw.regression import Newton, Sample, Solution, first_guess, likelihoods, pooled_newton, raw_of, weighted_rows
from metafw_plugins.mappers.glm.deviance import Response, null_loss
from metafw_plugins.mappers.glm.fitting import Fitting, Model

_LOG_ALPHA, _BY_ALPHA, _LOSSES = "log alpha", "by alpha", "count losses"
# Up to this count, a ratio of gamma functions is a running sum, which keeps its digits as α goes to zero.
_SUMMED = 2**14
_LONGEST_STEP = 1.5
# Below this, αμ adds nothing to a variance.
_NEGLIGIBLE = 1e-8
# A summary with this note is from a version that answers a `Careful` request.
_CAREFUL = "careful"
_ALPHA_OF_ONE = {_LOG_ALPHA: np.zeros(1)}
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


def _careful_sums(model: Model, sample: Sample[Any], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
    """They return their α among the `maxima`, so that it can be held."""
    with np.errstate(over="ignore", invalid="ignore"):
        observed = _observed_information(sample.y, np.exp(sample.linear_predictor(theta)), _alpha_of(nuisance))
        curvature = sample.design.gram(sample.weighted(observed))
    return attrs.evolve(model.sums_at(sample, theta, nuisance, variability), curvature=curvature, maxima=nuisance)


@attrs.frozen(eq=False, kw_only=True)
class Careful(Request):
    """The sums, with the observed information to step by."""

    def answer(self, mapper: Model, data: Sample[Any]) -> Evaluation:
        return data.answer(self, lambda theta: _careful_sums(mapper, data, theta, self.nuisance, self.variability))

    def row_weights(self, mapper: Model, data: Sample[Any]) -> RowWeights:
        theta = data.inward(self.basis) @ self.theta
        weights, scores = mapper.row_factors(data, theta, self)
        observed = _observed_information(data.y, np.exp(data.linear_predictor(theta)), _alpha_of(self.nuisance))
        return weighted_rows(data, [*weights, observed], scores)


class Overdispersed(Fitting):
    """As in glm.nb, the coefficients' errors are conditional on θ."""

    is_newton = False

    def arrange(self, partition: Partition) -> Floats:
        """The distinct counts and their weights."""
        y, column = self.model.response_of(partition), self.model.weights_column
        return kernels.atoms(y, y, partition.numbers(column) if column else None)[:2]

    def notes_on(self, sample: Sample[Any]) -> Sums:
        return {_CAREFUL: np.ones(1)}

    def equations(self, sample: Sample[Any], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        alpha, (counts, weights), outer = _alpha_of(nuisance), sample.extra, None
        loss, own, score, sensitivity = sample.design.negative_binomial(
            theta, sample.y, sample.weights, sample.offset, alpha
        )
        logs, first, second = _gamma_terms(counts, alpha) @ weights
        weight = sample.total_weight
        sums = {
            _BY_ALPHA: np.array([weight, weight * alpha, first + own[0], -second - own[1], own[2], counts @ weights]),
            _LOSSES: np.array([_mean_loss(counts, counts, alpha) @ weights, logs]),
        }
        if variability:
            with np.errstate(over="ignore", invalid="ignore"):
                mean = np.exp(sample.linear_predictor(theta))
                outer = sample.variability((sample.y - mean) / (1 + alpha * mean))
        return Evaluation(
            n=sample.n,
            score=score,
            sensitivity=sensitivity,
            variability=outer,
            loss=loss,
            units=sample.units,
            sums=sums,
        )

    def row_factors(self, sample: Sample[Any], theta: Floats, request: Request) -> tuple[list[Floats], list[Floats]]:
        # The sum of μ² is sent too, whatever α is.
        mean, alpha = np.exp(sample.linear_predictor(theta)), _alpha_of(request.nuisance)
        return [mean / (1 + alpha * mean), mean], [(sample.y - mean) / (1 + alpha * mean)]

    def nuisance(self, sums: Evaluation) -> Sums:
        """The partitions' own fits each have their own α, so it travels as a weighted sum."""
        if _BY_ALPHA not in sums.sums:
            return {}
        weight, weighted, score, information, squares, total = sums.sums[_BY_ALPHA]
        # With no events, α would grow without end, and swamp that of all rows.
        if total == 0:
            return {}
        careful = sums.curvature is not None
        if careful and sums.score @ Inverse.of(sums.sensitivity).matrix @ sums.score > weight / sums.n:
            return sums.maxima
        alpha = _next_alpha(weighted / weight, score, information, squares, total / weight)
        return {_LOG_ALPHA: np.log([alpha])} if alpha > 0 else {}

    def improved(self, sample: Sample[Any], start: Floats, quick: Solution | None) -> Solution | None:
        settled = quick.at if quick and quick.converged and not quick.separated.any() else None
        if settled and not _in_doubt(settled):
            return quick
        model, unit, first = self.model, sample.total_weight / sample.n, iter([_ALPHA_OF_ONE])
        newton = Newton(tolerance=1e-5, limit=100, reported=raw_of(sample), capped=True, renew=self.nuisance, unit=unit)
        variability = model.wants_variability(sample)
        found = newton.solved(
            [start], lambda theta, own: _careful_sums(model, sample, theta, next(first, own), variability)
        )
        if found is None or _log_likelihood(found.at) <= _log_likelihood(settled):
            return quick
        return attrs.evolve(found, at=attrs.evolve(found.at, curvature=None, maxima={}))

    def solve(self, fits: Fits, tolerance: float, rounds: int) -> Rounds[Estimate]:
        if not fits.notes(_CAREFUL) or (fits.at_sites and Careful not in fits.mapper.questions):
            return (yield from super().solve(fits, tolerance, rounds))
        quick = yield from super().solve(fits, tolerance, min(rounds, _QUICK_ROUNDS))
        left, first = rounds - len(quick.details["convergence"]), iter([_ALPHA_OF_ONE])
        settled = quick.final if quick.converged and not quick.unknown(fits) else None
        if not left or (settled and not _in_doubt(settled)):
            return quick

        def carefully(request: Request) -> Rounds[Evaluation]:
            nuisance = next(first, request.nuisance)
            # A total under masks gives α back only to rounding, and it must be held exactly.
            return attrs.evolve((yield from ask(request.recast(Careful, nuisance=nuisance))), maxima=nuisance)

        found = yield from pooled_newton(
            fits, tolerance=tolerance, rounds=left, capped=True, evaluate=carefully, starts=first_guess(fits)[-1:]
        )
        return found if _log_likelihood(found.final) > _log_likelihood(settled) else quick

    def measures(
        self, fits: Fits, estimate: Estimate, at: Evaluation, response: Response
    ) -> Rounds[Mapping[str, float]]:
        assert at.loss is not None
        (weight, weighted, *_, total), (saturated, logs) = at.sums[_BY_ALPHA], at.sums[_LOSSES]
        alpha, rank, intercept = weighted / weight, self.model.rank_of(fits, estimate), self.model.has_intercept

        def held(request: Request) -> Rounds[Evaluation]:
            return ask(request.recast(Careful, nuisance={_LOG_ALPHA: np.log([alpha])}) if alpha else request)

        if intercept and not self.model.offset_column:
            null = weight * _mean_loss(total / weight, total / weight, alpha)
        else:
            null = yield from null_loss(fits, held, intercept=intercept, capped=True)
        return {
            **likelihoods(response.constant + logs - at.loss, np.nan, parameters=rank + 1, n=at.n),
            "deviance": 2 * (at.loss - saturated),
            "null_deviance": 2 * (null - saturated),
            "df_residual": at.n - rank,
            "theta": 1 / alpha if alpha else np.inf,
        }

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        if (estimate.final or fits.local_total).sums.get(_BY_ALPHA, np.ones(2))[1] > 0:
            return Remarks()
        return Remarks(notes=["The counts show no overdispersion, so θ is infinite and this is the Poisson fit."])
