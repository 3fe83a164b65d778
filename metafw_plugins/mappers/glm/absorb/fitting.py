"""The way of fitting a `glm` with `absorb`."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from metafw import (
    Adapts,
    Caution,
    Estimate,
    Evaluation,
    Fits,
    Floats,
    OptionError,
    Partition,
    Remarks,
    Request,
    Rounds,
    Setting,
    Sums,
    ask,
)
from metafw.errors import counted, listed, quoted
from metafw.regression import EFFECTIVE, Sample, not_converged, pooled_newton, reported_shift, theta_reached
from metafw_plugins.mappers.glm.absorb import questions
from metafw_plugins.mappers.glm.absorb.rows import Factor, Point, SweptRows, Table
from metafw_plugins.mappers.glm.absorb.solver import MOST_ITERATIONS, Counts, Profile, first_point, without_absorbed
from metafw_plugins.mappers.glm.deviance import Response
from metafw_plugins.mappers.glm.fitting import Fitting, Model

MOST_STORED_LEVELS = 250_000
# Past this share of the rows spent on levels, a 95% interval from the plain sandwich misses one time in fourteen.
_MOST_SPENT = 0.15


def stored_shifts(columns: Sequence[str], rows: Partition, model: Mapping[str, Any]) -> Floats:
    """NaN for a level that the fit did not see, or dropped."""
    total = np.zeros(rows.rows)
    if columns and "absorbed" not in model:
        cause = f"a result keeps them only for up to {MOST_STORED_LEVELS:,} levels, and never from sites"
        raise OptionError("absorb", f"the absorbed effects are not stored; {cause}")
    for name in columns:
        keys, stored = rows.keys(name), np.asarray(model["absorbed"][name]["keys"], np.uint64)
        found = np.minimum(np.searchsorted(stored, keys), len(stored) - 1)
        total += np.where(stored[found] == keys, np.asarray(model["absorbed"][name]["effects"], float)[found], np.nan)
    return total


@attrs.frozen
class Absorbed(Fitting):
    columns: Sequence[str]

    adds_up = is_newton = False

    def adapted(self, setting: Setting) -> Adapts:
        if wanted := [name for name in self.columns if name.casefold() in map(str.casefold, self.model.effects)]:
            return self._with_dummies(wanted[0]).adapted(setting)
        if not setting.pools:
            raise OptionError(
                "absorb", f"levels may span partitions, which {setting.reducer} cannot allow for; use exact"
            )
        if setting.masked:
            remedy = "list the column under categorical and predictors instead"
            raise OptionError("absorb", f"under masks no one can tell whether a level spans sites; {remedy}")
        if setting.at_sites and len(self.columns) > 1:
            remedy = "absorb one whose levels each lie within a site, and list the others under categorical"
            raise OptionError("absorb", f"several factors would send their levels' ids, which no site may; {remedy}")
        return self.model

    def _with_dummies(self, column: str) -> Model:
        """The same model with terms for this factor, since the error of its effect needs those of its levels."""
        absorb = tuple(name for name in self.columns if name != column)
        # Without another absorbed factor, an intercept takes its place.
        options: dict[str, Any] = {"absorb": absorb, "intercept": None}
        if self.model.formula:
            dummies = f"{self.model.formula} + factor(`{column}`)"
            return self.model.replacing(**options, formula=dummies, exclude=(*self.model.exclude, column))
        parts = [part.strip().casefold() for name in self.model.predictors or () for part in name.split(":")]
        if column.casefold() in parts and column not in self.model.categorical:
            remedy = "list it under categorical and predictors instead, or use a formula"
            raise OptionError(
                "effects", f"{quoted(column)} is absorbed, and its effect needs its levels' terms; {remedy}"
            )
        predictors = self.model.predictors and tuple(dict.fromkeys([*self.model.predictors, column]))
        categorical = tuple(dict.fromkeys([*self.model.categorical, column]))
        return self.model.replacing(**options, predictors=predictors, categorical=categorical)

    def arrange(self, partition: Partition) -> tuple[Factor, ...]:
        return tuple(Factor.of(partition.keys(name)) for name in self.columns)

    def notes_on(self, sample: Sample[Any]) -> Sums:
        return {}

    def start(self, sample: Sample[Any]) -> Floats:
        return np.zeros(sample.design.size)

    def fits_alone(self, sample: Sample[Any]) -> bool:
        """Solving for several factors in each partition too would double the time, and serve only I²."""
        return len(self.columns) < 2

    def head_start(self, sample: Sample[Any], start: Floats) -> None:
        return None

    @np.errstate(all="ignore")
    def equations(self, sample: Sample[Any], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        """With the first factor profiled out within the partition."""
        at = self._own_rows(sample, theta).evaluation(np.zeros((0, len(theta))), variability=variability)
        return self._spent(without_absorbed(at), len(sample.extra[0].keys))

    def row_factors(self, sample: Sample[Any], theta: Floats, request: Request) -> tuple[list[Floats], list[Floats]]:
        return self._own_rows(sample, theta).factors

    def _own_rows(self, sample: Sample[Any], theta: Floats) -> SweptRows:
        point = Point(table=Table(nested=0), basis=sample.basis, theta=theta, effects=np.zeros(0))
        return SweptRows(sample, point, self.model.response_family.counts)

    def _spent(self, at: Evaluation, spent: float) -> Evaluation:
        """The solver takes its dispersion from n, so that leaves out what the levels have used up."""
        dispersed = self.model.response_family.dispersed or self.model.is_quasi
        sums = {name: own for name, own in at.sums.items() if name != "misfit" or not (self.model.robust or dispersed)}
        return attrs.evolve(at, n=max(at.n - spent, 1e-9), pearson=at.pearson if dispersed else None, sums=sums)

    def solve(self, fits: Fits, tolerance: float, rounds: int) -> Rounds[Estimate]:
        poisson, size = self.model.response_family.counts, len(fits.layout.terms)
        cluster = None if fits.spanning else self.model.together[1]
        known = self.columns.index(cluster) if cluster in self.columns else 0 if fits.at_sites else None
        point = yield from first_point(fits.basis, len(self.columns), known, poisson=poisson)
        by_key = self.model.small_sample and (fits.spanning or len(self.model.cluster_columns) > 1)
        within = (yield from ask(questions.FindHomes())).within if by_key else None
        counts = yield from Counts.at(point, fits.sizes.sum(), within)
        projections = np.zeros((point.table.size, size))
        profile = Profile(point=point, poisson=poisson, projections=projections, references=fits.layout.references)

        def evaluate(request: Request) -> Rounds[Evaluation]:
            return self._spent((yield from profile.evaluate(request)), counts.rank + counts.dropped_rows)

        floor = self.model.least_dispersion
        estimate = yield from pooled_newton(
            fits, tolerance=tolerance, rounds=rounds, capped=poisson, floor=floor, evaluate=evaluate
        )
        assert estimate.final is not None
        final = attrs.evolve(estimate.final, n=estimate.final.n + counts.rank)
        if self.model.robust and counts.dropped_rows:
            final = attrs.evolve(
                final, sums={**final.sums, **(yield from ask(questions.WeighUnits(profile.point))).sums}
            )
        estimate = attrs.evolve(estimate, final=final)
        if not profile.solved:
            problem = not_converged("the absorbed factors are too weakly linked; absorb fewer.", MOST_ITERATIONS)
            estimate = attrs.evolve(estimate, converged=False).adding(warnings=[problem])
        if not fits.at_sites and counts.levels <= MOST_STORED_LEVELS:
            absorbed = yield from self._effects(fits, estimate, profile)
            estimate = attrs.evolve(estimate, model={**estimate.model, "absorbed": absorbed})
        return estimate.adding(absorbed=attrs.asdict(counts))

    def _effects(self, fits: Fits, estimate: Estimate, profile: Profile) -> Rounds[dict[str, Any]]:
        """Each factor's keys and effects, beside the terms as they are reported."""
        profile.move(theta_reached(fits, estimate))
        point, table = profile.point, profile.point.table
        spans = zip(table.crossed, table.keys, itertools.pairwise(table.starts), strict=True)
        found = {k: (keys, point.effects[first:stop]) for k, keys, (first, stop) in spans}
        if table.nested is not None:
            nested = yield from ask(questions.NestedEffects(point))
            found[table.nested] = nested.keys, nested.values[:, 0]
        shift = reported_shift(fits, point.theta)
        return {
            name: {"keys": found[k][0], "effects": found[k][1] - shift * (k == 0)}
            for k, name in enumerate(self.columns)
        }

    def measures(
        self, fits: Fits, estimate: Estimate, at: Evaluation, response: Response
    ) -> Rounds[Mapping[str, float]]:
        fit = yield from super().measures(fits, estimate, at, response)
        dropped = estimate.details["absorbed"]["dropped_rows"]
        # The null model would have the rows that this one dropped.
        return {name: value for name, value in fit.items() if not (dropped and name.startswith("null_"))}

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        counts = Counts(**estimate.details["absorbed"])
        notes = [f"{counted(counts.levels, 'level')} of {listed(self.columns)} are absorbed, on {counts.rank:,} df."]
        if counts.dropped_levels:
            dropped = f"{counted(counts.dropped_levels, 'level')}, with {counted(counts.dropped_rows, 'row')}"
            notes.append(f"Levels with only zeros drop out of the fit: {dropped}.")
        redundant = set(estimate.details.get("redundant", ()))
        if collinear := [term for term in estimate.details.get("collinear", ()) if term not in redundant]:
            notes.append(f"Beside the absorbed factors, nothing is left of {listed(collinear)}.")
        units = (estimate.final and estimate.final.units) or 0.0
        return Remarks(warnings=list(self._doubts(fits, counts, units)), notes=notes)

    def _doubts(self, fits: Fits, counts: Counts, units: float) -> Iterator[str]:
        if fits.at_sites and self.model.cluster != self.columns[0]:
            yield Caution(
                "absorbed-by-site",
                f"Ids do not leave a site, so each site has its own effects for {quoted(self.columns[0])}. If levels"
                " do lie within sites, name that column as the cluster too; if not, list it under categorical instead.",
            )
        if self.model.robust and self._spends_units(fits, counts, units):
            other = "" if self.model.cluster or self.model.weighting else ", or set small_sample"
            yield Caution(
                "uncorrected-sandwich",
                "The absorbed levels have few rows or clusters each, so the robust standard errors are too small. Name"
                f" an absorbed column as the cluster{other}.",
            )

    def _spends_units(self, fits: Fits, counts: Counts, units: float) -> bool:
        """Levels that lie within the clusters cost those nothing, and then there are at least as many of them."""
        if self.model.cluster:
            return (
                set(self.model.cluster_columns).isdisjoint(self.columns) and _MOST_SPENT * units < counts.rank < units
            )
        if self.model.weighting == "sampling":
            units = min(units, sum(summary.notes[EFFECTIVE][0] for summary in fits.summaries))
            return counts.rank > _MOST_SPENT * units
        return not self.model.small_sample and counts.rank > _MOST_SPENT * units
