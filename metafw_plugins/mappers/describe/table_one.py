"""The description as a journal prints it: a column for each group, and text in the cells."""

import itertools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from metafw import Findings, Floats, Shown
from metafw_plugins.mappers.describe.pooled import Description, Variable
from metafw_plugins.mappers.summaries import Grouped

_MOST_LEVELS = 20

# A row's name, its cell in each column, and its standardised difference.
Row = tuple[str, list[str], float]


def table_one(mapper: Grouped, found: Description) -> Findings:
    rows = [row for variable in found.variables for row in _rows(found, _shortened(variable))]
    columns = {"term": [name for name, _, _ in rows]}
    shown = [Shown("term", "", "text")]
    for k, group in enumerate(found.groups):
        columns[group or "overall"] = [cells[k] for _, cells, _ in rows]
        heading = f"{group.replace('=', ' = ', 1) or 'overall'}\n(n = {found.rows.n[k, 0]:,.0f})"
        shown.append(Shown(group or "overall", heading, "text"))
    if len(found.compared) > 1:
        columns["smd"] = [_fixed(difference, 2) for _, _, difference in rows]
        shown.append(Shown("smd", "SMD", "text"))
    caption = " ".join(_caption(mapper, found))
    return Findings(
        columns=columns,
        heading="Table 1" + ", weighted" * (not mapper.repeats),
        headline="",
        caption=caption,
        shown=shown,
    )


def _caption(mapper: Grouped, found: Description) -> Iterator[str]:
    if any(variable.levels or variable.ones is not None for variable in found.variables):
        yield "Percentages are of the rows that have a value."
    if not mapper.repeats:
        yield f"Counts are of rows; all else is weighted by {mapper.weights}."
    if len(found.compared) == 2:
        yield "SMD: the standardised mean difference, the second group less the first."
    elif len(found.compared) > 2:
        yield "SMD: the largest standardised mean difference between two groups."


def _shortened(variable: Variable) -> Variable:
    """The rarer of many levels as one."""
    if len(variable.levels) <= _MOST_LEVELS + 4:
        return variable
    counts, kept = variable.counts, np.zeros(len(variable.levels), bool)
    kept[np.argsort(-counts.n[0] * (np.array(variable.levels) != "(other)"), kind="stable")[:_MOST_LEVELS]] = True

    def joined(by_level: Floats) -> Floats:
        return np.concatenate([by_level[..., kept], by_level[..., ~kept].sum(axis=-1, keepdims=True)], axis=-1)

    fewer = attrs.evolve(counts, n=joined(counts.n), weight=joined(counts.weight))
    shortened = Variable.of_category(variable.name, (*itertools.compress(variable.levels, kept), "(other)"), fewer)
    if (bounds := variable.bounds) and bounds.counts is not None:
        return attrs.evolve(shortened, bounds=attrs.evolve(bounds, counts=joined(bounds.counts)))
    return shortened


def _rows(found: Description, variable: Variable) -> Iterator[Row]:
    differences, bounds = _differences(variable, found.compared), variable.bounds
    counts = variable.counts.n if variable.ones is None else variable.ones[:, None]
    low, high = (counts, counts) if bounds is None or bounds.counts is None else bounds.counts
    if variable.ones is not None:
        yield f"{variable.name}[1]", list(map(_count, low[:, 0], high[:, 0], variable.mean[:, 0])), differences[0]
    elif variable.quartiles is None:
        # Of two levels, the first's difference only mirrors the second's.
        differences[: len(variable.levels) == 2] = np.nan
        for k, term in enumerate(variable.terms):
            yield term, list(map(_count, low[:, k], high[:, k], variable.mean[:, k])), differences[k]
    else:
        yield from _of_number(variable, variable.quartiles, differences[0])
    if (missing := np.array([found.missing(variable)] * 2) if bounds is None else bounds.missing).any():
        label = "(missing)" if "missing" in variable.levels else "missing"
        yield f"{variable.name}[{label}]", list(map(_range, *missing)), math.nan


def _of_number(variable: Variable, quartiles: Floats, difference: float) -> Iterator[Row]:
    means, deviations = variable.mean[:, 0], np.sqrt(variable.variance[:, 0])
    digits = _decimals(deviations[0], means[0])
    yield (
        f"{variable.name}[mean (SD)]",
        [_bracketed(digits, *own) for own in zip(means, deviations, strict=True)],
        difference,
    )
    whole = np.all(np.nan_to_num(quartiles) % 1 == 0)
    digits = 0 if whole else max(digits, _decimals(quartiles[0, 2] - quartiles[0, 0], quartiles[0, 1]))
    yield f"{variable.name}[median (Q1, Q3)]", [_bracketed(digits, *own[[1, 0, 2]]) for own in quartiles], math.nan


def _differences(variable: Variable, compared: list[int]) -> Floats:
    each = [variable.difference(*pair) for pair in itertools.combinations(compared, 2)]
    if len(each) == 1:
        return each[0]
    return np.asarray(np.fmax.reduce(np.abs([np.full(len(variable.terms), np.nan), *each])))


def _decimals(spread: float, centre: float) -> int:
    """Enough for two digits of the spread, or where there is none of the centre; and under 100, at least one."""
    size = spread if spread > 0 else abs(centre)
    return max(1 - math.floor(math.log10(size)), int(size < 100)) if size > 0 else 0


def _range(low: float, high: float) -> str:
    return f"{low:,.0f}" + f"–{high:,.0f}" * bool(low < high)


def _count(low: float, high: float, share: float) -> str:
    return f"{_range(low, high)} ({share:.1%})" if math.isfinite(share) else ""


def _bracketed(digits: int, centre: float, *others: float) -> str:
    inner = ", ".join(_fixed(value, digits) for value in others)
    return f"{_fixed(centre, digits)} ({inner})" if math.isfinite(others[0]) else _fixed(centre, digits)


def _fixed(value: float, digits: int) -> str:
    if not math.isfinite(value):
        return ""
    return f"{value:.3g}" if digits > 8 or abs(value) >= 1e15 else f"{round(value, digits) + 0.0:.{digits}f}"
