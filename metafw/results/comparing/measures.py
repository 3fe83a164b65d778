"""The rows under the terms: what each model was fitted to, and how well it fits."""

import math
from collections.abc import Iterator, Sequence

import attrs

from metafw.results.comparing.cells import p_value
from metafw.results.nesting import RatioTest, regression_of
from metafw.results.record import Record, sites_of

_FIT = {
    "log_likelihood": ("log-likelihood", 2),
    "aic": ("AIC", 2),
    "bic": ("BIC", 2),
    "r_squared": ("R²", 4),
    "adjusted_r_squared": ("adjusted R²", 4),
}
OF_DESIGN = (
    "model",
    "rows",
    "events",
    "clusters",
    "absorbed",
    "specific",
    "strata",
    "weights",
    "standardized",
    "variance",
)
KEYS = ("response", *OF_DESIGN, *_FIT, "test")


@attrs.frozen
class Measure:
    """`key` is what chooses the row. A row of words has no `values`."""

    key: str
    name: str
    cells: Sequence[str]
    values: Sequence[float] | None = None

    @classmethod
    def of(cls, key: str, name: str, values: Sequence[float | None], decimals: int = 0) -> "Measure":
        numbers = [math.nan if value is None else value for value in values]
        return cls(key, name, ["" if math.isnan(value) else f"{value:,.{decimals}f}" for value in numbers], numbers)


def measures_of(results: Sequence[Record], tests: Sequence[RatioTest | str]) -> list[Measure]:
    fit = (Measure.of(key, name, [own.fit.get(key) for own in results], k) for key, (name, k) in _FIT.items())
    return [row for row in (*_sample(results), *_design(results), *fit, *_tests(tests)) if any(row.cells)]


def response_of(result: Record) -> str:
    """As a formula would have it, however the spec gave it."""
    options = result.spec["mapper"]
    if options.get("formula"):
        return " ".join(options["formula"].partition("~")[0].split())
    times = [options[key] for key in ("entry", "time", "event") if options.get(key)]
    return str(options.get("response") or (f"Surv({', '.join(times)})" if times else ""))


def model_of(result: Record) -> str:
    """The options that decide what a coefficient means."""
    options = result.spec["mapper"]
    given = (options[key] for key in ("kind", "family", "link", "tau") if options.get(key))
    return ", ".join(str(one) for own in given for one in (own if isinstance(own, list | tuple) else [own]))


def _sample(results: Sequence[Record]) -> Iterator[Measure]:
    yield Measure("response", "response", [response_of(own) for own in results])
    if len(set(models := [model_of(own) for own in results])) > 1:
        yield Measure("model", "model", models)
    rows, repeated = [own.rows.used for own in results], [_repeated_rows(own) for own in results]
    yield Measure.of("rows", "rows", rows)
    yield Measure.of("rows", "rows, as the weights count them", repeated)
    yield Measure.of("events", "events", [own.fit.get("events") for own in results])
    clusters = [own.details.get("clusters", {}) for own in results]
    for column in dict.fromkeys(name for own in clusters for name in own):
        yield Measure.of("clusters", f"clusters of {column}", [own.get(column) for own in clusters])


def _repeated_rows(result: Record) -> float | None:
    mapper = regression_of(result)
    return float(result.partitions.n.sum()) if mapper and mapper.weights and mapper.weights_repeat else None


def _design(results: Sequence[Record]) -> Iterator[Measure]:
    mappers, options = [regression_of(own) for own in results], [own.spec["mapper"] for own in results]
    absorbed = [[use.column for use in mapper.shift_uses()] if mapper else [] for mapper in mappers]
    yield from _yes_or_no("absorbed", "absorbed", absorbed)
    yield from _yes_or_no("specific", "by partition", [mapper.specific if mapper else [] for mapper in mappers])
    yield Measure("strata", "strata", [", ".join(_strata(own)) for own in results])
    yield Measure("weights", "weights", [own.get("weights") or "" for own in options])
    if any(standardized := [own.get("standardize") for own in options]):
        yield Measure("standardized", "per standard deviation", ["yes" if own else "no" for own in standardized])
    variances = [_variance(own) for own in results]
    if set(variances) - {"model", ""}:
        yield Measure("variance", "standard errors", variances)


def _yes_or_no(key: str, ending: str, names: Sequence[Sequence[str]]) -> Iterator[Measure]:
    """A row for each name that any result has."""
    for name in dict.fromkeys(name for own in names for name in own):
        yield Measure(key, f"{name} {ending}", ["yes" if name in own else "no" for own in names])


def _strata(result: Record) -> Iterator[str]:
    if mapper := regression_of(result):
        yield from (use.column for use in mapper.own_uses() if use.option == "strata")
        yield from [f"{result.part}s"] * (
            mapper.stratified_by_partition and len(sites_of(result) or result.partitions) > 1
        )


def _variance(result: Record) -> str:
    options = result.spec["mapper"]
    return "clustered" if options.get("cluster") else options.get("variance") or ""


def _tests(tests: Sequence[RatioTest | str]) -> Iterator[Measure]:
    def field(name: str) -> list[float]:
        return [math.nan, *(getattr(test, name, math.nan) for test in tests)]

    yield Measure.of("test", "LR χ²", field("statistic"), 2)
    yield Measure.of("test", "LR df", field("df"))
    yield Measure("test", "LR p", [p_value(value) for value in field("p_value")], field("p_value"))
