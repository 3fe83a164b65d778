"""The capability of a mapper that takes several small partitions in one visit."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from metafw.contracts.capabilities import Capability
from metafw.contracts.summary import Summary
from metafw.foundation.arrays import Indices


class Bundles(Capability):
    """Consecutive small partitions may be prepared as one, a bundle, which spares each the cost of a visit.

    The mapper's own `questions` are then asked of the bundles, unless they keep their answers apart.
    """

    provides = frozenset({"bundle"})

    @abstractmethod
    def fit_each(self, data: Any, sizes: Indices, question: Any) -> tuple[Sequence[Summary], Any]:
        """What `fit` would give for each stretch of so many rows; and the answer of them all to an anticipated
        `question`, if that is not None."""
