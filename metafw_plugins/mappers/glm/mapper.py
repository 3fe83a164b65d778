"""The `glm` mapper."""

from collections.abc import Iterator
from typing import Literal

import metafw
from metafw import OptionError
from metafw_plugins.mappers.glm.absorb import Absorbing
from metafw_plugins.mappers.glm.firth import Firth
from metafw_plugins.mappers.glm.negative_binomial import NegativeBinomial


@metafw.plugin
class GLM(NegativeBinomial, Firth, Absorbing):
    """A generalised linear model: linear, logistic, probit, Poisson, negative binomial or gamma regression."""

    kind = "glm"

    dispersion: Literal["fixed", "pearson"] | None = metafw.option(
        "With pearson, a quasi-Poisson or quasi-binomial fit. Default: fixed at 1 for those two families.",
        default=None,
        compared=False,
    )

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if not self._counts and self.dispersion == ("pearson" if self._overdispersed else "fixed"):
            yield OptionError("dispersion", f"the {self.family} family's is always estimated; remove this option")
        if self.firth and self.absorb:
            yield OptionError("firth", "it cannot penalise absorbed levels; list them under categorical instead")

    @property
    def _quasi(self) -> bool:
        return self.dispersion == "pearson"

    @property
    def _overdispersion_remedy(self) -> str:
        if self.firth:
            return "variance: robust"
        if self.family == "poisson" and not self.absorb:
            return "family: negative_binomial, dispersion: pearson or variance: robust"
        return "dispersion: pearson or variance: robust"
