"""The likelihood-ratio test between two results, or the reason why there is none."""

import math
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import attrs

from metafw.contracts.needs import Schema
from metafw.errors import InputError, listed, quoted
from metafw.numerics import distributions
from metafw.regression import Regression
from metafw.regression.options import RegressionOptions
from metafw.results.quantities import Meanings, Quantity
from metafw.results.ran import block_that_ran
from metafw.results.record import Record, sites_of
from metafw.results.spans import Span
from metafw.spec.loading import load_spec

_SHARED_OPTIONS = attrs.fields_dict(RegressionOptions)
_IS_GIVEN = re.compile(r"""(?:\w+|"[^"]*") +is +not +null""", re.IGNORECASE)


@attrs.frozen
class RatioTest:
    statistic: float
    df: int
    p_value: float


def regression_of(result: Record) -> Regression[Any] | None:
    """None unless it is a regression whose plugin is at hand."""
    try:
        # The block has the defaults that its own run chose. Random partitions would choose others in their place.
        mapper = load_spec({"mapper": block_that_ran(result, "mapper"), "partitioner": "files"}).mapper
    except InputError:
        return None
    return mapper if isinstance(mapper, Regression) else None


@attrs.frozen(eq=False, slots=False)
class _Fit:
    """A result, read for what its model means."""

    result: Record

    @cached_property
    def meanings(self) -> Meanings:
        source = self.result.spec["source"]
        # A predicted column is known by its model's name, written as a text in SQL.
        predicted = {name: "'" + own.replace("'", "''") + "'" for name, own in (source.get("predict") or {}).items()}
        return Meanings({**predicted, **(source.get("derive") or {})})

    @cached_property
    def span(self) -> Span | None:
        if (mapper := regression_of(self.result)) is None:
            return None
        return Span(mapper, Schema.from_json(self.result.model["schema"]), self.meanings)

    @cached_property
    def condition(self) -> Quantity | None:
        """That a value is not missing is a condition of every model that uses it."""
        where = (self.result.spec["source"].get("where") or "").strip()
        clauses = re.split(r"\s+and\s+", where, flags=re.IGNORECASE)
        where = " and ".join(clause for clause in clauses if not _IS_GIVEN.fullmatch(clause))
        try:
            return self.meanings.of_sql(where) if where else None
        except InputError:
            return Quantity.of(where)

    @cached_property
    def weights(self) -> tuple[Quantity, str] | None:
        if self.span is None or not (column := self.span.mapper.weights_column):
            return None
        return self.span.quantity(column), self.span.mapper.weighting or "frequency"

    @cached_property
    def means(self) -> Mapping[Any, tuple[str, float]]:
        """By what is averaged, a term's name and its mean. Zero stands for a term that was not centred."""
        if (span := self.span) is None:
            return {}
        means = dict(zip(self.result.names, self.result.model.get("means", ()), strict=False))
        blocks = (block for block in span.mapper.terms(span.schema).blocks if means.get(block.names[0]))
        return {
            (self.weights, *sorted(map(span.quantity, own.numeric))): (own.names[0], means[own.names[0]])
            for own in blocks
            if own.numeric
        }

    @property
    def model(self) -> dict[str, Any]:
        """All but the columns, however the spec gave it."""
        assert self.span is not None
        mapper, partitions, options = self.span.mapper, self.result.partitions, self.result.spec["mapper"]
        compared = {field.name for field in attrs.fields(type(mapper)) if field.metadata.get("compared", True)}
        key, together = mapper.together
        names = tuple(sites_of(self.result) or partitions.names)
        stratified = mapper.stratified_by_partition and len(names) > 1
        return {
            **{
                name: own or None
                for name, own in options.items()
                if name not in _SHARED_OPTIONS and name in {"kind", *compared}
            },
            key: together and self.span.quantity(together),
            "partitions": (names, partitions.n.tolist()) if stratified else None,
        }

    @cached_property
    def data(self) -> dict[str, Any]:
        """By option, the columns that the likelihood is of."""
        assert self.span is not None
        mapper, columns = self.span.mapper, dict[str, set[Any]]()
        for use in mapper.own_uses():
            if use.column != mapper.offset_column and use not in mapper.shift_uses():
                option = "response" if use.option == "formula" else use.option
                levels = self.span.schema.levels.get(use.name) if option == "response" else None
                # 0 and 1 are the same response as a number and as a category.
                meaning = self.span.quantity(use.column), None if levels == ("0", "1") else levels
                columns.setdefault(option, set()).add(meaning)
        return {**columns, "weights": self.weights}

    @property
    def specific(self) -> set[str]:
        """The terms that each partition has to itself."""
        stored = self.result.model.get("specific")
        return {stored["terms"][k] for k in stored["positions"]} if stored else set()

    @property
    def partitions(self) -> tuple[list[str], list[float]]:
        return list(self.result.partitions.names), self.result.partitions.n.tolist()

    @property
    def parameters(self) -> int:
        return round(self.result.fit["aic"] / 2 + self.result.fit["log_likelihood"])

    @property
    def null(self) -> list[float]:
        """What the response alone decides. Bins make the null models differ by themselves."""
        binned, fit = "time_bins" in self.result.details, self.result.fit
        null = math.nan if binned else fit.get("null_log_likelihood", math.nan)
        return [null, self.result.model.get("response_deviance") or math.nan]


