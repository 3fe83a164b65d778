"""The `cox` mapper."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, TypeAlias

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
    Over,
    Partition,
    Question,
    Remarks,
    Rounds,
    Schema,
    Sums,
    kernels,
)
from metafw.errors import counted, listed, quoted
from metafw.regression import Design, NoteRules, Sample, joined, likelihoods, number_keys, theta_reached
from metafw_plugins.mappers.cox import masked, proportional
from metafw_plugins.mappers.cox.common import TIES_NEAR_TIMES, CommonBaseline, Slots
from metafw_plugins.mappers.cox.curves import MOST_CURVES, stored_baseline
from metafw_plugins.mappers.cox.likelihood import Hazard, RowsAtRisk, own_evaluation, own_hazard
from metafw_plugins.mappers.cox.notes import NOTE_RULES, UNEVEN
from metafw_plugins.mappers.cox.options import CoxOptions, stratum_name
from metafw_plugins.mappers.cox.proportional import Trends
from metafw_plugins.mappers.cox.questions import CountTimes, SumRisks, SumSpread
from metafw_plugins.mappers.cox.risk_sets import FollowUp, Spells
from metafw_plugins.mappers.cox.times import Marks

# A stratum's number must be exact as a float.
_MOST_STRATA = 2**53

Baseline: TypeAlias = CommonBaseline | masked.MaskedBaseline
TrendsAt: TypeAlias = Callable[[Floats, Hazard], Rounds[Trends]]


@metafw.plugin
class Cox(CoxOptions):
    """Proportional hazards regression."""

    kind = "cox"
    reveals = MappingProxyType(
        {
            "events": Over("rows", "the number of events"),
            "resolution": Over("no row", "the order of magnitude of the times"),
            TIES_NEAR_TIMES: Over("no row", "how this site's fit was made"),
            UNEVEN: Over("count", "how many sites have weights that are no whole frequencies"),
        }
    )
    capped = True
    adds_up = False
    questions = (
        CountTimes,
        SumRisks,
        SumSpread,
        proportional.CountSurvivors,
        proportional.SiteTrends,
        proportional.OwnTrends,
        proportional.CommonTrends,
    )

    def layout(self, schema: Schema) -> Layout:
        if (levels := schema.levels.get(self._event)) is not None and len(levels) != 2:
            found = f"{quoted(self._event)} has {counted(len(levels), 'level')} ({listed(levels, 5)})"
            raise OptionError("event", f"{found}, but needs two; derive a 0/1 column from it")
        if self._common and math.prod(map(len, self._strata_levels(schema).values())) > _MOST_STRATA:
            raise OptionError("strata", "their values have too many combinations; derive one column from them")
        return super().layout(schema)

    def working_bytes(self, layout: Layout, columns: int) -> int:
        return super().working_bytes(layout, columns) + (64 if self._entry else 32) * len(layout.terms)

    def response_of(self, partition: Partition) -> Floats:
        is_text = self._event in partition.schema.levels
        return partition.codes(self._event).astype(float) if is_text else partition.numbers(self._event)

    def arrange(self, partition: Partition, clusters: Indices | None) -> FollowUp:
        strata = self._strata_of(partition) if self._strata else None
        spells = Spells(
            exits=Marks.of(partition.numbers(self._time), strata),
            entries=Marks.of(partition.numbers(self._entry), strata) if self._entry else None,
            event=self.response_of(partition) == 1,
        )
        weights = partition.numbers(self.weights) if self.weights else None
        uneven = weights is not None and not (self.weights_repeat and np.all(weights == np.rint(weights)))
        return FollowUp(spells=spells, sets=spells.on(spells.own_timeline()), observed=np.zeros(0), uneven=uneven)

    def prepare(self, partition: Partition) -> Sample[FollowUp]:
        sample = super().prepare(partition)
        observed = sample.design.score(sample.weighted(sample.y))
        return attrs.evolve(sample, extra=attrs.evolve(sample.extra, observed=observed))

    def _strata_of(self, partition: Partition) -> Indices:
        """With a common baseline a stratum has the same number in every partition."""
        if self._common:
            shape = tuple(map(len, self._strata_levels(partition.schema).values()))
            return np.asarray(
                np.ravel_multi_index([partition.codes(stratum_name(name)) for name in self._strata], shape)
            )
        keys = np.zeros(partition.rows, np.uint64)
        for name in self._strata:
            keys = kernels.mix(keys ^ partition.keys(name), 0)
        return number_keys(keys)[0]

    def _strata_levels(self, schema: Schema) -> dict[str, Sequence[str]]:
        return {name: schema.levels[stratum_name(name)] for name in self._strata}

    def equations(self, sample: Sample[FollowUp], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        return own_evaluation(sample, theta, efron=self.efron, variability=variability)

    def row_factors(
        self, sample: Sample[FollowUp], theta: Floats, request: metafw.Request
    ) -> tuple[list[Floats], list[Floats]]:
        rows, hazard = own_hazard(sample, theta, efron=self.efron)
        return [rows.expected(hazard.increments())], [np.exp(sample.linear_predictor(theta))]

    @property
    def divisible_by(self) -> tuple[str, ...] | None:
        """A site's own baseline hazard needs its risk sets whole."""
        return () if self._common else None

    @property
    def note_rules(self) -> NoteRules:
        return {**super().note_rules, **NOTE_RULES}

    @property
    def masked_questions(self) -> Sequence[type[Question[Any]]]:
        return (*(own for own in super().masked_questions if own not in Cox.questions), *masked.QUESTIONS)

    def sums_at_start(self, fits: Fits, request: metafw.Request) -> Rounds[Evaluation]:
        """Sums within each site's own risk sets are of no use to a common baseline."""
        if not self._common:
            return (yield from super().sums_at_start(fits, request))
        return Evaluation(n=fits.summaries[0].n, score=0 * request.theta, sensitivity=np.diag(0 * request.theta))

    def rarer_outcome(self, sample: Sample[FollowUp]) -> Floats:
        return sample.y

    def notes_on(self, sample: Sample[FollowUp]) -> Sums:
        sets, eta = sample.extra.sets, np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        null = Hazard(RowsAtRisk(sample, sets, eta).totals(terms=False), sets.timeline, efron=self.efron)
        own = {"resolution": np.array([sample.extra.spells.resolution]), "null loss": np.array([null.loss])}
        return {**super().notes_on(sample), **own, TIES_NEAR_TIMES: np.ones(1)}

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        if not self._common:
            return (yield from super().solve(fits, tolerance=tolerance, rounds=rounds))
        if fits.masked:
            return (yield from self._solve_masked(fits, tolerance or 1e-6, rounds))
        common = CommonBaseline(fits=fits, slots=(yield from Slots.agreed(fits)), efron=self.efron)
        if len(fits.names) > 1 or fits.at_sites:
            estimate = yield from common.solve(tolerance=tolerance or 1e-6, rounds=rounds)
        else:
            # A lone partition's risk sets are those of all rows, and need no bins.
            estimate = yield from super().solve(fits, tolerance=tolerance, rounds=rounds)
        return (yield from self._with_baseline(fits, estimate, common, partial(proportional.trends_at, fits)))

    def _solve_masked(self, fits: Fits, tolerance: float, rounds: int) -> Rounds[Estimate]:
        strata, uneven = math.prod(map(len, self._strata_levels(fits.schema).values())), _uneven(fits)
        if strata > MOST_CURVES:
            problem = f"under masks every one is counted, and their values have over {MOST_CURVES:,} combinations"
            raise OptionError("strata", f"{problem}; derive one column from them, or set baseline: partition")
        counting = masked.CountSpells(strata=strata, pooled=self.ph_test and strata > 1, repeated=not uneven)
        common = yield from masked.MaskedBaseline.agreed(fits, counting, efron=self.efron)
        estimate = yield from common.solve(tolerance=tolerance, rounds=rounds)
        return (yield from self._with_baseline(fits, estimate, common, lambda theta, _: common.trends(theta)))

    def _with_baseline(self, fits: Fits, estimate: Estimate, common: Baseline, trends: TrendsAt) -> Rounds[Estimate]:
        try:
            return (yield from self._from_hazard(fits, estimate, common, trends))
        except metafw.Refused as refusal:
            return estimate.adding(warnings=[_refused("The baseline hazard, and all that rests on it,", refusal)])

    def _from_hazard(self, fits: Fits, estimate: Estimate, common: Baseline, trends: TrendsAt) -> Rounds[Estimate]:
        if len(fits.names) > 1 or fits.at_sites:
            estimate = attrs.evolve(estimate, fit={"null_log_likelihood": -(yield from common.null_loss())})
        # The hazard is that of a row at the means, which so small a change of θ leaves alone, however far they lie.
        theta = theta_reached(fits, estimate)
        _, hazard = yield from common.hazard_near(theta)
        estimate = yield from self._tested(fits, estimate, lambda: trends(theta, hazard))
        if len(hazard.timeline.starts) - 1 > MOST_CURVES:
            return estimate.adding(notes=[f"With over {MOST_CURVES:,} strata, no baseline hazards are stored."])
        baseline = yield from stored_baseline(fits, theta, hazard, self._strata_levels(fits.schema))
        return attrs.evolve(estimate, model={**estimate.model, "baseline": baseline})

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        """As in R, the sample size of a partial likelihood is its number of events."""
        yield from ()
        if estimate.final is None or estimate.final.loss is None or not (events := _events(fits, estimate)):
            return {}
        null = estimate.fit.get("null_log_likelihood", -np.sum(fits.notes("null loss") or np.nan))
        return likelihoods(-estimate.final.loss, null, parameters=self.rank_of(fits, estimate), n=events)

    def conclude(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        estimate = attrs.evolve(estimate, fit={**estimate.fit, "events": _events(fits, estimate)})
        estimate = yield from super().conclude(fits, estimate)
        if self._common:
            return estimate
        return (yield from self._tested(fits, estimate, lambda: _own_trends(fits, theta_reached(fits, estimate))))

    def _tested(self, fits: Fits, estimate: Estimate, asking: Callable[[], Rounds[Trends]]) -> Rounds[Estimate]:
        if not (self.ph_test and _events(fits, estimate)):
            return estimate
        try:
            trends = yield from asking()
        except metafw.Refused as refusal:
            return estimate.adding(warnings=[_refused("The test of proportional hazards", refusal)])
        predictors = defaultdict[str, list[int]](list)
        for parts, block in zip(fits.schema.predictors, self.terms(fits.schema).blocks, strict=True):
            predictors[":".join(map(self.parsed.whole, parts))] += block.terms
        tests = proportional.tests_of(fits, trends, predictors, np.isfinite(estimate.estimate))
        estimate = attrs.evolve(estimate, tables={**estimate.tables, "ph_tests": proportional.table_of(tests)})
        if not self._common and proportional.by_site(fits):
            estimate = estimate.adding(notes=[proportional.BY_SITE])
        if self.weighting == "sampling":
            note = "As in cox.zph, the tests of proportional hazards take the weights as counts, so p is not valid."
            return estimate.adding(notes=[note])
        return estimate.adding(warnings=list(proportional.failures(tests)))

    def predicted(self, design: Design, estimate: Floats, offset: Floats, scale: str) -> Floats:
        """On the response scale, the hazard relative to a row whose terms are all zero."""
        eta = design.predict(estimate) + offset
        return eta if scale == "link" else np.exp(eta)

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        remarks, events = super().remarks(fits, estimate), _events(fits, estimate)
        if events == 0:
            raise OptionError("event", f"no row that is used has an event in {quoted(self._event)}")
        warnings, notes = list[str](), [f"{counted(events, 'event')}."]
        if levels := fits.schema.levels.get(self._event):
            notes.append(f"The event is {self._event} = {quoted(levels[1])}, against {quoted(levels[0])}.")
        parts = len(fits.masked or fits.names)
        stratified = f"The fit is stratified by {fits.part}: each of the {parts:,} has its own baseline hazard."
        if parts > 1 and self.baseline == "partition":
            notes.append(stratified)
        elif parts > 1 and self.baseline is None:
            remedy = "Set baseline: partition if that is meant, or else baseline: common with the exact reducer."
            warnings.append(Caution("stratified-by-partition", f"{stratified} {remedy}"))
        return joined(
            remarks, Remarks(warnings=warnings, notes=notes, details={"events": events}, ratio="hazard ratio")
        )


def _uneven(fits: Fits) -> bool:
    return bool(np.any(fits.notes(UNEVEN)))


def _own_trends(fits: Fits, theta: Floats) -> Rounds[Trends]:
    if fits.masked:
        return masked.trends_within_sites(fits, theta, repeated=not _uneven(fits))
    return proportional.trends_at(fits, theta, None)


def _refused(what: str, refusal: metafw.Refused) -> str:
    return metafw.Caution("hazards-refused", f"{what} is left out: {str(refusal).removesuffix('.')}.")


def _events(fits: Fits, estimate: Estimate) -> float:
    return float((estimate.final or fits.local_total).sums.get("events", np.zeros(1))[0])
