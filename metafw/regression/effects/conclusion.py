"""From the sums over all rows to effects with their errors, or to the reason why there are none."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Rounds
from metafw.errors import Refused, listed, quoted
from metafw.foundation.arrays import Floats
from metafw.foundation.cautions import Caution
from metafw.regression.effects.causes import Cause, Predictive, wanted_effects
from metafw.regression.effects.equality import equality_table, equality_test
from metafw.regression.effects.subgroups import labels_of
from metafw.regression.effects.summing import Summing, summed
from metafw.regression.effects.sums import EffectSums
from metafw.regression.limit import Limit

# A gradient has rounding error of about a thousandth of this share of itself.
_ALONG_FLAT = 1e-5
_RECEDING = 0.01
_MOST_SUBGROUPS = 200


@attrs.frozen(eq=False, kw_only=True)
class _Effect:
    """One of a cause's effects: that of a `level`, or a `slope`, or else the change from 0 to 1."""

    whole: str
    subgroup: str
    cause: Cause
    level: str | None
    slope: bool
    mean: float
    gradient: Floats

    @property
    def name(self) -> str:
        return self.whole + self.subgroup


def with_effects(mapper: Predictive, fits: Fits, estimate: Estimate, summing: Summing = summed) -> Rounds[Estimate]:
    """By the delta method, so under whatever variance the estimates have."""
    limit, unknown = Limit.of(estimate.estimate, estimate.covariance, estimate.model), estimate.unknown(fits)
    if unknown and not limit.receding.size:
        return _incomplete(estimate, f"{listed(unknown, 5)} cannot be estimated")
    if not 0 < (count := len(labels_of(mapper.effects_by, fits.schema))) <= _MOST_SUBGROUPS:
        found_values = f"{mapper.effects_by} has {count:,} values, and effects_by takes from 1 to {_MOST_SUBGROUPS}"
        return _incomplete(estimate, f"{found_values}; group them with source.derive")
    try:
        total = yield from summing(fits, estimate)
    except Refused as refusal:
        return _incomplete(estimate, str(refusal).removesuffix("."))
    found, limit, reported = total.sums, total.limit, total.reported
    effects, rows, lacking = list(_effects(mapper, fits, found)), [], defaultdict[str, list[str]](list)
    for effect in effects:
        value, error = effect.mean, _error(gradient := effect.gradient @ reported, estimate, limit)
        if obstacle := _obstacle(mapper, effect, total.flat, total.separated) or _vanishing(effect, limit.receding @ gradient):
            value = error = np.nan
            lacking[obstacle].append(effect.name)
        rows.append({"term": effect.name, "estimate": value, "std_error": error})
    estimate = attrs.evolve(estimate, effects=rows).adding(notes=list(_about_gaps(mapper, found)))
    if mapper.effects_by and estimate.covariance.ndim == 2:
        estimate = _with_equality(mapper, estimate, effects, limit.root @ reported.T)
    for obstacle, names in lacking.items():
        estimate = _incomplete(estimate, f"there is none for {listed(names, 5)}, since {obstacle}")
    if estimate.covariance.ndim != 2:
        estimate = _incomplete(estimate, "their errors need the terms' covariance, which exact or dlsa gives")
    if found.graded is None and any(effect.slope for effect in effects):
        estimate = _incomplete(
            estimate, "a site runs an earlier release, so a 0/1 column has its slope, not its change"
        )
    return _with_remarks(mapper, estimate, effects)


def _effects(mapper: Predictive, fits: Fits, found: EffectSums) -> Iterator[_Effect]:
    """Each one's subgroups come together. A level that is listed, and that no row has, is none."""
    wanted, labels = wanted_effects(mapper, fits.schema), labels_of(mapper.effects_by, fits.schema)
    weights = np.array([found.weight]) if found.weights is None else found.weights
    for k, (name, cause, level) in enumerate(wanted):
        changes = found.changes if found.graded is not None and not found.graded[k] else None
        sums, slope = (found.sums if changes is None else changes)[k :: len(wanted)], level is None and changes is None
        for g in np.flatnonzero(weights):
            mean, gradient = sums[g, 0] / weights[g], sums[g, 1:] / weights[g]
            yield _Effect(
                whole=name, subgroup=labels[g], cause=cause, level=level, slope=slope, mean=mean, gradient=gradient
            )


