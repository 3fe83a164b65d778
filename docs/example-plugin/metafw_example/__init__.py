"""An example of a metafw plugin: Huber regression, and the baselines of the DLSA and MetaLP papers."""

import metafw
from metafw_example.csl import CSL
from metafw_example.equal_weights import EqualWeights
from metafw_example.huber import Huber
from metafw_example.resampling import BLB, SAVGM

__all__ = ["BLB", "CSL", "SAVGM", "EqualWeights", "Huber", "register_plugins"]


@metafw.hookimpl
def register_plugins() -> list[type]:
    return [Huber, CSL, BLB, SAVGM, EqualWeights]
