"""A regression's predictions for new rows."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from metafw.contracts.needs import Schema, Use
from metafw.contracts.source import Source
from metafw.data.frames import paths_in, table_of
from metafw.errors import InputError, OptionError, listed
from metafw.foundation.arrays import Floats, Mask
from metafw.numerics.basis import Basis
from metafw.regression import Design, Regression
from metafw.regression.design import build_design
from metafw.regression.formula.computing import computed, uses_for
from metafw.regression.limit import Limit
from metafw.regression.placing import design_basis
from metafw.results.intervals import Interval
from metafw.results.new_rows import NewRows, read_rows
from metafw.results.ran import block_that_ran
from metafw.results.record import Record
from metafw.results.survival import Baseline, checked_times
from metafw.spec.loading import load_source, load_spec

# A prediction has reached its limit if a unit step further moves it by less than this.
_SETTLED = 1e-4


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Predictor:
    """`source` has the result's derived columns. With `times` it gives survival probabilities."""

    result: Record
    mapper: Regression[Any]
    source: Source
    scale: str
    times: Floats | None
    interval: Interval | None

    @classmethod
    def of(cls, result: Record, scale: str, times: Any, interval: str | None) -> Predictor:
        source = {"derive": result.spec["source"]["derive"]}
        analysis = load_spec({"source": source, "mapper": block_that_ran(result, "mapper")})
        if not isinstance(mapper := analysis.mapper, Regression):
            raise InputError(f"only a regression predicts, and {mapper.kind} is not one")
        if scale not in ("response", "link"):
            raise InputError(f'the scale is "response" or "link", not {scale!r}')
        if times is not None and (interval or scale == "link"):
            raise InputError("survival probabilities have no interval and no other scale; leave that out, or the times")
        if interval and any(mapper.shift_uses()):
            raise InputError("the errors of absorbed effects are not known, so there is no interval; leave it out")
        predictor = cls(
            result=result,
            mapper=mapper,
            source=analysis.source,
            scale=scale,
            times=None if times is None else checked_times(times),
            interval=Interval.of(result, interval) if interval else None,
        )
        predictor._require_estimates()
        return predictor

    def _require_estimates(self) -> None:
        """Every row needs the intercept or thresholds. A baseline hazard is of no use without all its terms."""
        names = [name for name, unknown in zip(self.result.names, self._unknown, strict=True) if unknown]
        shared = self.mapper.layout(self.schema).unpenalised
        if self._unknown[list(shared)].any() or self._unknown.all() or (names and self.times is not None):
            problem = f"{listed(names)} are separated or not estimable; merge levels, or use the exact reducer"
            raise InputError(f"cannot predict: {problem}")

    @cached_property
    def _limit(self) -> Limit:
        return Limit.of(self.result.estimate, self.result.covariance, self.result.model)

    @cached_property
    def _unknown(self) -> Mask:
        """The empty terms for which no value could stand in."""
        known = np.isin(self.result.names, self.result.details.get("collinear", ())) | bool(self._limit.receding.size)
        return np.asarray(np.isnan(self.result.estimate) & ~known)

    @cached_property
    def schema(self) -> Schema:
        return Schema.from_json(self.result.model["schema"])

    @cached_property
    def _baseline(self) -> Baseline | None:
        return None if self.times is None else Baseline.of(self.result)

    @cached_property
    def _strata(self) -> list[Use]:
        names = self._baseline.strata if self._baseline else ()
        return [Use(name, "strata", "category", alias=f"strata({name})") for name in names]

    @cached_property
    def uses(self) -> list[Use]:
        names = [
            *(name for parts in self.schema.predictors for name in parts),
            *filter(None, [self.mapper.offset_column]),
        ]
        uses = (Use(name, "predictors", "category" if name in self.schema.levels else "number") for name in names)
        columns = (own for use in uses for own in uses_for(self.mapper.parsed, use))
        return list(dict.fromkeys([*columns, *self._strata, *self.mapper.shift_uses()]))

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the predictions' columns, if there are several."""
        return self.mapper.outcomes(self.schema) if self.times is None else tuple(f"{t:.15g}" for t in self.times)

    def predict(self, rows: NewRows) -> Floats:
        """NaN where a value is missing, the formula is undefined, or the row needs a term that has no estimate."""
        terms, values = self.mapper.terms(self.schema), computed(self.mapper.parsed, rows)
        reporting = Basis(*(np.array(self.result.model[key]) for key in ("centre", "scale")))
        basis, estimate = design_basis(reporting, terms, self.result.names), self._limit.estimate
        with np.errstate(all="ignore"):
            design, _ = build_design(terms, values, basis=basis)
            offset = values.numbers(self.mapper.offset_column) if self.mapper.offset_column else np.zeros(rows.rows)
            offset = offset + self.mapper.shifts(rows, self.result.model)
            undefined = ~np.isfinite(design.predict(np.ones(design.size)) + offset)
            if self._baseline and self.times is not None:
                strata = [(rows.codes(use.name), self.schema.levels[use.name]) for use in self._strata]
                predicted = self._baseline.survival(self.times, design.predict(estimate) + offset, strata)
            elif self.interval:
                predicted = self.interval.around(self.mapper, design, estimate, offset, self.scale)
            else:
                predicted = self.mapper.predicted(design, estimate, offset, self.scale)
            self._clear_unsettled(predicted, design, offset)
        predicted[rows.incomplete | undefined] = np.nan
        return predicted

    def _clear_unsettled(self, predicted: Floats, design: Design, offset: Floats) -> None:
        """A separated row keeps a probability that has reached 0 or 1, but has no link and no interval."""

        def moving(scale: str, directions: Floats, tolerance: float) -> Mask:
            found = np.zeros(design.rows, bool)
            here = self.mapper.predicted(design, self._limit.estimate, offset, scale) if len(directions) else 0.0
            for direction in directions:
                change = self.mapper.predicted(design, self._limit.estimate + direction, offset, scale) - here
                settled = np.abs(change) <= tolerance * np.maximum(np.abs(here), 1.0)
                found |= ~settled.reshape(design.rows, -1 if design.rows else 0).all(axis=1)
            return found

        receding = self._limit.receding
        predicted[moving("link", np.equal.outer(np.flatnonzero(self._unknown), range(len(self._unknown))), 0.0)] = (
            np.nan
        )
        predicted[moving(self.scale, receding, _SETTLED)] = np.nan
        if self.interval:
            predicted[moving("link", receding, _SETTLED), ..., 1:] = np.nan


def predict(result: Record, data: Any, scale: str, times: Any, interval: str | None) -> Floats:
    predictor, markers = Predictor.of(result, scale, times, interval), result.spec["source"].get("missing")
    try:
        if paths := paths_in(data):
            table = load_source({"path": paths, "missing": markers}, (), "predict").open(Path())
        else:
            table = table_of(data, markers)
        parts = [
            predictor.predict(rows) for rows, _ in read_rows(table, predictor.source, predictor.schema, predictor.uses)
        ]
    except OptionError as error:
        raise InputError(f"cannot predict: {error.problem}") from error
    return np.concatenate(parts)
