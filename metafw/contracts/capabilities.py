"""What a mapper may do besides fitting a partition. It takes a capability on by inheriting from it.

These concern one partition. Those that see all the partitions' fits are in `pooling`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self, cast

import attrs

from metafw._released import ReleasedMapper
from metafw.contracts.summary import Evaluation, Sums

# Among what a partition has as `wanted`, if it is one of very many that mean nothing, under a reducer that pools.
ONLY_POOLED = "only the pooled answer"


class Capable(ReleasedMapper, ABC):
    """`provides` names the capabilities of all the class's bases, unless the class sets it."""

    provides: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        if "provides" not in vars(cls):
            cls.provides = frozenset().union(*(base.provides for base in cls.__bases__ if issubclass(base, Capable)))
        super().__init_subclass__()


class Capability(Capable):
    @classmethod
    def of(cls, mapper: Capable) -> Self | None:
        """The mapper, if it has this capability."""
        return cast(Self, mapper) if cls.provides <= mapper.provides else None


class HasInformation(Capability):
    """Every summary has a `LocalFit`: θ, the score and the sensitivity S."""

    provides = frozenset({"information"})

    @property
    def robust(self) -> bool:
        """Whether the covariance is S⁻¹VS⁻¹ rather than φS⁻¹."""
        return False

    @property
    def smooth(self) -> bool:
        """False if the score is a step function of θ."""
        return True


class HasVariability(Capability):
    """A `LocalFit` holds V whenever the partition's `wanted` has "variability"."""

    provides = frozenset({"variability"})


class HasSelection(Capability):
    """A summary's `notes["sparse"]` holds a penalised fit's coefficients."""

    provides = frozenset({"selection"})


class HasNuisance(Capability):
    provides = frozenset({"nuisance"})

    @abstractmethod
    def nuisance(self, sums: Evaluation) -> Sums:
        """The nuisance parameters that these sums imply, for the next request."""


class Describes(Capability):
    provides = frozenset({"describe"})

    @abstractmethod
    def describe(self, data: Any) -> Mapping[str, Any]:
        """JSON for the result's `details`, from the largest partition. It is not asked of sites."""


@attrs.frozen(kw_only=True)
class Setting:
    """The rest of the spec. The `reducer` of that kind `pools` if it gives the answer of the undivided rows."""

    reducer: str
    pools: bool
    arbitrary: bool
    at_sites: bool
    masked: bool = False


class Adapts(Capability):
    provides = frozenset({"adapt"})

    @abstractmethod
    def adapted(self, setting: Setting) -> "Adapts":
        """The mapper to run, with the defaults that depend on the setting. An `OptionError` refuses the setting."""
