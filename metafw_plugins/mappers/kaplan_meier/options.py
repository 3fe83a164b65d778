"""The spec keys of `kaplan_meier`, and the rows as it reads them."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

import metafw
from metafw import Columns, Floats, Indices, Needs, OptionError, Partition, Rule, Schema, Use
from metafw_plugins.mappers.summaries import Grouped

# What can happen to a row at a time. The first three end its follow-up.
MOVES = CENSORED, EVENT, OTHER_CAUSE, ENTRY = range(4)
_MOST_TIMES = 1_000


@attrs.frozen(eq=False, kw_only=True)
class FollowUp:
    """`ending` is each row's last move. An influence's square is multiplied by its row's `variance_weights`."""

    time: Floats
    entry: Floats | None
    ending: Indices
    group: Indices
    weights: Floats
    variance_weights: Floats


@metafw.plugin
class Options(Grouped):
    time: str = metafw.option("The column with the time of the event or of censoring.")
    event: str = metafw.option("The column that is 1 for an event and 0 for censoring; or with cause, a cause's code.")
    entry: str | None = metafw.option("The column with the time after which a row is at risk.", default=None)
    cause: int | None = metafw.option("Give this cause's cumulative incidence.", default=None, minimum=1)
    times: Sequence[float] = metafw.option("Where to tabulate the curves. Default: a few round times.", default=())

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if len(self.times) > _MOST_TIMES or not np.isfinite(self.times).all():
            yield OptionError(
                "times", f"give at most {_MOST_TIMES:,} finite times; the table steps has the whole curve"
            )

    def needs(self, columns: Columns) -> Needs:
        named = {"time": self.time, "event": self.event, "entry": self.entry}
        by = self.by_uses(required=True)
        return Needs(
            uses=(*(Use(name, key, "number") for key, name in named.items() if name), *by),
            rules=tuple(self._rules(unmasked_site=columns.at_site and not columns.masked)),
            weights=self.weights,
            repeats=self.repeats,
            levels=self.stated_levels(columns, by),
        )

    def _rules(self, *, unmasked_site: bool) -> Iterator[Rule]:
        if self.cause is None:
            problem = "an event must be 0 or 1; derive such a column, or for competing risks name a cause"
            yield Rule((self.event,), lambda event: (event == 0) | (event == 1), problem)
        else:
            problem = "an event must be 0 for censoring, or a cause's code from 1 up; derive such a column"
            yield Rule((self.event,), lambda event: (event >= 0) & (event % 1 == 0), problem)
        if self.entry:
            problem = "a row's entry must come before its time; drop such rows with source.where"
            yield Rule((self.entry, self.time), np.less, problem)
        elif unmasked_site:
            yield Rule(
                (self.time,), lambda time: time >= 0, "between sites, times count from 0 unless there is an entry"
            )

    def curve_names(self, schema: Schema) -> list[str]:
        """A lone curve has an empty one."""
        return self.group_names(schema) or [""]

    def follow_up(self, partition: Partition) -> FollowUp:
        event, weights = partition.numbers(self.event), self.weights_of(partition)
        return FollowUp(
            time=partition.numbers(self.time),
            entry=partition.numbers(self.entry) if self.entry else None,
            ending=EVENT * (event == (cause := self.cause or 1)) + OTHER_CAUSE * ((event != 0) & (event != cause)),
            group=np.maximum(self.groups_of(partition), 0),
            weights=weights,
            variance_weights=weights if self.repeats else weights**2,
        )
