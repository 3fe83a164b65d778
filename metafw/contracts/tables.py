"""A plugin's own tables in a result. How one is shown is data too, so a stored result needs no plugin to show it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from metafw.errors import InputError
from metafw.foundation.arrays import Floats
from metafw.foundation.files import Json, records

Style = Literal["text", "count", "number", "fixed", "p"]


@attrs.frozen
class Shown:
    """A field that the terminal and the report print. `fixed` has three decimals, and `number` four digits."""

    field: str
    heading: str
    style: Style = "number"


@attrs.frozen(kw_only=True)
class Chart:
    """A figure of the field `value`, which `result.plot` knows as `kind`. `axis` says what the value is.

    Without `panels`, each row is a bar with its `label` beside it. With them, the rows that are equal in that field
    share a panel, as points named by `label`, with the intervals `ci_low` to `ci_high` and a line at the `reference`.
    The `most` first bars or panels are drawn. Where the field `marked` is 0, a bar is grey and a point is not joined.
    """

    kind: str
    value: str
    axis: str
    label: str
    panels: str | None = None
    marked: str | None = None
    most: int = 20
    reference: float | None = None
    percent: bool = False


@attrs.frozen(eq=False, kw_only=True)
class Findings:
    """A named table. Its `columns` are text, or arrays with NaN for what does not apply; the first is `term`.

    A table with a `headline` leads the result, before the terms and in their place. Its rows are ranked.
    A `single` row, such as a test's, is stored as an object and not as a list of one.
    """

    columns: Mapping[str, Sequence[str] | Floats]
    heading: str
    shown: Sequence[Shown]
    caption: str = ""
    headline: str | None = None
    chart: Chart | None = None
    single: bool = False

    def __attrs_post_init__(self) -> None:
        if next(iter(self.columns), None) != "term" or len({len(values) for values in self.columns.values()}) > 1:
            raise ValueError('a table\'s columns must be of one length, and start with "term"')
        if self.single and len(self) > 1:
            raise ValueError("a single table cannot have several rows")

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, Any]], **presentation: Any) -> "Findings":
        """Of one or more rows that have the same fields."""
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        numbers = {name: np.array(own, float) for name, own in columns.items() if not isinstance(own[0], str)}
        return cls(columns=columns | numbers, **presentation)

    def __len__(self) -> int:
        return len(self.columns["term"])

    def rows(self) -> list[Json]:
        return records(self.columns)


@attrs.frozen
class Section:
    """A figure that a plugin draws itself. `draw` makes a matplotlib figure, of a term if `result.plot` names one.

    One that only describes the computation is `folded` away at the end of the report.
    """

    kind: str
    heading: str
    caption: str
    draw: Callable[[str | None], Any]
    folded: bool = False

    @classmethod
    def of_model(
        cls, kind: str, heading: str, caption: str, draw: Callable[[], Any], folded: bool = False
    ) -> "Section":
        """One that is of no single term."""

        def checked(term: str | None) -> Any:
            if term is not None:
                raise InputError(f"the {kind} plot is of the whole model; leave out the term")
            return draw()

        return cls(kind, heading, caption, checked, folded)
