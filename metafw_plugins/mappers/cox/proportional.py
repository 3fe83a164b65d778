"""Grambsch and Therneau's test of proportional hazards: a score test for x·g(t), as in R's cox.zph."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import metafw
from metafw import Caution, Evaluation, Findings, Fits, Floats, Mask, Question, Rounds, RowWeights, Shown, ask
from metafw.errors import listed
from metafw.numerics import Basis, Inverse, distributions
from metafw.regression import Sample, weighted_rows
from metafw_plugins.mappers.cox.common import TIES_NEAR_TIMES, Slots
from metafw_plugins.mappers.cox.likelihood import Hazard, Increments, own_hazard
from metafw_plugins.mappers.cox.questions import AboutTimes, AtTheta, Timed, counts_of, risk_weights
from metafw_plugins.mappers.cox.risk_sets import FollowUp, Timeline
from metafw_plugins.mappers.cox.risk_sums import with_zero

ALL = "(all)"
_TRENDS = metafw.Over("rows", "sums over all events that show whether a hazard ratio changes with time")
_LEVEL = 0.05
BY_SITE = (
    "The tests of proportional hazards measure time by each site's own survival curve, so they differ from cox.zph's"
    " on the pooled rows as far as those curves do."
)


@metafw.statistic
class Survivors:
    at_risk: Floats = metafw.summed(metafw.Over("cells", "the rows at risk at each event time"))
    deaths: Floats = metafw.summed(metafw.Over("cells", "the events at each time"))


@attrs.frozen(eq=False)
class CountSurvivors(AboutTimes, Question[Survivors]):
    """For the Kaplan–Meier curve of all rows, whatever their strata."""

    timeline: Timeline

    def answer(self, mapper: Timed, data: Sample[FollowUp]) -> Survivors:
        sets, counts = data.extra.spells.on(self.timeline, stratified=False), counts_of(data)
        return Survivors(sets.at_risk(counts), sets.deaths(counts))


@attrs.frozen(eq=False)
class Transform:
    """g(t): one minus the Kaplan–Meier curve just before t, less its mean over events."""

    timeline: Timeline
    values: Floats

    @classmethod
    def of(cls, timeline: Timeline, counts: Survivors, *, relative: bool = False) -> "Transform":
        """Sites differ in how many have an event, so a site's own is `relative` to that mean."""
        survival = np.cumprod(1 - counts.deaths / np.maximum(counts.at_risk, 1e-300))
        values = 1 - np.append(1.0, survival[:-1])
        mean = np.average(values, weights=counts.deaths)
        return cls(timeline, (values - mean) / (mean if relative and mean else 1.0))

    def on(self, timeline: Timeline) -> Floats:
        ticks = np.rint(timeline.ticks * (timeline.resolution / self.timeline.resolution))
        return self.values[np.maximum(self.timeline.holding(ticks * 1j), 0)]


@metafw.statistic
class Trends:
    """The scores for x and x·g, and the sums of the risk sets' variances of x, times 1, g and g²."""

    scores: Floats = metafw.summed(_TRENDS)
    information: Floats = metafw.summed(_TRENDS)

    @classmethod
    def none(cls, size: int) -> "Trends":
        """Those of rows with no event."""
        return cls(np.zeros((2, size)), np.zeros((3, size, size)))

    def centred(self, hazard: Hazard, g: Floats) -> "Trends":
        """From the plain sums of x over events and of xxᵀ over risk sets."""
        return Trends(
            self.scores - [hazard.expected(g**k) for k in range(2)],
            np.array([hazard.information(self.information[k], g**k) for k in range(3)]),
        )


@np.errstate(all="ignore")
def own_trends(mapper: Timed, data: Sample[FollowUp], basis: Basis, theta: Floats, transform: Transform) -> Trends:
    inward = data.inward(basis)
    rows, hazard = own_hazard(data, inward @ theta, efron=mapper.efron)
    g, increments = transform.on(hazard.timeline), hazard.increments()
    scores = [data.design.score(data.weighted(with_zero(g**k)[rows.sets.own])) for k in range(2)]
    plain = Trends(np.array(scores), np.array([rows.spread(rows.expected(increments, g**k)) for k in range(3)]))
    own = plain.centred(hazard, g)
    return Trends(own.scores @ inward, inward.T @ own.information @ inward)


@attrs.frozen(eq=False, kw_only=True)
class SiteTrends(Question[Trends]):
    """With a site's own baseline, and its own Kaplan–Meier curve for g. So no time leaves the site."""

    basis: Basis
    theta: Floats

    def answer(self, mapper: Timed, data: Sample[FollowUp]) -> Trends:
        if not len(own := data.extra.sets.timeline):
            return Trends.none(len(self.theta))
        timeline = Timeline.exact(np.unique(own.ticks).astype(complex) * 1j, own.resolution, own.slack)
        transform = Transform.of(timeline, CountSurvivors(timeline).answer(mapper, data), relative=True)
        return own_trends(mapper, data, self.basis, self.theta, transform)

    def row_weights(self, mapper: Timed, data: Sample[FollowUp]) -> RowWeights:
        return weighted_rows(data, [np.exp(data.linear_predictor(data.inward(self.basis) @ self.theta))], [])


