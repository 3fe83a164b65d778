"""Firth's bias reduction: the likelihood times √|S|, whose maximum is finite even where the rows are separated."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

import metafw
from metafw import Estimate, Evaluation, Fits, Floats, OptionError, Remarks, Request, Rounds, Setting, Sums, ask
from metafw.numerics import Inverse
from metafw.regression import Sample, pooled_newton
from metafw_plugins.mappers.glm.families import FamilyRegression

_PLAIN, _INVERSE, _PENALTY = "unadjusted", "inverse information", "penalty"


def _penalised(at: Evaluation, inverse: Inverse) -> Evaluation:
    penalty = np.linalg.slogdet(inverse.source[np.ix_(inverse.kept, inverse.kept)])[1] / 2
    return attrs.evolve(at, loss=(at.loss or 0.0) - penalty, sums={**at.sums, _PENALTY: np.array([penalty])})


@metafw.plugin
class Firth(FamilyRegression[Any]):
    """The part of `glm` for `firth`. Hat values need S⁻¹ of all rows, so each step takes two rounds."""

    firth: bool = metafw.option(
        "Firth's bias reduction, which gives finite estimates under separation.",
        default=False,
        compared="Firth's estimates do not maximise the likelihood",
    )

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if self.firth and not self._suits_firth:
            yield OptionError("firth", "it needs the binomial family with the logit link, or poisson with the log link")
        elif self.firth and (self._quasi or self.weighting == "sampling"):
            yield OptionError(
                "firth", "it needs a likelihood, which dispersion: pearson and sampling weights do not give"
            )

    @property
    def _suits_firth(self) -> bool:
        return (self.family, self.link) in (("binomial", "logit"), ("poisson", "log"))

    @property
    def separation_remedy(self) -> str:
        return "set firth: true" if self._suits_firth and not (self.firth or self.has_free_shift) else ""

    def adapted(self, setting: Setting) -> metafw.Adapts:
        if self.firth and not setting.pools:
            raise OptionError("firth", f"the penalty is on all rows, which {setting.reducer} never sees; use exact")
        return super().adapted(setting)

    def equations(self, sample: Sample[Any], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        at = super().equations(sample, theta, nuisance, variability)
        if not self.firth or _PLAIN in nuisance or not at.finite:
            return at
        if _INVERSE in nuisance:
            return self._adjusted(sample, theta, at, nuisance[_INVERSE])
        inverse = Inverse.of(at.sensitivity)
        return _penalised(self._adjusted(sample, theta, at, inverse.matrix), inverse)

    def _adjusted(self, sample: Sample[Any], theta: Floats, at: Evaluation, inverse: Floats) -> Evaluation:
        """It is as if each row had h/2 more events, and for the binomial h more trials. Steps allow for those."""
        _, score, information = self.row_terms(sample, theta)
        hats = sample.weighted(information) * sample.design.quadratic_forms(inverse)
        if self.family == "poisson":
            return attrs.evolve(at, score=at.score + sample.design.score(hats / 2))
        adjustment = sample.design.score(hats * (0.5 - (sample.y - score)))
        return attrs.evolve(
            at, score=at.score + adjustment, curvature=at.sensitivity + sample.design.gram(hats * information)
        )

    @property
    def _adds_up(self) -> bool:
        return not self.firth and super()._adds_up

    def evaluate(self, data: Sample[Any], request: Request) -> Evaluation:
        if _INVERSE in request.nuisance:
            inward = request.basis.to(data.basis, data.absorb)
            own = {**request.nuisance, _INVERSE: inward @ request.nuisance[_INVERSE] @ inward.T}
            request = attrs.evolve(request, nuisance=own)
        return super().evaluate(data, request)

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        if not self.firth:
            return super().solve(fits, tolerance=tolerance, rounds=rounds)

        def evaluate(request: Request) -> Rounds[Evaluation]:
            plain = yield from ask(attrs.evolve(request, nuisance={**request.nuisance, _PLAIN: np.ones(1)}))
            if not plain.finite:
                return plain
            inverse = Inverse.of(plain.sensitivity)
            at = yield from ask(attrs.evolve(request, nuisance={**request.nuisance, _INVERSE: inverse.matrix}))
            return _penalised(at, inverse)

        return pooled_newton(fits, tolerance=tolerance or 1e-6, rounds=rounds, capped=True, evaluate=evaluate)

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        """As in brglm2, they leave the penalty out."""
        if self.firth and (at := estimate.final) is not None:
            estimate = attrs.evolve(estimate, final=attrs.evolve(at, loss=(at.loss or 0.0) + at.sums[_PENALTY][0]))
        return super().measures(fits, estimate)

    @property
    def _null_nuisance(self) -> Sums:
        return {_PLAIN: np.ones(1)} if self.firth else {}

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        remarks = super().remarks(fits, estimate)
        note = "The estimates are bias-reduced by Firth's penalty."
        return attrs.evolve(remarks, notes=[*remarks.notes, note]) if self.firth else remarks
