"""From the sums over all rows to effects with their errors, or to the reason why there are none."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Rounds
from metafw.errors import Refused, listed, quoted
from metafw.foundation.arrays import Floats
from metafw.foundation.cautions import Caution
from metafw.regression.effects.causes import Predictive
from metafw.regression.effects.equality import with_equality
from metafw.regression.effects.means import Effect, effects_in
from metafw.regression.effects.subgroups import labels_of
from metafw.regression.effects.summing import Summed, Summing, summed
from metafw.regression.effects.sums import EffectSums
from metafw.regression.limit import Limit

# A gradient has rounding error of about a thousandth of this share of itself.
_ALONG_FLAT = 1e-5
# An effect that other rows determine moves by far less than this share of its gradient as separated terms recede.
_RECEDING = 0.01
_MOST_SUBGROUPS = 200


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
    found, rows, lacking = total.sums, [], defaultdict[str, list[str]](list)
    for effect in (effects := list(effects_in(mapper, fits, found))):
        value, error = effect.mean, _error(effect.gradient @ total.reported, estimate, total.limit)
        if obstacle := _obstacle(mapper, effect, total.flat, total.separated) or _vanishing(effect, total):
            value = error = np.nan
            lacking[obstacle].append(effect.name)
        rows.append({"term": effect.name, "estimate": value, "std_error": error})
    estimate = attrs.evolve(estimate, effects=rows).adding(notes=list(_about_gaps(mapper, found)))
    if mapper.effects_by and estimate.covariance.ndim == 2:
        estimate = with_equality(mapper, estimate, effects, total.limit.root @ total.reported.T)
    for obstacle, names in lacking.items():
        estimate = _incomplete(estimate, f"there is none for {listed(names, 5)}, since {obstacle}")
    if estimate.covariance.ndim != 2:
        estimate = _incomplete(estimate, "their errors need the terms' covariance, which exact or dlsa gives")
    if found.graded is None and any(effect.slope for effect in effects):
        estimate = _incomplete(
            estimate, "a site runs an earlier release, so a 0/1 column has its slope, not its change"
        )
    return _with_remarks(mapper, estimate, effects)


def _about_gaps(mapper: Predictive, found: EffectSums) -> Iterator[str]:
    if found.weights is not None and (share := 1 - found.weights.sum() / found.weight) > 1e-12:
        yield f"The rows that lack {mapper.effects_by} ({100 * share:.3g}%) are in the fit, but in no subgroup."


def _error(gradient: Floats, estimate: Estimate, limit: Limit) -> float:
    if estimate.covariance.ndim != 2 or np.isnan(estimate.variance[np.isfinite(estimate.estimate)]).any():
        return np.nan
    return limit.error(gradient)


def _obstacle(mapper: Predictive, effect: Effect, flat: Floats | None, separated: Sequence[str]) -> str | None:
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


def _vanishing(effect: Effect, total: Summed) -> str | None:
    """In a subgroup whose rows are all separated, an effect shrinks as the terms recede, and its error with it."""
    drift = total.limit.receding @ (effect.gradient @ total.reported)
    vanishes = effect.subgroup and np.any(np.abs(drift) > _RECEDING * np.abs(effect.gradient).max())
    return "the outcome is predicted perfectly there" if vanishes else None


def _among(mapper: Predictive, effect: Effect, names: Sequence[str]) -> list[str]:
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


def _with_remarks(mapper: Predictive, estimate: Estimate, effects: list[Effect]) -> Estimate:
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
