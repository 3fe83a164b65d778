"""The `quantile` mapper."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Literal

import attrs
import numpy as np

import metafw
from metafw import (
    Caution,
    Estimate,
    Evaluation,
    Fits,
    Floats,
    Layout,
    OptionError,
    Over,
    Remarks,
    Rounds,
    Schema,
    Summary,
    Sums,
)
from metafw.numerics import Basis, Inverse, distributions
from metafw.regression import (
    MOST_TERMS,
    Design,
    Regression,
    Sample,
    Sandwich,
    Solution,
    first_guess,
    joined,
    likelihoods,
    not_converged,
)
from metafw_plugins import _released
from metafw_plugins.mappers.outcomes import stacked
from metafw_plugins.mappers.quantile import density as densities
from metafw_plugins.mappers.quantile.heaps import heap_warnings, heaps
from metafw_plugins.mappers.quantile.interior_point import quantile_fit
from metafw_plugins.mappers.quantile.pooled import Continuation
from metafw_plugins.mappers.quantile.questions import Smoothed, Unscored, block_diagonal, smoothed_sums
from metafw_plugins.mappers.quantile.spreads import CountResiduals

_MOST_TAUS = 200


@metafw.plugin
class Quantile(Regression[None], metafw.HasNuisance):
    """Quantile regression at one or several τ. With several, a term is named like `income@0.1`.

    The sensitivity is from the nuisance parameters `rises` (nid) or `bandwidths` (kernel), or else a normal density.
    """

    kind = "quantile"
    smooth = False
    questions = (CountResiduals, Smoothed, Unscored)
    reveals = MappingProxyType(
        {
            "*spreads": Over("rows", "the residuals' spread, from their quartiles"),
            "check loss": Over("rows", "how well the model fits"),
            "on the fit": Over("count", "the rows that lie on the fit or very near it"),
            "heaps": Over("count", "the rows that lie on the fit or very near it"),
            "typed requests": Over("no row", "how this site's fit was made"),
        }
    )

    tau: Sequence[float] = metafw.option("The quantile, or several.", default=(0.5,), above=0, below=1)
    density: Literal["kernel", "nid"] = metafw.option("How the residuals' density is estimated.", default="kernel")
    variance: Literal["robust"] = metafw.option("A quantile fit's variance is always robust.", default="robust")

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if len(self.tau) > _MOST_TAUS:
            yield OptionError("tau", f"there may be {_MOST_TAUS} quantiles at most; fit the others in another run")
        elif not self.tau or len(set(self.tau)) < len(self.tau):
            yield OptionError("tau", "give one or more quantiles, each once")

    @property
    def against_specific(self) -> str:
        remedy = "write factor(site) or x:factor(site) in a formula instead"
        return f"a partition's own terms need a smooth loss, which a quantile lacks; {remedy}"

    @property
    def against_masks(self) -> str:
        return "its bandwidths rest on the quartiles of each site's own residuals; run it without masks"

    @property
    def robust_variance(self) -> Sandwich:
        return attrs.evolve(super().robust_variance, from_residuals=bool(self.cluster), fits=len(self.tau))

    def notes_on(self, sample: Sample[None]) -> Sums:
        return {**super().notes_on(sample), **_released.TYPED_REQUESTS}

    def layout(self, schema: Schema) -> Layout:
        one = super().layout(schema)
        if len(self.tau) * len(one.terms) > MOST_TERMS:
            found = f"{len(self.tau)} quantiles of {len(one.terms):,} terms each"
            raise OptionError("tau", f"{found} take the model past {MOST_TERMS:,} terms; fit some in another run")
        return one if len(self.tau) == 1 else stacked(one, self.outcomes(schema))

    def working_bytes(self, layout: Layout, columns: int) -> int:
        return super().working_bytes(layout, columns) + 40 * (len(self.tau) - 1)

    def model_basis(self, design: Basis, schema: Schema) -> Basis:
        return design.repeated(len(self.tau))

    def start(self, sample: Sample[None]) -> Floats:
        start = np.zeros((len(self.tau), sample.design.size))
        if self.has_intercept:
            start[:, 0] = densities.weighted_quantiles(sample.y, _frequencies(sample), np.array(self.tau))
        return start.ravel()

    def fit(self, data: Sample[None]) -> Summary:
        gram = Inverse.of(data.design.gram(data.weights))

        def optimum(taus: Floats) -> tuple[Floats, bool]:
            fitted = [quantile_fit(data.design, data.y, data.frequencies, gram, tau) for tau in taus]
            return np.concatenate([beta for beta, _ in fitted]), all(converged for _, converged in fitted)

        theta, converged = optimum(np.array(self.tau))
        nuisance: dict[str, Floats] = {}
        if self.density == "nid":
            h = self._half_widths(data.n)
            nuisance = {"own rises": optimum(self.tau + h)[0] - optimum(self.tau - h)[0], "half widths": h}
        at = self._unsmoothed(data, theta, nuisance, variability=True, local=True)
        if data.n <= gram.rank or not at.sensitivity.any():
            at = attrs.evolve(at, sensitivity=0 * at.sensitivity)
        # The optimum has a zero subgradient, whichever side rounding puts its zero residuals on.
        at = attrs.evolve(at, score=0 * at.score)
        return self.summarise(
            data,
            self.start(data),
            Solution(theta=theta, at=at, nuisance=nuisance, converged=converged),
        )

    def evaluate(self, data: Sample[None], request: metafw.Request) -> Evaluation:
        if typed := _released.typed(request, Unscored):
            return typed.answer(self, data)
        return super().evaluate(data, attrs.evolve(request, nuisance=_own(data, request)))

    def row_weights(self, data: Sample[None], request: metafw.Request) -> metafw.RowWeights:
        typed = _released.typed(request, Smoothed, Unscored)
        if typed and (own := typed.row_weights(self, data)):
            return own
        weights = super().row_weights(data, request)
        return attrs.evolve(weights, sides=[np.sign(own) for own in weights.scores])

    def row_factors(
        self, sample: Sample[None], theta: Floats, request: metafw.Request
    ) -> tuple[list[Floats], list[Floats]]:
        """The score counts the rows on each side of the fit, so two of them differ by the rows in between."""
        nuisance = _own(sample, request)
        residuals = [sample.y - sample.design.predict(one) for one in self._by_tau(theta)]
        spreads = [densities.spread_of(own, _frequencies(sample)) for own in residuals]
        weights = [self._density(sample, k, own, spreads[k], nuisance) for k, own in enumerate(residuals)]
        silent = isinstance(request, Unscored) and not (self.cluster and request.variability)
        return weights, [] if silent else [np.where(own < 0, -1.0, 1.0) for own in residuals]

    def merged_solution(self, fits: Fits) -> Rounds[Solution | None]:
        estimate = yield from self.solve(fits, tolerance=None, rounds=100)
        assert estimate.final is not None
        theta, at = fits.theta_of(estimate.estimate), attrs.evolve(estimate.final, score=0 * estimate.final.score)
        return Solution(theta=theta, at=at, converged=estimate.converged)

    def equations(self, sample: Sample[None], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        # Only `_released.as_begun` asks for `Smoothed` in this way.
        if "widths" in nuisance:
            return smoothed_sums(sample, theta, nuisance["taus"], nuisance["widths"])
        return self._unsmoothed(sample, theta, nuisance, variability=variability)

    def _unsmoothed(
        self, sample: Sample[None], theta: Floats, nuisance: Sums, *, variability: bool, local: bool = False
    ) -> Evaluation:
        design, taus = sample.design, np.array(self.tau)
        residuals = np.array([sample.y - design.predict(beta) for beta in self._by_tau(theta)])
        spreads = np.array([densities.spread_of(residual, _frequencies(sample)) for residual in residuals])
        spreads[spreads <= 1e-9 * np.std(sample.y) + 1e-14 * np.abs(sample.y).max()] = 0.0
        sums = {"spreads": sample.n * spreads}
        if not sample.repeats:
            weighted = np.array([densities.spread_of(sample.weighted(residual), None) for residual in residuals])
            sums["weighted spreads"] = sample.n * weighted * (spreads > 0)
        if local:
            nuisance = {**nuisance, "bandwidths": self._bandwidths(sample.n, sums)}
        on_fit = np.abs(residuals) <= 1e-7 * spreads[:, None]
        signs = taus[:, None] - ((residuals < 0) & ~on_fit)
        weights = [self._density(sample, k, residuals[k], spreads[k], nuisance) for k in range(len(taus))]
        sums["on the fit"] = on_fit.sum(axis=1).astype(float)
        if variability:
            sums["check loss"] = (signs * residuals) @ sample.frequencies
        if variability and (widths := self._heap_widths(sample, spreads, nuisance)) is not None:
            sums["heaps"] = heaps(_kernel_scale(sample) * residuals, _frequencies(sample), widths)
        return Evaluation(
            n=sample.n,
            score=np.concatenate([design.score(sample.weighted(sign)) for sign in signs]),
            sensitivity=block_diagonal([_weighted_gram(sample, density) for density in weights]),
            variability=self._variability(sample, signs) if variability else None,
            units=sample.units if self.cluster else None,
            sums=sums,
        )

    def _heap_widths(self, sample: Sample[None], spreads: Floats, nuisance: Sums) -> Floats | None:
        """The kernel's bandwidths, or under nid what they would be. They know how many rows there are in all."""
        if "half widths" not in nuisance:
            return nuisance.get("bandwidths")
        taus, h = np.array(self.tau), nuisance["half widths"]
        spreads = spreads * np.mean(_kernel_scale(sample))
        return (distributions.quantile(taus + h) - distributions.quantile(taus - h)) * spreads

    def _density(self, sample: Sample[None], k: int, residual: Floats, spread: float, nuisance: Sums) -> Floats:
        if "own rises" in nuisance:
            rise = sample.design.predict(self._by_tau(nuisance["own rises"])[k])
            return densities.difference_quotient(rise, nuisance["half widths"][k], spread)
        if "bandwidths" not in nuisance:
            return np.full(len(residual), distributions.density(distributions.quantile(self.tau[k])))
        bandwidth, scale = nuisance["bandwidths"][k], _kernel_scale(sample)
        return scale * densities.kernel_density(scale * residual, bandwidth) if bandwidth > 0 else 0 * residual

    def _variability(self, sample: Sample[None], signs: Floats) -> Floats:
        if not self.cluster:
            covariance = np.minimum.outer(self.tau, self.tau) - np.outer(self.tau, self.tau)
            plain = sample.clusters is None
            gram = sample.design.gram(sample.weights) if plain else sample.variability(np.ones(len(sample.y)))
            return np.asarray(np.kron(covariance, gram), float)
        return sample.variability_of(
            lambda rows: np.hstack([sign[rows, None] * sample.design.block(rows) for sign in signs])
        )

    def nuisance(self, sums: Evaluation) -> Sums:
        return {"bandwidths": self._bandwidths(sums.n, sums.sums)}

    def held_nuisance(self, fits: Fits) -> list[Sums]:
        return [{**self.nuisance(fits.local_total), **local.nuisance} for local in fits.locals]

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        if len(fits.names) == 1:
            local = fits.locals[0]
            at = yield from self.across_partitions(fits, local.theta, local.at)
            return _estimate(fits, local.theta, at, converged=fits.summaries[0].status != metafw.UNCONVERGED)
        tolerance, taus, theta = tolerance or 0.01, np.array(self.tau), first_guess(fits)[0]
        # Sites are not asked for a score that nobody reads. An exchange that 0.1 began goes on as it would have.
        sparing = fits.at_sites and "check loss" in fits.local_total.sums
        path = Continuation(fits=fits, errors=0 * theta, spreads=0 * taus, left=rounds, sparing=sparing)
        rough = yield from path.ask(theta, variability=not (sparing and self.cluster))
        rough = attrs.evolve(rough, variability=fits.local_total.variability) if rough.variability is None else rough
        path.spreads = rough.sums["spreads"] / rough.n
        if not path.spreads.all():
            raise OptionError("response", "its residuals have no spread within any partition; use one partition")
        errors = np.sqrt(np.abs(np.diag(Inverse.of(rough.sensitivity).covariance(1.0, rough.variability))))
        path.errors = errors * np.repeat(path.spreads, len(theta) // len(taus))
        theta = yield from path.solve(theta, taus, tolerance)
        final = yield from self._final_sums(path, theta, self.nuisance(rough))
        within = max(tolerance, path.error)
        note = f"The estimates are within about {within:.2g} standard errors of the exact optimum for all rows."
        final = yield from self.across_partitions(fits, theta, final)
        estimate = _estimate(fits, theta, final, converged=path.converged, refusal=path.refusal * (path.left > 1))
        return estimate.adding(notes=[note] if path.converged else [], convergence=path.history)

    def _final_sums(self, path: Continuation, theta: Floats, guess: Sums) -> Rounds[Evaluation]:
        if self.density == "nid":
            h = self._half_widths(path.fits.sizes.sum())
            upper = yield from path.solve(theta, self.tau + h, 0.1)
            lower = yield from path.solve(theta, self.tau - h, 0.1)
            return (yield from path.ask(theta, True, rises=upper - lower, **{"half widths": h}))
        if not path.fits.at_sites:
            n = path.fits.sizes.sum()
            question = CountResiduals(theta=theta, basis=path.fits.basis, scales=guess["bandwidths"])
            spreads = (yield from metafw.ask(question)).spreads()
            return (yield from path.ask(theta, True, bandwidths=self._bandwidths(n, {"spreads": n * spreads})))
        final = yield from path.ask(theta, True, **guess)
        if path.left > 0 and not np.allclose(
            self.nuisance(final)["bandwidths"], guess["bandwidths"], rtol=0.01, atol=0
        ):
            final = yield from path.ask(theta, True, **self.nuisance(final))
        return final

    def predicted(self, design: Design, estimate: Floats, offset: Floats, scale: str) -> Floats:
        """With several τ, a column for each."""
        fitted = np.column_stack([design.predict(beta) for beta in self._by_tau(estimate)])
        return fitted[:, 0] if len(self.tau) == 1 else fitted

    def outcomes(self, schema: Schema) -> tuple[str, ...]:
        return tuple(f"{tau:.12g}" for tau in self.tau) if len(self.tau) > 1 else ()

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        """As in quantreg, the likelihood is that of the asymmetric Laplace distribution."""
        yield from ()
        at, tau = estimate.final, self.tau[0]
        if at is None or len(self.tau) > 1 or not (loss := at.sums.get("check loss", [0.0])[0]) > 0:
            return {}
        log_likelihood = at.n * (np.log(tau * (1 - tau)) - 1 - np.log(loss / at.n))
        return likelihoods(log_likelihood, np.nan, parameters=self.rank_of(fits, estimate), n=at.n)

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        size = len(fits.layout.terms) // len(self.tau)
        warnings, tail = list[str](), min(min(self.tau), 1 - max(self.tau))
        sizes = fits.sizes if estimate.final is None else fits.sizes.sum(keepdims=True)
        if few := int(np.sum(sizes * tail < 5 * size)):
            where = "The data has" if len(sizes) == 1 else f"{few:,} of the {len(sizes):,} partitions have"
            warnings.append(
                Caution(
                    "thin-tail",
                    f"{where} few rows beyond the quantile (under five per term),"
                    " so the estimates and standard errors are unreliable.",
                )
            )
        warnings += heap_warnings(fits, estimate, np.array(self.tau))
        return joined(super().remarks(fits, estimate), Remarks(warnings=warnings))

    def _by_tau(self, theta: Floats) -> Floats:
        return theta.reshape(len(self.tau), -1)

    def _half_widths(self, n: float) -> Floats:
        return np.array([densities.hall_sheather(tau, n) for tau in self.tau])

    def _bandwidths(self, n: float, sums: Sums) -> Floats:
        spreads = sums.get("weighted spreads", sums["spreads"]) / n
        return np.array([densities.kernel_width(tau, n, spread) for tau, spread in zip(self.tau, spreads, strict=True)])


def _estimate(fits: Fits, theta: Floats, at: Evaluation, *, converged: bool, refusal: str = "") -> Estimate:
    inverse = Inverse.of(at.sensitivity)
    estimate = Estimate.from_theta(fits, theta, inverse.covariance(1.0, at.variability), inverse)
    how = "the quantile fit hit its limit. Raise reducer.rounds or tolerance."
    if refusal:
        remedy = "More rounds will not help. Use fewer terms, a tau nearer 0.5, or the fixed_effects reducer"
        how = f"a site's guard stopped the quantile fit, since too few of its rows lie near it ({refusal}). {remedy}."
    warnings = [] if converged else [not_converged(how)]
    return attrs.evolve(estimate, converged=converged, final=at).adding(warnings=warnings)


def _own(sample: Sample[None], request: metafw.Request) -> Sums:
    """The request's nuisance, in the sample's basis."""
    if "rises" not in request.nuisance:
        return request.nuisance
    return {**request.nuisance, "own rises": sample.inward(request.basis) @ request.nuisance["rises"]}


def _frequencies(sample: Sample[None]) -> Floats | None:
    return sample.weights if sample.repeats else None


def _kernel_scale(sample: Sample[None]) -> Floats | float:
    """As in quantreg, a weight that is no frequency multiplies its residual before the density is estimated."""
    return 1.0 if sample.repeats else sample.frequencies


def _weighted_gram(sample: Sample[None], density: Floats) -> Floats:
    if density.min() == density.max():
        return np.asarray(density[0] * sample.design.gram(sample.weights))
    return sample.design.gram(sample.weighted(density))
