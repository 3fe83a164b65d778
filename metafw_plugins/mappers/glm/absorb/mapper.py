"""The part of `glm` for `absorb`."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

import metafw
from metafw import (
    Caution,
    Estimate,
    Evaluation,
    Fits,
    Floats,
    Indices,
    Layout,
    OptionError,
    Partition,
    Remarks,
    Rounds,
    Setting,
    Summary,
    Sums,
    Use,
    ask,
)
from metafw.errors import counted, listed, quoted
from metafw.regression import EFFECTIVE, Sample, not_converged, pooled_newton, reported_shift, theta_reached
from metafw_plugins.mappers.glm.absorb import questions
from metafw_plugins.mappers.glm.absorb.rows import Factor, Point, Rows, Table
from metafw_plugins.mappers.glm.absorb.solver import MOST_ITERATIONS, Counts, Profile, first_point, without_absorbed
from metafw_plugins.mappers.glm.families import FamilyRegression

MOST_STORED_LEVELS = 250_000
# Past this share of the rows spent on levels, a 95% interval from the plain sandwich misses one time in fourteen.
_MOST_SPENT = 0.15


@metafw.plugin
class Absorbing(FamilyRegression[Any]):
    questions = (
        questions.CountLevels,
        questions.LinkLevels,
        questions.WeighUnits,
        questions.Project,
        questions.Multiply,
        questions.SumSwept,
        questions.NestedEffects,
    )

    absorb: Sequence[str] = metafw.option(
        "Columns whose levels each get a fixed effect, which is not shown.", default=(), compared=False
    )

    @property
    def has_free_shift(self) -> bool:
        return bool(self.absorb)

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if self.absorb and not self._suits_absorb:
            yield OptionError(
                "absorb", "it needs the gaussian family with the identity link, or poisson with the log link"
            )
        if len(set(self.absorb)) < len(self.absorb):
            yield OptionError("absorb", "list each column once")
        if self.absorb and self.effects and self.family == "poisson":
            yield OptionError("effects", "they are not worked out for a poisson fit with absorb; read its rate ratios")

    @property
    def _suits_absorb(self) -> bool:
        return (self.family, self.link) in (("gaussian", "identity"), ("poisson", "log"))

    def adapted(self, setting: Setting) -> metafw.Adapts:
        if wanted := [name for name in self.absorb if name.casefold() in map(str.casefold, self.effects)]:
            return self._with_dummies(wanted[0]).adapted(setting)
        if self.absorb and not setting.pools:
            raise OptionError(
                "absorb", f"levels may span partitions, which {setting.reducer} cannot allow for; use exact"
            )
        if setting.at_sites and len(self.absorb) > 1:
            remedy = "absorb one whose levels each lie within a site, and list the others under categorical"
            raise OptionError("absorb", f"several factors would send their levels' ids, which no site may; {remedy}")
        return super().adapted(setting)

    def _with_dummies(self, column: str) -> Self:
        """The same model with terms for this factor, since the error of its effect needs those of its levels."""
        absorb = tuple(name for name in self.absorb if name != column)
        # Without another absorbed factor, an intercept takes its place.
        options: dict[str, Any] = {"absorb": absorb, "intercept": None}
        if self.formula:
            dummies = f"{self.formula} + factor(`{column}`)"
            return self.replacing(**options, formula=dummies, exclude=(*self.exclude, column))
        parts = [part.strip().casefold() for name in self.predictors or () for part in name.split(":")]
        if column.casefold() in parts and column not in self.categorical:
            remedy = "list it under categorical and predictors instead, or use a formula"
            raise OptionError(
                "effects", f"{quoted(column)} is absorbed, and its effect needs its levels' terms; {remedy}"
            )
        predictors = self.predictors and tuple(dict.fromkeys([*self.predictors, column]))
        categorical = tuple(dict.fromkeys([*self.categorical, column]))
        return self.replacing(**options, predictors=predictors, categorical=categorical)

    def own_uses(self) -> Iterator[Use]:
        yield from super().own_uses()
        yield from self.shift_uses()

    def shift_uses(self) -> Iterator[Use]:
        return (Use(name, "absorb", "key") for name in self.absorb)

    def working_bytes(self, layout: Layout, columns: int) -> int:
        return super().working_bytes(layout, columns) + 24 * len(layout.terms) * bool(self.absorb)

    def arrange(self, partition: Partition, clusters: Indices | None) -> Any:
        return tuple(Factor.of(partition.keys(name)) for name in self.absorb) or super().arrange(partition, clusters)

    def start(self, sample: Sample[Any]) -> Floats:
        return np.zeros(sample.design.size) if self.absorb else super().start(sample)

    def _head_start(self, sample: Sample[Any], start: Floats) -> Floats | None:
        return None if self.absorb else super()._head_start(sample, start)

    def fit(self, data: Sample[Any]) -> Summary:
        """Solving for several factors in each partition too would double the time, and serve only I²."""
        if len(self.absorb) < 2:
            return super().fit(data)
        return attrs.evolve(self.summarise(data, self.start(data), None), status="not fitted alone")

    @np.errstate(all="ignore")
    def equations(self, sample: Sample[Any], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        """With the first factor profiled out within the partition."""
        if not self.absorb:
            return super().equations(sample, theta, nuisance, variability)
        at = self._own_rows(sample, theta).evaluation(np.zeros((0, len(theta))), variability=variability)
        return self._spent(without_absorbed(at), len(sample.extra[0].keys))

    def _sums(self, sample: Sample[Any], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        """`equations` has counted the rows already."""
        return (self.equations if self.absorb else super()._sums)(sample, theta, nuisance, variability)

    @property
    def divisible_by(self) -> tuple[str, ...] | None:
        """A site takes its factor as nested, so its own pieces must not cut a level."""
        return None if self.absorb and self.cluster not in (None, self.absorb[0]) else tuple(self.absorb[:1])

    @property
    def _adds_up(self) -> bool:
        return not self.absorb

    def row_factors(
        self, sample: Sample[Any], theta: Floats, request: metafw.Request
    ) -> tuple[list[Floats], list[Floats]]:
        if not self.absorb:
            return super().row_factors(sample, theta, request)
        return self._own_rows(sample, theta).factors

    def _own_rows(self, sample: Sample[Any], theta: Floats) -> Rows:
        point = Point(table=Table(nested=0), basis=sample.basis, theta=theta, effects=np.zeros(0))
        return Rows(sample, point, self.family == "poisson")

    def _spent(self, at: Evaluation, spent: float) -> Evaluation:
        """The solver takes its dispersion from n, so that leaves out what the levels have used up."""
        dispersed = self.family == "gaussian" or self._quasi
        sums = {name: own for name, own in at.sums.items() if name != "misfit" or not (self.robust or dispersed)}
        return attrs.evolve(at, n=max(at.n - spent, 1e-9), pearson=at.pearson if dispersed else None, sums=sums)

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        if not self.absorb:
            return (yield from super().solve(fits, tolerance=tolerance, rounds=rounds))
        poisson, size = self.family == "poisson", len(fits.layout.terms)
        known = self.absorb.index(self.cluster) if self.cluster in self.absorb else 0 if fits.at_sites else None
        point = yield from first_point(fits.basis, len(self.absorb), known, poisson=poisson)
        counts = yield from Counts.at(point, fits.sizes.sum())
        profile = Profile(point=point, poisson=poisson, projections=np.zeros((point.table.size, size)))

        def evaluate(request: metafw.Request) -> Rounds[Evaluation]:
            return self._spent((yield from profile.evaluate(request)), counts.rank + counts.dropped_rows)

        estimate = yield from pooled_newton(
            fits,
            tolerance=tolerance or 1e-6,
            rounds=rounds,
            capped=poisson,
            floor=self._least_dispersion,
            evaluate=evaluate,
        )
        assert estimate.final is not None
        final = attrs.evolve(estimate.final, n=estimate.final.n + counts.rank)
        if self.robust and counts.dropped_rows:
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
            name: {"keys": found[k][0], "effects": found[k][1] - shift * (k == 0)} for k, name in enumerate(self.absorb)
        }

    def shifts(self, rows: Partition, model: Mapping[str, Any]) -> Floats:
        """NaN for a level that the fit did not see, or dropped."""
        total = np.zeros(rows.rows)
        if self.absorb and "absorbed" not in model:
            cause = f"a result keeps them only for up to {MOST_STORED_LEVELS:,} levels, and never from sites"
            raise OptionError("absorb", f"the absorbed effects are not stored; {cause}")
        for name in self.absorb:
            keys, stored = rows.keys(name), np.asarray(model["absorbed"][name]["keys"], np.uint64)
            found = np.minimum(np.searchsorted(stored, keys), len(stored) - 1)
            total += np.where(
                stored[found] == keys, np.asarray(model["absorbed"][name]["effects"], float)[found], np.nan
            )
        return total

    def _rank(self, fits: Fits, estimate: Estimate) -> int:
        return super()._rank(fits, estimate) + int(estimate.details.get("absorbed", {}).get("rank", 0))

    def sandwich_rank(self, fits: Fits, estimate: Estimate) -> int:
        return super()._rank(fits, estimate) + int(estimate.details.get("absorbed", {}).get("unnested_rank", 0))

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        fit = yield from super().measures(fits, estimate)
        dropped = estimate.details.get("absorbed", {}).get("dropped_rows")
        # The null model would have the rows that this one dropped.
        return {name: value for name, value in fit.items() if not (dropped and name.startswith("null_"))}

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        remarks = super().remarks(fits, estimate)
        if not self.absorb:
            return remarks
        counts = Counts(**estimate.details["absorbed"])
        notes = [f"{counted(counts.levels, 'level')} of {listed(self.absorb)} are absorbed, on {counts.rank:,} df."]
        if counts.dropped_levels:
            dropped = f"{counted(counts.dropped_levels, 'level')}, with {counted(counts.dropped_rows, 'row')}"
            notes.append(f"Levels with only zeros drop out of the fit: {dropped}.")
        if collinear := estimate.details.get("collinear"):
            notes.append(f"Beside the absorbed factors, nothing is left of {listed(collinear)}.")
        warnings = [*remarks.warnings, *self._doubts(fits, counts, (estimate.final and estimate.final.units) or 0.0)]
        return attrs.evolve(remarks, warnings=warnings, notes=[*remarks.notes, *notes])

    def _doubts(self, fits: Fits, counts: Counts, units: float) -> Iterator[str]:
        if fits.at_sites and self.cluster != self.absorb[0]:
            yield Caution(
                "absorbed-by-site",
                f"Ids do not leave a site, so each site has its own effects for {quoted(self.absorb[0])}. If levels"
                " do lie within sites, name that column as the cluster too; if not, list it under categorical instead.",
            )
        if self.robust and self._spends_units(fits, counts, units):
            other = "" if self.cluster or self.weighting else ", or set small_sample"
            yield Caution(
                "uncorrected-sandwich",
                "The absorbed levels have few rows or clusters each, so the robust standard errors are too small. Name"
                f" an absorbed column as the cluster{other}.",
            )

    def _spends_units(self, fits: Fits, counts: Counts, units: float) -> bool:
        """Levels that lie within the clusters cost those nothing, and then there are at least as many of them."""
        if self.cluster:
            return self.cluster not in self.absorb and _MOST_SPENT * units < counts.rank < units
        if self.weighting == "sampling":
            units = min(units, sum(summary.notes[EFFECTIVE][0] for summary in fits.summaries))
            return counts.rank > _MOST_SPENT * units
        return not self.small_sample and counts.rank > _MOST_SPENT * units