@attrs.frozen(eq=False, kw_only=True)
class OwnTrends(AboutTimes, Question[Trends]):
    """With each partition's own baseline."""

    basis: Basis
    theta: Floats
    transform: Transform

    def answer(self, mapper: Timed, data: Sample[FollowUp]) -> Trends:
        return own_trends(mapper, data, self.basis, self.theta, self.transform)

    def row_weights(self, mapper: Timed, data: Sample[FollowUp]) -> RowWeights:
        return risk_weights(data, data.linear_predictor(data.inward(self.basis) @ self.theta))


@attrs.frozen(eq=False, kw_only=True)
class CommonTrends(AtTheta, Question[Trends]):
    """The answer is still to be centred."""

    increments: Increments
    g: Floats

    @np.errstate(all="ignore")
    def answer(self, mapper: Timed, data: Sample[FollowUp]) -> Trends:
        rows, change = self.rows(data)
        events = [data.weighted(with_zero(self.g**k)[rows.sets.own]) for k in range(2)]
        scores = change.sums(np.array([[u.sum(), *data.design.score(u)] for u in events]))[:, 1:]
        expected = (data.weighted(rows.expected(self.increments, self.g**k)) for k in range(3))
        return Trends(scores, np.array([change.gram(data.design, own) for own in expected]))


def by_site(fits: Fits) -> bool:
    """A study that began before sites could use their own curves goes on as it began."""
    return fits.at_sites and bool(fits.notes(TIES_NEAR_TIMES))


def trends_at(fits: Fits, theta: Floats, common: Hazard | None) -> Rounds[Trends]:
    if common is None and by_site(fits):
        return (yield from ask(SiteTrends(basis=fits.basis, theta=theta)))
    timeline = (yield from Slots.agreed(fits, stratified=False)).timeline
    transform = Transform.of(timeline, (yield from ask(CountSurvivors(timeline))))
    if common is None:
        return (yield from ask(OwnTrends(basis=fits.basis, theta=theta, transform=transform)))
    g = transform.on(common.timeline)
    question = CommonTrends(
        timeline=common.timeline, basis=fits.basis, theta=theta, increments=common.increments(), g=g
    )
    return (yield from ask(question)).centred(common, g)


def tests_of(
    fits: Fits, trends: Trends, predictors: Mapping[str, Sequence[int]], estimated: Mask
) -> list[dict[str, Any]]:
    """Each test is of the score that is left once θ has been fitted. Terms that are not `estimated` play no part."""
    # Centring a product mixes it with its margin, so the tests are made in the data's own units.
    scale = fits.basis.scale
    raw = Basis(0 * scale, scale).to(fits.basis, fits.absorb)
    at = Evaluation(n=0, score=trends.scores[1], sensitivity=trends.information[2])
    inverse, cross = Inverse.of(trends.information[0] * np.outer(estimated, estimated)), trends.information[1]
    left = attrs.evolve(
        at,
        score=at.score - cross @ inverse.matrix @ trends.scores[0],
        sensitivity=at.sensitivity - cross @ inverse.matrix @ cross,
    )
    in_units = left.through(raw)
    each = [_test(name, in_units, [k for k in terms if inverse.kept[k]]) for name, terms in predictors.items()]
    # The test of all terms is the same in any basis, and only the centred one keeps its digits beside a time stamp.
    return [*each, _test(ALL, left, np.flatnonzero(inverse.kept).tolist())]


def _test(name: str, left: Evaluation, terms: list[int]) -> dict[str, Any]:
    inverse, score = Inverse.of(left.sensitivity[np.ix_(terms, terms)]), left.score[terms]
    statistic = float(score @ inverse.matrix @ score) if inverse.rank else np.nan
    p_value = float(distributions.chi2_tail(statistic, max(inverse.rank, 1)))
    return {"term": name, "statistic": statistic, "df": inverse.rank, "p_value": p_value}


def table_of(tests: Sequence[Mapping[str, Any]]) -> Findings:
    return Findings.of(
        tests,
        heading="Are the hazards proportional?",
        caption="Score tests that a hazard ratio does not change with time, as in R's cox.zph.",
        shown=[
            Shown("term", "proportional hazards", "text"),
            Shown("statistic", "χ²"),
            Shown("df", "df", "count"),
            Shown("p_value", "p", "p"),
        ],
    )


def failures(tests: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Among many predictors some fail by chance, so the level is shared between them."""
    own = [test for test in tests if test["term"] != ALL]
    failing = sorted((test for test in own if test["p_value"] < _LEVEL / len(own)), key=lambda test: test["p_value"])
    if failing:
        names = listed((f"{test['term']} (p = {max(test['p_value'], 1e-99):.1g})" for test in failing), 5)
        yield Caution(
            "not-proportional",
            f"The hazards are not proportional in {names}, so a hazard ratio there is an average over time. Put such a"
            " predictor under strata, or split the rows by period with entry and let its effect differ.",
        )
