"""Firth's bias reduction: the likelihood times √|S|, whose maximum is finite even where the rows are separated."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from metafw import Adapts, Estimate, Evaluation, Fits, Floats, OptionError, Remarks, Request, Rounds, Setting, Sums, ask
from metafw.numerics import Inverse
from metafw.regression import Sample, pooled_newton
from metafw_plugins import _released
from metafw_plugins.mappers.glm.deviance import Response
from metafw_plugins.mappers.glm.fitting import Fitting, Model

_PENALTY, _COMMON = "penalty", "inverse of the common terms"


def _penalised(at: Evaluation, inverse: Inverse) -> Evaluation:
    return _less(at, _half_log_determinant(inverse))


def _half_log_determinant(inverse: Inverse) -> float:
    return float(np.linalg.slogdet(inverse.source[np.ix_(inverse.kept, inverse.kept)])[1] / 2)


def _less(at: Evaluation, penalty: float) -> Evaluation:
    """With that much more of a penalty taken off the loss."""
    sums = {**at.sums, _PENALTY: at.sums.get(_PENALTY, np.zeros(1)) + penalty}
    return attrs.evolve(at, loss=(at.loss or 0.0) - penalty, sums=sums)


def _adjusted(model: Model, sample: Sample[Any], theta: Floats, at: Evaluation, inverse: Floats) -> Evaluation:
    """It is as if each row had h/2 more events, and for the binomial h more trials. Steps allow for those."""
    _, score, information = model.row_terms(sample, theta)
    hats, design = sample.weighted(information) * sample.design.quadratic_forms(inverse), sample.design
    if not model.response_family.trials:
        return attrs.evolve(at, score=at.score + design.score(hats / 2))
    adjustment = design.score(hats * (0.5 - (sample.y - score)))
    return attrs.evolve(at, score=at.score + adjustment, curvature=at.sensitivity + design.gram(hats * information))


@attrs.frozen(eq=False, kw_only=True)
class Unadjusted(Request):
    """The sums of the likelihood alone."""

    def answer(self, mapper: Model, data: Sample[Any]) -> Evaluation:
        return mapper.replacing(firth=False).evaluate(data, self)


@attrs.frozen(eq=False, kw_only=True)
class Adjusted(Request):
    """The sums with the penalty's score, given S⁻¹ of all rows."""

    inverse: Floats

    def answer(self, mapper: Model, data: Sample[Any]) -> Evaluation:
        def sums(theta: Floats) -> Evaluation:
            at = mapper.replacing(firth=False).sums_at(data, theta, self.nuisance, self.variability)
            return _adjusted(mapper, data, theta, at, inward @ self.inverse @ inward.T) if at.finite else at

        inward = data.inward(self.basis)
        return data.answer(self, sums)


@attrs.frozen(eq=False, kw_only=True)
class AdjustedWithin(Request):
    """The same beside specific terms, where |S| is the product of the own blocks' and the Schur complement's.

    The nuisance has the inverse of that complement, and the loss has its part of the penalty as a tangent there.
    """

    def answer(self, mapper: Model, data: Sample[Any]) -> Evaluation:
        assert data.specific is not None
        own, inward, common = data.specific, data.inward(self.basis), self.nuisance[_COMMON]

        def sums(theta: Floats) -> Evaluation:
            if not (at := mapper.replacing(firth=False).sums_at(data, theta, self.nuisance, self.variability)).finite:
                return at
            information, free = inward.T @ at.sensitivity @ inward, mapper.own_directions(data).any(axis=1)
            block = Inverse.of(information * np.outer(free, free))
            following = (np.eye(len(own)) - block.matrix @ information)[:, ~own]
            shared = following @ common @ following.T
            at = _adjusted(mapper, data, theta, at, inward @ (block.matrix + shared) @ inward.T)
            return _less(at, _half_log_determinant(block) + float(np.sum(shared * information)) / 2)

        return data.answer(self, sums)


class Firth(Fitting):
    """Hat values need S⁻¹ of all rows, so each step takes two rounds."""

    adds_up = is_newton = False

    def adapted(self, setting: Setting) -> Adapts:
        if not setting.pools:
            raise OptionError("firth", f"the penalty is on all rows, which {setting.reducer} never sees; use exact")
        return self.model

    def notes_on(self, sample: Sample[Any]) -> Sums:
        return {**super().notes_on(sample), **_released.TYPED_REQUESTS}

    def equations(self, sample: Sample[Any], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        """With the penalty of these rows alone."""
        if not (at := super().equations(sample, theta, nuisance, variability)).finite:
            return at
        inverse = Inverse.of(at.sensitivity)
        return _penalised(_adjusted(self.model, sample, theta, at, inverse.matrix), inverse)

    def solve(self, fits: Fits, tolerance: float, rounds: int) -> Rounds[Estimate]:
        def evaluate(request: Request) -> Rounds[Evaluation]:
            if not (plain := (yield from ask(_released.as_begun(fits, request.recast(Unadjusted))))).finite:
                return plain
            inverse = Inverse.of(plain.sensitivity)
            at = yield from ask(_released.as_begun(fits, request.recast(Adjusted, inverse=inverse.matrix)))
            return _penalised(at, inverse)

        latest = Inverse.of(fits.local_total.sensitivity)

        def beside_own_terms(request: Request) -> Rounds[Evaluation]:
            """A partition's own terms depend on S⁻¹ of all rows, so that is taken from the round before."""
            nonlocal latest
            at = yield from ask(request.recast(AdjustedWithin, nuisance={**request.nuisance, _COMMON: latest.matrix}))
            if not at.finite:
                return at
            tangent, latest = float(np.sum(latest.matrix * at.sensitivity)) / 2, Inverse.of(at.sensitivity)
            return _less(at, _half_log_determinant(latest) - tangent)

        rounds = max(rounds // 2, 1) if fits.masked else rounds
        chosen = beside_own_terms if self.model.specific else evaluate
        return pooled_newton(fits, tolerance=tolerance, rounds=rounds, capped=True, evaluate=chosen)

    def measures(
        self, fits: Fits, estimate: Estimate, at: Evaluation, response: Response
    ) -> Rounds[Mapping[str, float]]:
        """As in brglm2, they leave the penalty out."""
        return super().measures(fits, estimate, attrs.evolve(at, loss=at.loss + at.sums[_PENALTY][0]), response)

    def plain_sums(self, fits: Fits, request: Request) -> Rounds[Evaluation]:
        return super().plain_sums(fits, request.recast(Unadjusted))

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        return Remarks(notes=["The estimates are bias-reduced by Firth's penalty."])
