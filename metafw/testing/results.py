"""Whether two runs gave the same answer."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from metafw.results.result import Result


def assert_same_findings(whole: Result, other: Result, how: str, limit: float) -> None:
    """Terms and effects, within `limit` standard errors; measures of fit and tables, within that share."""
    ours, theirs = dict(_numbers(whole)), dict(_numbers(other))
    for name, (value, unit) in ours.items():
        found = theirs.get(name, (np.nan, 0.0))[0]
        if not (abs(found - value) <= limit * np.nan_to_num(unit) or np.array_equal(value, found, equal_nan=True)):
            raise AssertionError(f"{name} is {value:.6g}, but {found:.6g} {how}")


def _numbers(result: Result) -> Iterator[tuple[str, tuple[float, float]]]:
    """By a phrase, each number and the unit in which a gap from it is measured."""
    terms: list[Mapping[str, Any]] = [
        {"term": term.term, "estimate": term.estimate, "std_error": term.std_error} for term in result.terms
    ]
    for noun, rows in (("term", terms), ("effect", result.effects)):
        for row in rows:
            estimate, error = np.array([row["estimate"], row["std_error"]], float)
            unit = error if error > 0 else abs(estimate)
            yield f"the {noun} {row['term']}", (estimate, unit)
            yield f"the standard error of the {noun} {row['term']}", (error, unit)
    yield from ((f"the fit's {name}", (value, max(abs(value), 1e-3))) for name, value in result.fit.items())
    for name, table in result.tables.items():
        for field, values in table.columns.items():
            if isinstance(values, np.ndarray):
                floor = 1e-3 * np.abs(values[np.isfinite(values)]).max(initial=1e-6)
                for term, value in zip(table.columns["term"], values, strict=True):
                    yield f"the {field} of {term} in the table {name}", (value, max(abs(value), floor))
