"""The `glm` mapper."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal

import metafw
from metafw import Estimate, Evaluation, Fits, Floats, Layout, OptionError, Over, Partition, Request, Sums, Use
from metafw.regression import Sample
from metafw_plugins import _released
from metafw_plugins.mappers.glm.absorb import QUESTIONS, Absorbed, stored_shifts
from metafw_plugins.mappers.glm.families import NegativeBinomial
from metafw_plugins.mappers.glm.firth import Adjusted, AdjustedWithin, Firth, Unadjusted
from metafw_plugins.mappers.glm.fitting import Fitting
from metafw_plugins.mappers.glm.model import FamilyRegression
from metafw_plugins.mappers.glm.negative_binomial import Careful, Overdispersed


@metafw.plugin
class GLM(FamilyRegression[Any]):
    """A generalised linear model: linear, logistic, probit, Poisson, negative binomial or gamma regression."""

    kind = "glm"
    questions = (*QUESTIONS, Unadjusted, Adjusted, AdjustedWithin, Careful)
    reveals = MappingProxyType(
        {
            "by alpha": Over("rows", "how far the counts are overdispersed"),
            "log alpha": Over("no row", "settings of the request"),
            "count losses": Over("rows", "how well the model fits"),
            "penalty": Over("rows", "how well the model fits"),
            "weight": Over("rows", "the number of rows"),
            "careful": Over("no row", "how this site's fit was made"),
            "typed requests": Over("no row", "how this site's fit was made"),
        }
    )

    absorb: Sequence[str] = metafw.option(
        "Columns whose levels each get a fixed effect, which is not shown.", default=(), compared=False
    )
    firth: bool = metafw.option(
        "Firth's bias reduction, which gives finite estimates under separation.",
        default=False,
        compared="Firth's estimates do not maximise the likelihood",
    )
    family: Literal["gaussian", "binomial", "poisson", "gamma", "negative_binomial"] = metafw.option(  # type: ignore[assignment]
        "The response's distribution.", default="gaussian"
    )
    dispersion: Literal["fixed", "pearson"] | None = metafw.option(
        "With pearson, a quasi-Poisson or quasi-binomial fit. Default: fixed at 1 for those two families.",
        default=None,
        compared=False,
    )

    @property
    def fitting(self) -> Fitting:
        if self.absorb:
            return Absorbed(self, self.absorb)
        if isinstance(self.response_family, NegativeBinomial):
            return Overdispersed(self)
        return Firth(self) if self.firth else Fitting(self)

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        family = self.response_family
        if self.absorb and not (family.absorbs and family.canonical):
            problem = "it needs the gaussian family with the identity link, or poisson with the log link"
            yield OptionError("absorb", problem)
        if len(set(self.absorb)) < len(self.absorb):
            yield OptionError("absorb", "list each column once")
        if self.absorb and self.effects and family.absorbs and family.counts:
            yield OptionError("effects", "they are not worked out for a poisson fit with absorb; read its rate ratios")
        if self.firth and not (family.penalised and family.canonical):
            yield OptionError("firth", "it needs the binomial family with the logit link, or poisson with the log link")
        elif self.firth and (self.is_quasi or self.weighting == "sampling"):
            problem = "it needs a likelihood, which dispersion: pearson and sampling weights do not give"
            yield OptionError("firth", problem)
        if isinstance(family, NegativeBinomial) if self.is_quasi else self.dispersion and family.dispersed:
            yield OptionError("dispersion", f"the {self.family} family's is always estimated; remove this option")
        if self.firth and self.absorb:
            yield OptionError("firth", "it cannot penalise absorbed levels; list them under categorical instead")

    @property
    def against_specific(self) -> str:
        remedy = "absorb the partitions' column too, and write any slopes as x:factor(site) in a formula"
        return f"it cannot stand beside absorb; {remedy}" if self.absorb else ""

    @property
    def biased_by_own_terms(self) -> bool:
        return super().biased_by_own_terms and not self.firth

    @property
    def is_quasi(self) -> bool:
        return self.dispersion == "pearson"

    @property
    def separation_remedy(self) -> str:
        family = self.response_family
        possible = family.penalised and family.canonical and not (self.firth or self.absorb)
        return "set firth: true" if possible else ""

    @property
    def overdispersion_remedy(self) -> str:
        other_family = "family: negative_binomial, " * (self.response_family.counts and not self.absorb)
        return "variance: robust" if self.firth else f"{other_family}dispersion: pearson or variance: robust"

    @property
    def has_free_shift(self) -> bool:
        return bool(self.absorb)

    @property
    def divisible_by(self) -> tuple[str, ...] | None:
        """A site takes its absorbed factor as nested, so its own pieces must not cut a level."""
        if not self.absorb:
            return super().divisible_by
        return tuple(self.absorb[:1]) if self.cluster in (None, self.absorb[0]) else None

    def own_uses(self) -> Iterator[Use]:
        yield from super().own_uses()
        yield from self.shift_uses()

    def shift_uses(self) -> Iterator[Use]:
        return (Use(name, "absorb", "key") for name in self.absorb)

    def shifts(self, rows: Partition, model: Mapping[str, Any]) -> Floats:
        return stored_shifts(self.absorb, rows, model)

    def working_bytes(self, layout: Layout, columns: int) -> int:
        return super().working_bytes(layout, columns) + 24 * len(layout.terms) * bool(self.absorb)

    @property
    def masked_questions(self) -> Sequence[type[metafw.Question[Any]]]:
        return [cls for cls in super().masked_questions if cls not in QUESTIONS]

    @property
    def converges_quadratically(self) -> bool:
        return self.fitting.is_newton and self.response_family.canonical

    def fits_alone(self, sample: Sample[Any]) -> bool:
        return self.fitting.fits_alone(sample)

    def sums_at(self, sample: Sample[Any], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        """Beside absorbed levels, `equations` has counted the rows that those leave."""
        return (self.equations if self.absorb else super().sums_at)(sample, theta, nuisance, variability)

    def evaluate(self, data: Sample[Any], request: Request) -> Evaluation:
        typed = _released.typed(request, Unadjusted, Adjusted)
        return typed.answer(self, data) if typed else super().evaluate(data, request)

    def rank_of(self, fits: Fits, estimate: Estimate) -> int:
        return super().rank_of(fits, estimate) + int(estimate.details.get("absorbed", {}).get("rank", 0))

    def sandwich_rank(self, fits: Fits, estimate: Estimate) -> int:
        return super().rank_of(fits, estimate) + int(estimate.details.get("absorbed", {}).get("unnested_rank", 0))
