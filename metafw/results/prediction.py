"""A regression's predictions for new rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from metafw.contracts.mapper import Partition
from metafw.contracts.needs import Schema, Use
from metafw.contracts.source import Source
from metafw.data.frames import paths_in, table_of
from metafw.errors import InputError, OptionError, listed
from metafw.foundation.arrays import Floats, Indices, Mask
from metafw.numerics.basis import Basis
from metafw.numerics.linalg import root_of
from metafw.regression import Design, Regression
from metafw.regression.design import build_design
from metafw.regression.formula.computing import computed, uses_for
from metafw.regression.limit import Limit
from metafw.regression.placing import design_basis
from metafw.regression.specific.gaps import Filled
from metafw.regression.specific.stored import StoredTerms
from metafw.results.intervals import Interval
from metafw.results.new_rows import NewRows, read_rows
from metafw.results.partitioned import Homes
from metafw.results.ran import block_that_ran
from metafw.results.record import Record
from metafw.results.survival import Baseline, checked_times
from metafw.spec.loading import load_source, load_spec

# A prediction has reached its limit if a unit step further moves it by less than this.
_SETTLED = 1e-4


@attrs.frozen(eq=False)
class _Fit:
    """The terms that some rows are predicted from. No value could stand in along the rows of `unknown`."""

    names: Sequence[str]
    basis: Basis
    limit: Limit
    unknown: Floats | Mask
    interval: Interval | None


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
        source = {key: result.spec["source"].get(key) for key in ("harmonise", "derive")}
        # Some options are refused under the mapper's default reducer.
        reducer = "exact" if result.spec["reducer"]["kind"] == "exact" else None
        analysis = load_spec({"source": source, "mapper": block_that_ran(result, "mapper"), "reducer": reducer})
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
        if self.interval and self._own and self._own.errors is None:
            raise InputError("with so many specific terms a result keeps no covariances; leave the interval out")
        names = [name for name, unknown in zip(self.result.names, self._unknown, strict=True) if unknown]
        layout = self.mapper.layout(self.schema)
        shared = np.isin(self.result.names, [layout.terms[k] for k in layout.unpenalised])
        if self._unknown[shared].any() or self._unknown.all() or (names and self.times is not None):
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
        schema = Schema.from_json(self.result.model["schema"])
        return attrs.evolve(schema, levels={**schema.levels, **self._homes.levels}) if self._homes else schema

    @cached_property
    def _own(self) -> StoredTerms | None:
        return StoredTerms.of(self.result.model["specific"]) if "specific" in self.result.model else None

    @cached_property
    def _homes(self) -> Homes | None:
        return Homes(self.result.partitions.names, self._own.by) if self._own else None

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
        spare = self.mapper.columns_to_spare(self.schema.predictors)
        columns = (attrs.evolve(use, spare=use.column in spare) for use in columns)
        homes = self._homes.uses if self._homes else ()
        return list(dict.fromkeys([*columns, *self._strata, *self.mapper.shift_uses(), *homes]))

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the predictions' columns, if there are several."""
        return self.mapper.outcomes(self.schema) if self.times is None else tuple(f"{t:.15g}" for t in self.times)

    def predict(self, rows: NewRows) -> Floats:
        """NaN where a value is missing, the formula is undefined, or the row needs a term that has no estimate."""
        reporting = Basis(*(np.array(self.result.model[key]) for key in ("centre", "scale")))
        if not (self._own and self._homes):
            unknown = np.equal.outer(np.flatnonzero(self._unknown), range(len(self._unknown)))
            fit = _Fit(self.result.names, reporting, self._limit, unknown, self.interval)
            return self._predicted(fit, rows, rows.incomplete)
        one = self._in_partition(self._own, 0, _taken(rows, np.zeros(0, np.int64)))
        predicted = np.full((rows.rows, *one.shape[1:]), np.nan)
        for k, chosen in self._homes.of(rows):
            predicted[chosen] = self._in_partition(self._own, k, _taken(rows, chosen))
        return predicted

    def _in_partition(self, own: StoredTerms, k: int, rows: NewRows) -> Floats:
        """A column that the partition lacked may be missing here too."""
        interval = self.interval
        if interval:
            covariance = own.covariance(k)
            interval = attrs.evolve(interval, directions=root_of(covariance) + 0 * covariance.sum())
        fit = _Fit(own.terms, own.basis, own.limit(k), np.zeros((0, len(own.terms))), interval)
        lacking = self.mapper.columns_behind(own.lacking(k), self.schema)
        gaps = [rows.gaps(use) for use in self.uses if use.spare and use.column not in lacking]
        return self._predicted(fit, Filled(rows, lacking, 1.0), np.any([rows.incomplete, *gaps], axis=0))

    def _predicted(self, fit: _Fit, rows: Partition, incomplete: Mask) -> Floats:
        terms, values = self.mapper.terms(self.schema), computed(self.mapper.parsed, rows)
        basis, estimate = design_basis(fit.basis, terms, fit.names), fit.limit.estimate
        with np.errstate(all="ignore"):
            design, _ = build_design(terms, values, basis=basis)
            offset = values.numbers(self.mapper.offset_column) if self.mapper.offset_column else np.zeros(rows.rows)
            offset = offset + self.mapper.shifts(rows, self.result.model)
            undefined = ~np.isfinite(design.predict(np.ones(design.size)) + offset)
            if self._baseline and self.times is not None:
                strata = [(rows.codes(use.name), self.schema.levels[use.name]) for use in self._strata]
                predicted = self._baseline.survival(self.times, design.predict(estimate) + offset, strata)
            elif fit.interval:
                predicted = fit.interval.around(self.mapper, design, estimate, offset, self.scale)
            else:
                predicted = self.mapper.predicted(design, estimate, offset, self.scale)
            self._clear_unsettled(fit, predicted, design, offset)
        predicted[incomplete | undefined] = np.nan
        return predicted

    def _clear_unsettled(self, fit: _Fit, predicted: Floats, design: Design, offset: Floats) -> None:
        """A separated row keeps a probability that has reached 0 or 1, but has no link and no interval."""

        def moving(scale: str, directions: Floats | Mask, tolerance: float) -> Mask:
            found = np.zeros(design.rows, bool)
            here = self.mapper.predicted(design, fit.limit.estimate, offset, scale) if len(directions) else 0.0
            for direction in directions:
                change = self.mapper.predicted(design, fit.limit.estimate + direction, offset, scale) - here
                settled = np.abs(change) <= tolerance * np.maximum(np.abs(here), 1.0)
                found |= ~settled.reshape(design.rows, -1 if design.rows else 0).all(axis=1)
            return found

        predicted[moving("link", fit.unknown, 0.0)] = np.nan
        predicted[moving(self.scale, fit.limit.receding, _SETTLED)] = np.nan
        if self.interval:
            predicted[moving("link", fit.limit.receding, _SETTLED), ..., 1:] = np.nan


def _taken(rows: NewRows, chosen: Indices) -> NewRows:
    columns = {name: values[chosen] for name, values in rows.columns.items()}
    return attrs.evolve(rows, columns=columns, incomplete=rows.incomplete[chosen])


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
