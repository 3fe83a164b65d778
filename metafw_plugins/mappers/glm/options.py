"""The options `family`, `link` and `offset`, and what follows from them however the model is fitted."""

from collections.abc import Iterator
from typing import ClassVar, Generic, Literal, TypeVar

import attrs
import numpy as np

import metafw
from metafw import Floats, Layout, OptionError, Rule, Schema, Use, kernels
from metafw.errors import counted, listed, quoted
from metafw.regression import Design, Regression, Sample, Sandwich
from metafw_plugins.mappers.glm.families import FAMILIES, Family, Gaussian
from metafw_plugins.mappers.glm.links import LINKS

Extra = TypeVar("Extra")


@metafw.plugin
class FamilyOptions(Regression[Extra], Generic[Extra]):
    has_likelihood: ClassVar[bool] = True

    family: Literal["gaussian", "binomial", "poisson", "gamma"] = metafw.option(
        "The response's distribution.", default="gaussian"
    )
    link: Literal["identity", "logit", "probit", "cloglog", "log", "inverse"] | None = metafw.option(
        "Default: identity, logit, log or inverse, by family.", default=None
    )
    offset: str | None = metafw.option(
        "A column added to the linear predictor, such as log exposure.", default=None, compared=False
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.link is None and self.family in FAMILIES:
            object.__setattr__(self, "link", FAMILIES[self.family].links[0].name)

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if self.link not in (links := [link.name for link in self.response_family.links]):
            yield OptionError("link", f"the {self.family} family takes {listed(links)}, not {self.link}")

    @property
    def response_family(self) -> Family:
        return FAMILIES[self.family](LINKS[self.link_name])

    @property
    def link_name(self) -> str:
        return str(self.link)

    @property
    def is_quasi(self) -> bool:
        """Whether a dispersion is estimated whatever the family."""
        return False

    @property
    def takes_proportions(self) -> bool:
        return bool(self.weights_column) or self.robust or self.is_quasi

    @property
    def offset_column(self) -> str | None:
        return self.offset or self.parsed.offset

    @property
    def formula_functions(self) -> tuple[str, ...]:
        return ("offset", "cbind") if self.response_family.trials else ("offset",)

    @property
    def capped(self) -> bool:
        return self.response_family.link.capped

    @property
    def least_dispersion(self) -> float:
        return 1e-4 if self.is_quasi and not self.response_family.dispersed else 0.0

    @property
    def least_squares(self) -> bool:
        return self.response_family.linear

    @property
    def biased_by_own_terms(self) -> bool:
        """Least squares is not, and nor is a model of counts by intercepts, which only scale a partition's means."""
        family = self.response_family
        return not (
            family.linear
            or (family.counts and family.canonical and len(self.specific) == self.specific_choice.has_intercept)
        )

    @property
    def robust_variance(self) -> Sandwich:
        return attrs.evolve(super().robust_variance, gaussian=isinstance(self.response_family, Gaussian))

    def own_uses(self) -> Iterator[Use]:
        yield from (attrs.evolve(response, role=self.response_family.role) for response in super().own_uses())
        if self.offset_column:
            yield Use(self.offset_column, "offset", "number")

    def rules(self) -> Iterator[Rule]:
        quasi = self.robust or self.is_quasi
        return self.response_family.rules((self.outcome or "",), quasi=quasi, proportions=self.takes_proportions)

    def layout(self, schema: Schema) -> Layout:
        levels = schema.levels.get(self.outcome or "")
        if levels is not None and len(levels) != 2:
            found = f"{quoted(self.outcome)} has {counted(len(levels), 'level')} ({listed(levels, 5)})"
            remedy = "derive a 0/1 column from it, or use the ordinal mapper"
            raise OptionError("response", f"{found}, but a {self.family} response in text needs two; {remedy}")
        return super().layout(schema)

    def rarer_outcome(self, sample: Sample[Extra]) -> Floats | None:
        return self.response_family.rarer_outcome(sample.y)

    def row_terms(self, sample: Sample[Extra], theta: Floats) -> tuple[float, Floats, Floats]:
        """The loss, and each row's score and information with respect to its linear predictor."""
        eta = sample.linear_predictor(theta)
        return kernels.glm_rows(self.response_family.kernel, self.link_name, eta, sample.y, sample.weights)

    @np.errstate(invalid="ignore")
    def predicted(self, design: Design, estimate: Floats, offset: Floats, scale: str) -> Floats:
        eta = design.predict(estimate) + offset
        return eta if scale == "link" else self.response_family.link.inverse(eta)

    def summed_predictions(self, design: Design, theta: Floats, offset: Floats, weights: Floats) -> Floats:
        eta, link = design.predict(theta) + offset, self.response_family.link
        mean = link.inverse(eta)
        return np.append(weights @ mean, design.score(weights * link.slope(eta, mean)))[None]

    def steepness(self, design: Design, theta: Floats, offset: Floats) -> list[Floats]:
        eta, link = design.predict(theta) + offset, self.response_family.link
        return [link.slope(eta, link.inverse(eta))]
