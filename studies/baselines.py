"""The papers' competitors. They live in the example plugin, which need not be installed."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "docs" / "example-plugin"))

from metafw_example import BLB, CSL, SAVGM, EqualWeights

__all__ = ["BLB", "CSL", "SAVGM", "EqualWeights"]