def ratio_test(a: Record, b: Record) -> RatioTest | str:
    """Either may be the larger model."""
    fits = _Fit(a), _Fit(b)
    if reason := _rows_differ(*fits) or next(_objections(*fits), None):
        return reason
    small, large = sorted(fits, key=lambda fit: fit.parameters)
    assert small.span is not None
    assert large.span is not None
    if missing := large.span.lacks(small.span, small.result.details.get("collinear", ())):
        return f"the models are not nested: the larger cannot form {listed(missing, 3)}, as the smaller defines it"
    if own := sorted(small.specific - large.specific):
        return f"the models are not nested: only the smaller has {listed(own, 3)} for each partition"
    df = large.parameters - small.parameters
    gain = large.result.fit["log_likelihood"] - small.result.fit["log_likelihood"]
    if not df:
        return "the models have the same terms"
    if gain < -1e-3:
        return "the larger model fits worse, so their rows or their terms' meanings differ"
    return RatioTest(max(2 * gain, 0.0), df, float(distributions.chi2_tail(max(2 * gain, 0.0), df)))


def incomparable(a: Record, b: Record) -> bool:
    """Whether their likelihoods are of other data, so that not even AIC and BIC compare."""
    ours, theirs = _Fit(a), _Fit(b)
    if _rows_differ(ours, theirs):
        return True
    return bool(ours.span and theirs.span) and ours.data != theirs.data


def _rows_differ(a: _Fit, b: _Fit) -> str | None:
    """Equal counts can be chance, so the sums that both results hold are compared too."""
    if a.result.rows.used != b.result.rows.used:
        remedy = "give both one source.where that keeps only the rows with every predictor"
        return f"the rows differ ({a.result.rows.used:,} and {b.result.rows.used:,} used); {remedy}"
    shared = [(name, mean, b.means[key][1]) for key, (name, mean) in a.means.items() if key in b.means]
    if moved := [name for name, ours, theirs in shared if not _same(ours, theirs)]:
        return f"the rows differ: {quoted(moved[0])} has another mean"
    if not shared and a.condition != b.condition:
        return "the rows differ, or may: they were chosen by different conditions"
    return None


def _objections(a: _Fit, b: _Fit) -> Iterator[str]:
    for fit in (a, b):
        result, mapper = fit.result, fit.result.spec["mapper"]
        if "aic" not in result.fit:
            yield f"this {mapper['kind']} fit by {result.spec['reducer']['kind']} has no likelihood"
        if not result.converged:
            yield "a fit did not converge"
        if mapper.get("variance") == "robust":
            yield "it would not hold under a robust variance; use a joint Wald test of the added terms"
        for field in attrs.fields(type(fit.span.mapper)) if fit.span else ():
            if isinstance(reason := field.metadata.get("compared"), str) and mapper.get(field.name):
                yield reason
        if fit.span is None:
            yield f"{mapper['kind']} is not a regression that is installed here"
    if a.specific and b.specific and a.partitions != b.partitions:
        yield "their specific terms are of other partitions"
    if keys := _differences(a, b):
        yield f"the models differ in {listed(keys)}, not only in their terms"
    if _null_model(a) == _null_model(b) and not all(map(_same, a.null, b.null)):
        yield "the rows differ: their null models have other likelihoods"


def _differences(a: _Fit, b: _Fit) -> list[str]:
    """A result of an earlier version lacks the later options, which it had at their defaults."""
    ours, theirs = a.model, b.model
    options = [key for key in ours if key in theirs and ours[key] != theirs[key]]
    return [*options, *(key for key in a.data | b.data if a.data.get(key) != b.data.get(key))]


def _null_model(fit: _Fit) -> tuple[bool, Quantity]:
    assert fit.span is not None
    return fit.span.mapper.has_intercept or fit.span.mapper.has_free_shift, fit.span.offset


def _same(a: float, b: float) -> bool:
    return math.isnan(a + b) or math.isclose(a, b, rel_tol=1e-8, abs_tol=1e-12)
