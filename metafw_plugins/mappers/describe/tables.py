"""The tables of `describe` that hold numbers, and what there is to say about them."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from metafw import Caution, Findings, Floats, Shown
from metafw.errors import counted, listed, quoted
from metafw_plugins.mappers.describe.pooled import Bounds, Description, Variable
from metafw_plugins.mappers.describe.table_one import table_one
from metafw_plugins.mappers.summaries import Grouped, ratio, within

MOST_LEVELS = 10_000
_FIELDS = ("n", "missing", "mean", "sd", "q1", "median", "q3", "share")
_ENDS = ("low", "high")
_BOUNDS = [f"{field}_{end}" for field in ("n", "missing", "q1", "median", "q3") for end in _ENDS]
# Times the group's mean weight. It is worth a warning only where the weights also cost half the rows.
_EXTREME = 10


@attrs.frozen
class Tables:
    mapper: Grouped
    found: Description

    def each(self) -> Iterator[tuple[str, Findings]]:
        yield "table_one", table_one(self.mapper, self.found)
        yield "descriptives", self._descriptives()
        if len(self.found.compared) > 1:
            yield "balance", self._balance()
        if not self.mapper.repeats:
            yield "weights", self._weights()

    def _descriptives(self) -> Findings:
        groups, variables = self.found.groups, self.found.variables
        terms = [within(term, group) for group in groups for variable in variables for term in variable.terms]
        by_variable = [self._fields(variable) for variable in variables]
        columns = {field: np.hstack([own[field] for own in by_variable]).ravel() for field in by_variable[0]}
        return Findings(columns={"term": terms, **columns}, heading="Descriptives", shown=())

    def _fields(self, variable: Variable) -> dict[str, Floats]:
        """Each is groups by terms."""
        own = {"n": variable.counts.n, "missing": self.found.missing(variable)[:, None]}
        if variable.quartiles is None:
            own["share"] = variable.mean
        else:
            own |= {"mean": variable.mean, "sd": np.sqrt(variable.variance)}
            own |= zip(("q1", "median", "q3"), np.hsplit(variable.quartiles, 3), strict=True)
        fields = _FIELDS if variable.bounds is None else (*_FIELDS, *_BOUNDS)
        own = own if variable.bounds is None else self._bounded(own, variable, variable.bounds)
        return {field: np.broadcast_to(own.get(field, np.nan), variable.mean.shape) for field in fields}

    def _bounded(self, own: dict[str, Floats], variable: Variable, bounds: Bounds) -> dict[str, Floats]:
        """What a hidden cell makes unknown is left empty, and its bounds stand beside it."""
        missing = bounds.missing[..., None]
        ends = {"missing": missing, "n": self.found.rows.n - missing[::-1]}
        if bounds.quartiles is not None:
            ends |= zip(("q1", "median", "q3"), np.split(bounds.quartiles, 3, axis=-1), strict=True)
        elif bounds.counts is not None:
            ends["n"] = bounds.counts
        own = own | {field: np.where(np.ptp(ends[field], axis=0), np.nan, ends[field][0]) for field in ("n", "missing")}
        unknown = {"share": bounds.hidden, "mean": bounds.hidden_counts, "sd": bounds.hidden_counts}
        own |= {field: np.where(hidden, np.nan, own[field]) for field, hidden in unknown.items() if field in own}
        return own | {f"{field}_{end}": pair[k] for field, pair in ends.items() for k, end in enumerate(_ENDS)}

    def _balance(self) -> Findings:
        (first, *others), groups, variables = self.found.compared, self.found.groups, self.found.variables
        names = [groups[k] for k in others] if len(others) > 1 else [""]
        return Findings(
            columns={
                "term": [within(term, name) for name in names for variable in variables for term in variable.terms],
                "smd": np.concatenate([variable.difference(first, k) for k in others for variable in variables]),
            },
            heading="Balance",
            caption=f"{'Each group' if len(others) > 1 else groups[others[0]]} less {groups[first]}.",
            shown=(),
        )

    def _weights(self) -> Findings:
        found = self.found
        some = found.rows.n[:, 0] > 0
        columns: dict[str, Any] = {
            "term": [group or "all" for group in found.groups],
            "n": found.rows.n[:, 0],
            "effective": found.rows.effective,
            "sum": found.rows.weight[:, 0],
            "least": np.where(some, found.least_weight, np.nan),
            "mean": self._mean_weight,
            "greatest": np.where(some, found.greatest_weight, np.nan),
        }
        shown = [
            Shown("term", "weights", "text"),
            Shown("n", "rows", "count"),
            Shown("effective", "effective rows", "count"),
            *(Shown(field, field) for field in ("least", "mean", "greatest")),
        ]
        caption = "The effective rows, (Σw)²/Σw², are as many equal ones as would give as precise a mean."
        return Findings(columns=columns, heading="Weights", caption=caption, shown=shown)

    @property
    def _mean_weight(self) -> Floats:
        return ratio(self.found.rows.weight, self.found.rows.n)[:, 0]

    def warnings(self) -> Iterator[str]:
        found, rows = self.found, self.found.rows
        times = ratio(found.greatest_weight, self._mean_weight)
        extreme = [
            f"{found.greatest_weight[k]:,.6g}{f' for {found.groups[k]}' if k else ''} ({times[k]:,.0f} times the mean;"
            f" {rows.n[k, 0]:,.0f} rows, {rows.effective[k]:,.0f} effective)"
            for k in sorted(found.compared or [0], key=lambda k: -times[k])
            if times[k] > _EXTREME and rows.effective[k] < rows.n[k, 0] / 2
        ]
        if extreme:
            yield Caution(
                "extreme-weights",
                f"A few rows have extreme weights in {quoted(self.mapper.weights)}, up to {listed(extreme, 3)}."
                " Weighted answers rest on those rows; check them, or cap the weights with LEAST in derive.",
            )

    def notes(self) -> Iterator[str]:
        found, n = self.found, self.found.rows.n[:, 0]
        if self.mapper.by and (ungrouped := n[0] - n[1:].sum()) > 1e-12 * n[0]:
            yield f"In no group, and counted only overall: {counted(ungrouped, 'row')} without {self.mapper.by}."
        if long := [variable.name for variable in found.variables if len(variable.levels) > MOST_LEVELS]:
            yield f"Only the {MOST_LEVELS:,} commonest values of {listed(long)} are counted one by one."
