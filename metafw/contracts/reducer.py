"""Reducers: how the partitions' summaries become one answer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from metafw.contracts.capabilities import Capability
from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.mapper import Mapper
from metafw.contracts.needs import Columns, Use
from metafw.contracts.options import Plugin, option, plugin
from metafw.contracts.rounds import Answer, Question, Rounds


class RowQuestion(Question[Answer]):
    """A question whose `data` is the `Partition` itself, not what the mapper has prepared. So it suits any mapper."""


@plugin
class Reducer(Plugin, ABC):
    """The mapper must have the capabilities that the reducer `requires`, whose names are its `needs`.

    `allows_heterogeneity` silences the warning about I². One that `pools` leaves the answer to the mapper's `solve`.
    """

    requires: ClassVar[tuple[type[Capability], ...]] = ()
    needs: ClassVar[frozenset[str]] = frozenset()
    questions: ClassVar[tuple[type[Question[Any]], ...]] = ()
    allows_heterogeneity: ClassVar[bool] = False
    pools: ClassVar[bool] = False

    level: float = option("The confidence level of the intervals.", default=0.95, above=0, below=1)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "requires" in vars(cls):
            cls.needs = frozenset().union(*(capability.provides for capability in cls.requires))

    @classmethod
    def needs_of(cls, mapper: Mapper[Any]) -> frozenset[str]:
        """`needs`, unless the reducer can work in more than one way."""
        return cls.needs

    @property
    def uses_pooled(self) -> bool:
        """Whether it works out the answer of the undivided rows, if only for a check."""
        return self.pools

    def uses(self, columns: Columns) -> Sequence[Use]:
        """Columns to read beside the mapper's, for a `RowQuestion`. They are left out of the default predictors."""
        return ()

    @abstractmethod
    def reduce(self, fits: Fits) -> Estimate | Rounds[Estimate]:
        """Combine the summaries; written as a generator, it may ask questions first.

        It does no I/O and draws no unseeded random numbers: sites and resumed runs replay it from the start.
        """
