"""What the engine itself asks of a partition. Workers run these, so no polars here."""

from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar, cast

import attrs
import numpy as np

from metafw.contracts.bundles import Bundles
from metafw.contracts.capabilities import HasInformation
from metafw.contracts.mapper import Mapper, Partition
from metafw.contracts.pooling import Anticipates
from metafw.contracts.reducer import RowQuestion
from metafw.contracts.rounds import Question
from metafw.contracts.summary import Summary
from metafw.foundation.arrays import Indices, Keys

T = TypeVar("T")


@attrs.frozen(eq=False)
class Measure(Question[T], Generic[T]):
    """What a function makes of the mapper and each prepared partition."""

    apart: ClassVar[bool] = True

    function: Callable[[Any, Any], T]

    def answer(self, mapper: Any, data: Any) -> T:
        return self.function(mapper, data)


@attrs.frozen(eq=False)
class OfRows(Measure[T], RowQuestion[T]):
    """The same of each partition as it is stored, which works before it can be prepared."""


@attrs.frozen(eq=False)
class FitLocally(Question[tuple[list[Summary], Any]]):
    """The partition's summary; and its answer to the question that is `anticipated`, which spares that a pass.

    A bundle has partitions of these `sizes`, and a summary for each.
    """

    apart: ClassVar[bool] = True

    terms: int
    anticipated: Question[Any] | None = None
    sizes: Indices | None = None

    def answer(self, mapper: Mapper[Any], data: Any) -> tuple[list[Summary], Any]:
        if self.sizes is not None:
            summaries, answer = cast(Bundles, mapper).fit_each(data, self.sizes, self.anticipated)
            return [self._checked(mapper, own) for own, _ in zip(summaries, self.sizes, strict=True)], answer
        summary, answer = (
            cast(Anticipates, mapper).fit_and_answer(data, self.anticipated)
            if self.anticipated
            else (mapper.fit(data), None)
        )
        return [self._checked(mapper, summary)], answer

    def _checked(self, mapper: Mapper[Any], summary: Summary) -> Summary:
        if not np.shape(summary.estimate) == np.shape(summary.variance) == (self.terms,):
            raise ValueError(f"a summary needs an estimate and a variance for each of the {self.terms} terms")
        if summary.local is None and HasInformation.of(mapper):
            raise ValueError('it provides "information", so every summary needs a LocalFit')
        return summary


def count_rows(mapper: Any, data: Partition) -> int:
    return data.rows


def distinct_keys(column: str, mapper: Any, data: Partition) -> Keys:
    return np.unique(data.keys(column))


def described(mapper: Any, data: Any) -> Any:
    return mapper.describe(data)
