"""The test of proportional hazards under masks. Its time scale is the Kaplan–Meier curve of all sites' rows."""

import attrs
import numpy as np

from metafw import Fits, Floats, Question, Refused, Rounds, RowWeights, ask
from metafw.numerics import Basis
from metafw.regression import Sample, weighted_rows
from metafw_plugins.mappers.cox.masked.census import EVENT, Census, CountSpells, censuses
from metafw_plugins.mappers.cox.proportional import Survivors, Transform, Trends, own_trends
from metafw_plugins.mappers.cox.questions import Timed
from metafw_plugins.mappers.cox.risk_sets import FollowUp


def _transform_of(census: Census) -> Transform:
    return Transform.of(census.timeline, Survivors(census.at_risk, census.counts[EVENT]))


def pooled_scale(pooled: Census, census: Census) -> Floats:
    """g at each slot of a census by strata, whose grid may be the coarser."""
    timeline = census.timeline
    return _transform_of(pooled).on(attrs.evolve(timeline, ticks=np.rint(census.latest / timeline.resolution)))


@attrs.frozen(eq=False, kw_only=True)
class SumOwnTrends(Question[Trends]):
    """With each site's own baseline."""

    basis: Basis
    theta: Floats
    transform: Transform

    def answer(self, mapper: Timed, data: Sample[FollowUp]) -> Trends:
        if not len(data.extra.sets):
            return Trends.none(len(self.theta))
        return own_trends(mapper, data, self.basis, self.theta, self.transform)

    def row_weights(self, mapper: Timed, data: Sample[FollowUp]) -> RowWeights:
        return weighted_rows(data, [np.exp(data.linear_predictor(data.inward(self.basis) @ self.theta))], [])


def trends_within_sites(fits: Fits, theta: Floats, *, repeated: bool) -> Rounds[Trends]:
    _, census = yield from censuses(fits, CountSpells(strata=0, pooled=True, repeated=repeated))
    # Between them, the two scores can cancel the events of one time.
    events = census.counts[EVENT]
    if 0 < events.sum() - events.max() < fits.min_rows:
        raise Refused(f"over all sites, all but fewer than {fits.min_rows} events are at one time")
    return (yield from ask(SumOwnTrends(basis=fits.basis, theta=theta, transform=_transform_of(census))))
