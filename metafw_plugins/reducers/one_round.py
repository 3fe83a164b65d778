"""What the one-round reducers share."""

from abc import abstractmethod

import attrs
import numpy as np

import metafw
from metafw import Caution, Estimate, Evaluation, Fits, Floats, Mask, Rounds
from metafw.errors import counted, listed
from metafw.numerics import Inverse
from metafw.regression import not_converged, separation
from metafw_plugins.reducers.check import Check, evaluation_at
from metafw_plugins.reducers.influence import with_influence

# By simulation: past this share, a 95% interval misses about one time in twelve.
_MOST_USED = 0.12


@metafw.plugin
class OneRound(metafw.Reducer):
    check: bool = metafw.option("Measure the distance from the answer of the undivided rows.", default=True)

    @property
    def uses_pooled(self) -> bool:
        return self.check

    @abstractmethod
    def combine(self, fits: Fits) -> tuple[Estimate, Floats | None]:
        """The answer, and for a regression its θ in the common basis."""

    def revised(self, fits: Fits, estimate: Estimate, theta: Floats, at: Evaluation | None) -> Estimate:
        """A regression's answer, given all rows' sums at it if the check has found those."""
        return estimate

    def reduce(self, fits: Fits) -> Rounds[Estimate]:
        estimate, theta = self.combine(fits)
        estimate = with_influence(fits, estimate, lambda others: self.combine(others)[0])
        at = (yield from evaluation_at(fits, theta)) if self.check else None
        if theta is not None:
            estimate = self.revised(fits, estimate, theta, at if at and at.finite else None)
        estimate = with_local_faults(fits, estimate)
        if not self.check:
            return estimate
        # Statistics that are not a regression's may differ from the pooled ones for real, if the partitions do.
        check = Check(
            fits=fits, estimate=estimate, theta=theta, at=at, level=self.level, stands_for_pooled=theta is not None
        )
        return (yield from check.rounds())


def shrunken_sandwich(fits: Fits) -> bool:
    """Whether the partitions' own fits use up so many of their units that V there is much too small."""
    if len(fits.locals) < 2 or not fits.robust or fits.local_total.units is None:
        return False
    rank = Inverse.of(fits.local_total.sensitivity).rank
    return sum(min(rank, local.at.units or 0) for local in fits.locals) > _MOST_USED * fits.local_total.units


def few_units_warning(remedy: str) -> str:
    return Caution(
        "shrunken-sandwich",
        "The partitions have few clusters or rows for their terms, and their own fits use those up, so the robust"
        f" standard errors are too small. {remedy}",
    )


def with_local_faults(fits: Fits, estimate: Estimate) -> Estimate:
    """Say how many local fits failed, and empty the terms that rest on separated fits alone."""
    warnings, terms = [], np.array(fits.layout.terms, dtype=object)
    for status in (metafw.SEPARATED, metafw.UNCONVERGED):
        names = [name for name, summary in zip(fits.names, fits.summaries, strict=True) if summary.status == status]
        if names and len(fits.names) > 1:
            warnings.append(
                Caution(
                    "local-fits-failed",
                    f"{status.capitalize()} in {counted(len(names), 'partition')}: {listed(names, 5)}.",
                )
            )
    separated = sum((summary.notes.get("separated", 0.0) for summary in fits.summaries), np.zeros(len(terms))) > 0
    infinite = np.asarray(separated & ~np.isfinite(fits.estimates).any(axis=0))
    if infinite.any():
        warnings.append(separation(terms[infinite], pooled=False))
    if all(summary.status == metafw.UNCONVERGED for summary in fits.summaries):
        estimate = attrs.evolve(estimate, converged=False).adding(
            warnings=[not_converged("no partition's own fit did.")]
        )
    return estimate.emptied(infinite).adding(warnings=warnings)


def with_contributions(fits: Fits, estimate: Estimate, present: Mask) -> Estimate:
    """Say which terms come from only some partitions, when each is combined over those that are `present` for it."""
    size, own = len(fits.layout.terms), [summary.notes.get("rows") for summary in fits.summaries]
    sizes = [np.full(size, n) if rows is None else rows for n, rows in zip(fits.sizes, own, strict=True)]
    rows, counts = np.sum(sizes, axis=0, where=present), present.sum(axis=0)
    if all(rows is not None for rows in own):
        estimate = attrs.evolve(estimate, columns={**estimate.columns, "n": np.where(counts > 0, rows, np.nan)})
    partial = [
        f"{fits.layout.terms[k]} ({counted(rows[k], 'row')} in {counts[k]:,})"
        for k in np.argsort(counts, kind="stable")
        if 0 < counts[k] < len(fits.names)
    ]
    note = f"Only some of the {len(fits.names):,} partitions contribute to {listed(partial, 5)}."
    empty = [term for term, count in zip(fits.layout.terms, counts, strict=True) if fits.locals and not count]
    warning = Caution(
        "no-local-estimate", f"No partition can estimate {listed(empty, 20)} alone; the exact reducer may."
    )
    return estimate.adding(notes=[note] if partial else [], warnings=[warning] if empty else [])


def pooled_dispersion(fits: Fits, theta: Floats, rank: int) -> float:
    """φ at θ, from each partition's quadratic; that is exact for least squares."""
    # A partition with no fit has no residuals.
    if not (fitted := [local for local in fits.locals if local.at.pearson is not None]):
        return 1.0
    pooled, moves = metafw.total(local.at for local in fitted), [(theta - local.theta, local.at) for local in fitted]
    change = sum(move @ at.sensitivity @ move - 2 * move @ at.score for move, at in moves)
    return attrs.evolve(pooled, pearson=(pooled.pearson or 0.0) + float(change)).dispersion(rank)
