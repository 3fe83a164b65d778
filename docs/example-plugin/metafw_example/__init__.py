"""An example plugin: Weibull and Huber regression, a round of its own, and the DLSA and MetaLP papers' baselines."""

import metafw
from metafw_example.csl import CSL
from metafw_example.deviation import Deviation
from metafw_example.equal_weights import EqualWeights
from metafw_example.huber import Huber
from metafw_example.resampling import BLB, SAVGM
from metafw_example.weibull import Weibull

__all__ = ["BLB", "CSL", "SAVGM", "Deviation", "EqualWeights", "Huber", "Weibull", "register_plugins"]


@metafw.hookimpl
def register_plugins() -> list[type]:
    return [Weibull, Huber, Deviation, CSL, BLB, SAVGM, EqualWeights]
