"""The `cox` mapper's options, and the columns that they ask for."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

import metafw
from metafw import OptionError, Rule, Setting, Use
from metafw.regression import Regression
from metafw_plugins.mappers.cox.risk_sets import FollowUp


def stratum_name(column: str) -> str:
    return f"strata({column})"


@metafw.plugin
class CoxOptions(Regression[FollowUp]):
    shift_free = True
    has_response = False
    formula_functions = ("Surv", "strata", "offset")

    time: str | None = metafw.option(
        "The column with the time of the event or of censoring.", default=None, compared=False
    )
    event: str | None = metafw.option(
        "The column that is 1 for an event and 0 for censoring.", default=None, compared=False
    )
    entry: str | None = metafw.option(
        "The column with the time after which a row is at risk.", default=None, compared=False
    )
    strata: Sequence[str] = metafw.option(
        "Columns whose values each have a baseline hazard.", default=(), compared=False
    )
    ties: Literal["efron", "breslow"] = metafw.option("The rule for tied event times.", default="efron")
    offset: str | None = metafw.option("A column added to the log hazard.", default=None, compared=False)
    baseline: Literal["common", "partition"] | None = metafw.option(
        "One baseline hazard, or one for each partition. Default: common under exact with random or blocks partitions.",
        default=None,
        compared=False,
    )
    ph_test: bool = metafw.option("Test that the hazards are proportional.", default=False, compared=False)

    def problems(self) -> Iterator[OptionError]:
        yield from (problems := list(super().problems()))
        if self.effects:
            yield OptionError("effects", "a hazard has no average over rows; use predict with times for probabilities")
        if any(problem.key == "formula" for problem in problems):
            return
        for key, column in {"time": self.time, "event": self.event, "entry": self.entry}.items():
            if column and self.parsed.survival:
                yield OptionError(key, "Surv() in the formula names it already; give one or the other")
            elif not (column or self.parsed.survival or key == "entry"):
                yield OptionError(key, "is required, unless the formula starts with Surv(time, event)")

    def adapted(self, setting: Setting) -> metafw.Adapts:
        super().adapted(setting)
        if self._common and not setting.pools:
            problem = f"{setting.reducer} combines the partitions' own fits, each with its own baseline hazard"
            raise OptionError("baseline", f"{problem}; use the exact reducer, or baseline: partition")
        if self.specific and self.baseline is None:
            return self.replacing(baseline="partition")
        by_default = self.baseline is None and setting.pools and setting.arbitrary
        return self.replacing(baseline="common") if by_default else self

    @property
    def against_specific(self) -> str:
        if self._common:
            return "common risk sets tie the partitions together; set baseline: partition, or write x:factor(site)"
        slopes = len(self.specific) > self.specific_choice.has_intercept
        return "ph_test is of common terms only; test a fit that has x:factor(site) instead" * (self.ph_test and slopes)

    @property
    def _common(self) -> bool:
        return self.baseline == "common"

    @property
    def stratified_by_partition(self) -> bool:
        return self.baseline != "common"

    @property
    def efron(self) -> bool:
        return self.ties == "efron"

    @property
    def _time(self) -> str:
        return self.time or self.parsed.survival[-2]

    @property
    def _event(self) -> str:
        return self.event or self.parsed.survival[-1]

    @property
    def _entry(self) -> str | None:
        return self.parsed.survival[0] if len(self.parsed.survival) == 3 else self.entry

    @property
    def _strata(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.strata, *self.parsed.strata]))

    @property
    def time_columns(self) -> tuple[str, ...]:
        return tuple(column for name in (self._entry, self._time) if name for column in self.parsed.inputs(name))

    @property
    def offset_column(self) -> str | None:
        return self.offset or self.parsed.offset

    def own_uses(self) -> Iterator[Use]:
        yield Use(self._time, "time", "number")
        yield Use(self._event, "event")
        optional = {"entry": self._entry, "offset": self.offset_column}
        yield from (Use(name, key, "number") for key, name in optional.items() if name)
        # Only a curve needs its stratum's labels.
        yield from (
            Use(name, "strata", "category", alias=stratum_name(name)) if self._common else Use(name, "strata", "key")
            for name in self._strata
        )

    def rules(self) -> Iterator[Rule]:
        remedy = "list a two-valued column under categorical, or derive a 0/1 column"
        yield Rule((self._event,), lambda event: (event == 0) | (event == 1), f"an event must be 0 or 1; {remedy}")
        if self._entry:
            remedy = "drop such rows with source.where"
            yield Rule((self._entry, self._time), np.less, f"a row's entry must come before its time; {remedy}")
