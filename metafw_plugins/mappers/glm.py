"""Generalised linear models."""

import metafw
from metafw_plugins.mappers.families import FamilyRegression


@metafw.plugin
class GLM(FamilyRegression[None]):
    """A generalised linear model: linear, logistic, probit, Poisson or gamma regression."""

    kind = "glm"
