"""The `describe` mapper."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import attrs

import metafw
from metafw import Columns, Estimate, Fits, Needs, OptionError, Rounds, Use
from metafw.errors import quoted
from metafw_plugins.mappers.describe.at_site import DescribeSite
from metafw_plugins.mappers.describe.between_sites import Consortium
from metafw_plugins.mappers.describe.masked.questions import MASKED_QUESTIONS
from metafw_plugins.mappers.describe.masked.rounds import totalled
from metafw_plugins.mappers.describe.pooled import Description, pooled
from metafw_plugins.mappers.describe.questions import CountColumns, SumColumns, SumSquares
from metafw_plugins.mappers.describe.tables import MOST_LEVELS, Tables
from metafw_plugins.mappers.summaries import Grouped


@metafw.plugin
class Describe(Grouped):
    """A Table 1: counts, gaps, means and quartiles, overall and by group, with standardised differences."""

    kind = "describe"
    questions = (SumColumns, SumSquares, CountColumns, DescribeSite)
    reveals: ClassVar[Mapping[str, metafw.Over]] = {}

    columns: Sequence[str] | None = metafw.option("The columns to describe. Default: all others.", default=None)
    exclude: Sequence[str] = metafw.option("Columns to leave out of the default ones.", default=())
    categorical: Sequence[str] = metafw.option("Numeric columns to count by value.", default=())

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if self.columns is not None and self.exclude:
            yield OptionError("exclude", "give columns or exclude, not both")

    def needs(self, columns: Columns) -> Needs:
        described = self._described(columns)
        stated = {columns.require(name, "categorical") for name in self.categorical}
        if unused := stated - described.keys():
            raise OptionError("categorical", f"{quoted(min(unused))} is not among the columns")
        stated |= {columns.require(name, "levels") for name in self.levels}
        own = [
            Use(name, "columns", "category" if column in stated else "any", required=False, spare=True)
            for column, name in described.items()
        ]
        # At a site, a few rows in no group would be told apart by subtraction. Under masks the totals judge that.
        uses = (*own, *self.by_uses(required=columns.at_site and not columns.masked))
        return Needs(
            uses=uses,
            weights=self.weights,
            repeats=self.repeats,
            predictors=tuple(zip(described.values())),
            levels=self.stated_levels(columns, uses),
            max_levels={} if columns.at_site else dict.fromkeys(described.values(), MOST_LEVELS),
            suppressed=tuple(described.values()),
        )

    def _described(self, columns: Columns) -> dict[str, str]:
        """From the source's spelling to the spec's. How the rows are divided has no say in it."""
        others = attrs.evolve(columns, reserved=()).others(filter(None, (self.by, self.weights)), self.exclude)
        described = {}
        for name in others if self.columns is None else self.columns:
            if (column := columns.require(name, "columns")) in described:
                raise OptionError("columns", f"{quoted(name)} is listed twice")
            described[column] = name
        if not described:
            raise OptionError("columns", "there is no column to describe; name at least one")
        return described

    @property
    def masked_questions(self) -> Sequence[type[metafw.Question[Any]]]:
        return (*super().masked_questions, *MASKED_QUESTIONS)

    def pool(self, fits: Fits) -> Rounds[Estimate]:
        if not fits.at_sites:
            return self._estimate((yield from pooled(self, fits.schema)))
        if fits.masked:
            sites: Consortium = yield from totalled(self, fits.schema, fits.min_rows)
        else:
            sites = Consortium(self, fits.schema, dict(zip(fits.names, (yield DescribeSite()), strict=True)))
        found = sites.description()
        return self._estimate(found).adding(warnings=[*sites.warnings(found)], notes=[*sites.notes(found)])

    def _estimate(self, found: Description) -> Estimate:
        tables = Tables(self, found)
        return self.tabled(tables.each(), tables.warnings(), tables.notes())

    @classmethod
    def sections(cls, result: Any) -> Iterator[metafw.Section]:
        from metafw_plugins.mappers.describe.figures import balance_sections

        return balance_sections(result)
