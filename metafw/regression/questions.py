"""The questions that any regression may be asked, besides a `Request` and those that it lists itself."""

from metafw.regression.clusters.question import SumByCluster
from metafw.regression.effects import SumEffects
from metafw.regression.specific.confounding import Compare
from metafw.regression.specific.effects import SumOwnEffects
from metafw.regression.specific.question import FitOwn

SHARED_QUESTIONS = (SumEffects, FitOwn, SumOwnEffects, Compare, SumByCluster)
