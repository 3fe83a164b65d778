"""What `metafw init` finds out about each column."""

import re
from collections.abc import Iterator, Mapping, Sequence

import attrs
import polars as pl

from metafw.contracts.rounds import total
from metafw.contracts.source import Scan, Share, Table
from metafw.data.kinds import Census, as_text
from metafw.errors import InputError, counted

_FIRST_ROWS = 5_000
_MOST_ROWS = 2_000_000
_ID_NAMES = re.compile(r"(?i:(.*[_. ])?(id|uuid|key|rownames|index))|.*[a-z](Id|ID)")
_UNIT_NAMES = re.compile(r"(?i:subject|patient|person|participant|respondent|household|cluster|psu)s?")
# Fewer make a category rather than clusters.
_FEWEST_GROUPS = 30


@attrs.define(eq=False)
class Column:
    """A tally of some of a column's rows. It is `whole` once it is known to cover all of them.

    `runs` counts the stretches of equal values.
    """

    name: str
    census: Census = attrs.field(factory=Census)
    values: set[str] = attrs.field(factory=set)
    rows: int = 0
    runs: int = 0
    nested: bool = False
    whole: bool = False
    codes: Mapping[float, str] = attrs.field(factory=dict)

    def add(self, values: pl.Series, share: Share) -> None:
        self.rows, self.codes = self.rows + len(values), share.value_labels(self.name)
        self.nested |= values.dtype.is_nested() or values.dtype == pl.Binary
        if not self.nested:
            self.census = total([self.census, Census.of(values, share)])
            self.runs += 1 + int(values.ne_missing(values.shift()).slice(1).sum())
            text = values if values.dtype == pl.String else as_text(values)
            # Asking polars costs more than it saves on the short columns of a wide table.
            self.values.update(filter(None, (text.unique() if len(text) > _FIRST_ROWS else text).to_list()))

    @property
    def kind(self) -> str:
        return "other" if self.nested else self.census.kind

    @property
    def distinct(self) -> int:
        return len(self.values)

    @property
    def labelled(self) -> bool:
        """Whether every value is a code with a label."""
        return self.kind == "number" and bool(self.codes) and all(float(value) in self.codes for value in self.values)

    @property
    def in_doubt(self) -> bool:
        """In a sorted file, the first rows of a good column may all be alike or empty."""
        return not self.nested and (self.distinct < 2 or self.census.present < self.rows / 2)

    @property
    def named_as_id(self) -> bool:
        return bool(
            _ID_NAMES.fullmatch(self.name) or (_UNIT_NAMES.fullmatch(self.name) and self.distinct >= _FEWEST_GROUPS)
        )

    @property
    def repeats(self) -> bool:
        return 1 < self.distinct <= self.census.present / 2

    @property
    def in_blocks(self) -> bool:
        """Whether it marks many groups whose rows stand together."""
        return self.repeats and self.distinct >= max(0.95 * self.runs, _FEWEST_GROUPS)

    @property
    def may_cluster(self) -> bool:
        many = self.named_as_id and self.distinct >= _FEWEST_GROUPS and self.distinct < 0.9 * self.census.present
        return self.census.present == self.rows and (self.in_blocks or many)

    def objection(self, *, screening: bool = False) -> str | None:
        """Why it is a poor predictor, if it is. A screening can use gaps, and ids that repeat."""
        present = self.census.present
        if self.nested:
            return "holds neither numbers, text nor dates"
        if (self.named_as_id and not (screening and self.repeats)) or (
            self.kind == "text" and self.distinct > max(present / 2, 10)
        ):
            return "looks like an id"
        if not present or (present < self.rows / 2 and not screening):
            return f"is {'mostly' if present else 'always'} missing{self._scope}"
        return "does not vary" if self.distinct < 2 and self.whole else None

    @property
    def comment(self) -> str:
        absent = 1 - self.census.present / self.rows
        share = "under 1%" if absent < 0.01 else "over 99%" if 0.99 < absent < 1 else f"{absent:.0%}"
        values = counted(self.distinct, "value") + (self._scope if self.distinct < 2 else "")
        return f"{'labelled codes' if self.labelled else self.kind}, {values}" + (
            f", {share} missing" if absent else ""
        )

    @property
    def _scope(self) -> str:
        return "" if self.whole else f" in the first {counted(self.rows, 'row')}"


def surveyed(table: Table) -> list[Column]:
    """Each column as its first rows show it, or as many more do where those leave it in doubt."""
    frame = next(table.shares[0].frames(Scan(table.columns, sample=True)), None)
    if frame is None or frame.is_empty():
        raise InputError(f"{table.name} has a header but no rows")
    columns = {name: Column(name) for name in frame.columns}
    for values in frame.head(_FIRST_ROWS):
        columns[values.name].add(values, table.shares[0])
    doubtful = [name for name, column in columns.items() if column.in_doubt]
    return list((columns | {column.name: column for column in _read_on(table, doubtful)}).values())


def _read_on(table: Table, names: Sequence[str]) -> list[Column]:
    columns = [Column(name) for name in names]
    for share, frame in _frames(table, Scan(tuple(names))) if names else ():
        if columns[0].rows >= _MOST_ROWS:
            return columns
        for column in columns:
            column.add(frame.get_column(column.name), share)
    return [attrs.evolve(column, whole=True) for column in columns]


def _frames(table: Table, scan: Scan) -> Iterator[tuple[Share, pl.DataFrame]]:
    return ((share, frame) for share in table.shares for frame in share.frames(scan))