def _with_equality(mapper: Predictive, estimate: Estimate, effects: list[_Effect], root: Floats) -> Estimate:
    """`root` has the directions of error in θ."""
    known, column = defaultdict[str, list[_Effect]](list), str(mapper.effects_by)
    for effect, row in zip(effects, estimate.effects, strict=True):
        known[effect.whole] += [effect] * bool(np.isfinite(row["std_error"]))
    df = None if estimate.df is None or np.isinf(estimate.df.min()) else float(estimate.df.min())
    tests: list[dict[str, Any]] = []
    for name, own in ((name, own) for name, own in known.items() if len(own) > 1):
        means, gradients = np.array([one.mean for one in own]), np.array([one.gradient for one in own])
        tests.append({"term": name, "subgroups": len(own), **equality_test(means, gradients @ root.T, df)})
    if not tests:
        return estimate
    alone = {test["term"]: test["df"] for test in tests if not known[test["term"]][0].cause.meets(mapper, column)}
    consequences = {
        "the model makes its effect the same in every subgroup": [name for name, df in alone.items() if not df],
        "its effect differs only as the subgroups' rows do": [name for name, df in alone.items() if df],
    }
    notes = [
        f"No term multiplies {listed(names, 5)} by {column}, so {consequence}. To let the data decide, add the product."
        for consequence, names in consequences.items()
        if names
    ]
    tables = {**estimate.tables, "equal_effects": equality_table(tests, column)}
    return attrs.evolve(estimate, tables=tables).adding(notes=notes)


def _about_gaps(mapper: Predictive, found: EffectSums) -> Iterator[str]:
    if found.weights is not None and (share := 1 - found.weights.sum() / found.weight) > 1e-12:
        yield f"The rows that lack {mapper.effects_by} ({100 * share:.3g}%) are in the fit, but in no subgroup."


def _error(gradient: Floats, estimate: Estimate, limit: Limit) -> float:
    if estimate.covariance.ndim != 2 or np.isnan(estimate.variance[np.isfinite(estimate.estimate)]).any():
        return np.nan
    return limit.error(gradient)


def _obstacle(mapper: Predictive, effect: _Effect, flat: Floats | None, separated: Sequence[str]) -> str | None:
    """Why the mean that was summed is not the effect."""
    cause, size = effect.cause, np.abs(effect.gradient).max()
    if not np.isfinite(effect.mean):
        if effect.slope:
            return "some rows have no derivative"
        if absorbed := [use.column for use in mapper.shift_uses() if cause.moves(use.column)]:
            return f"the absorbed {listed(absorbed)} would change too; list that under categorical instead"
        return "some rows have no prediction at another value of the column"
    if effect.slope and size == 0:
        return "the prediction changes only in steps; compute the step under source.derive, and ask for its effect"
    if own := _among(mapper, effect, separated):
        return f"{listed(own, 5)} is separated"
    if flat is not None and np.any(np.abs(effect.gradient @ flat) > _ALONG_FLAT * size * np.abs(flat).max(axis=0)):
        return "it depends on how the fit is shared among collinear terms"
    return None


def _vanishing(effect: _Effect, drift: Floats) -> str | None:
    """`drift` is how it changes as separated terms recede. It is zero only in the limit, and so is its error."""
    vanishes = effect.subgroup and np.any(np.abs(drift) > _RECEDING * np.abs(effect.gradient).max())
    return "the outcome is predicted perfectly there" if vanishes else None


def _among(mapper: Predictive, effect: _Effect, names: Sequence[str]) -> list[str]:
    """Those of these terms that have the effect's own column or level."""
    cause, own = effect.cause, set[str]()
    for block in mapper.terms(cause.schema).blocks:
        columns = [column for name in block.numeric + block.factors for column in mapper.parsed.inputs(name)]
        if any(map(cause.moves, columns)):
            other_levels = [level for level in cause.levels[1:] if level != effect.level]
            coded = set(cause.factors) & set(block.factors)
            marks = [
                f"{column}[{level}]" for column in columns if coded and cause.moves(column) for level in other_levels
            ]
            own |= {term for term in block.names if not any(f":{mark}:" in f":{term}:" for mark in marks)}
    return [name for name in names if name in own or name.rpartition("@")[0] in own]


def _with_remarks(mapper: Predictive, estimate: Estimate, effects: list[_Effect]) -> Estimate:
    causes = {effect.cause.column: effect for effect in effects if np.isfinite(effect.mean)}
    if flags := [column for column, effect in causes.items() if not (effect.slope or effect.level)]:
        estimate = estimate.adding(notes=[f"The effect of {listed(flags)} is the change from 0 to 1."])
    if derived := [name for effect in causes.values() for name in effect.cause.derived]:
        steps = " A slope leaves out any steps." * any(one.slope and one.cause.derived for one in causes.values())
        estimate = estimate.adding(
            notes=[f"The effects follow {listed(dict.fromkeys(derived))} through derive.{steps}"]
        )
    for column, effect in causes.items():
        if effect.slope and (tied := effect.cause.tied(mapper)):
            warning = Caution(
                "effect-holds-fixed",
                f"The effect of {quoted(column)} holds {listed(tied)} fixed, though all come from one column. For the"
                " whole effect, list that column under effects.",
            )
            estimate = estimate.adding(warnings=[warning])
    return estimate


def _incomplete(estimate: Estimate, cause: str) -> Estimate:
    return estimate.adding(warnings=[Caution("effects-incomplete", f"The effects are incomplete: {cause}.")])
