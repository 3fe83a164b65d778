"""Which terms a figure shows, and in what order."""

import re

import attrs
import numpy as np

from metafw.foundation.arrays import Floats, Mask
from metafw.regression.formula import parse_formula
from metafw.results.comparing.choosing import baselines
from metafw.results.record import Record
from metafw.results.tables import shown_order

MOST_ROWS = 25
MOST_BARS = 15
MOST_PANELS = 6
MOST_CURVES = 8
MOST_NAMED_PARTITIONS = 1000
MOST_NAMED_IF_ARBITRARY = 40
MOST_DRAWN_PARTITIONS = 120
_WIDEST_SPREAD = 25


def drawable(result: Record, kind: str) -> list[int]:
    """The terms that this kind of figure can show, the leading ones first."""
    if kind == "heterogeneity":
        i2 = np.where(_compared(result), result.columns["i2"], np.nan)
        return [int(k) for k in np.argsort(-i2, kind="stable") if np.isfinite(i2[k])]
    able = {
        "estimates": np.isfinite(result.estimate),
        "forest": _compared(result),
        "confidence": np.isfinite(result.estimate) & np.isfinite(result.std_error) & (result.std_error > 0),
    }[kind]
    return [k for k in _leading(result) if able[k]]


def without_splines(result: Record, terms: list[int]) -> list[int]:
    """A spline that has a figure of its own is left out, since its terms mean nothing one by one."""
    drawn = {k for spline in splines(result)[:MOST_PANELS] for k in spline.terms}
    return [k for k in terms if k not in drawn] or terms


@attrs.frozen(eq=False)
class FittedSpline:
    name: str
    knots: Floats
    terms: list[int]


def splines(result: Record) -> list[FittedSpline]:
    """Those that stand alone, for each outcome if the terms are by outcome."""
    if not (formula := result.spec["mapper"].get("formula")):
        return []
    known = {name: k for k, name in enumerate(result.names) if np.isfinite(result.estimate[k])}
    found = []
    for spline in parse_formula(formula).splines:
        knots = np.array(result.model["schema"]["constants"][spline.name]) if spline.given is None else spline.given
        for end in (name.removeprefix(spline.terms[0]) for name in known if name.startswith(spline.terms[0])):
            if not end.startswith(":") and all(term + end in known for term in spline.terms):
                found.append(FittedSpline(spline.name + end, knots, [known[term + end] for term in spline.terms]))
    return found


def steps(result: Record) -> Floats:
    return np.array(result.details.get("convergence", ()), float)


def axis_groups(result: Record, terms: list[int]) -> list[list[int]]:
    """The terms of each axis. Intercepts and thresholds are not effects, so they never share an axis with one."""
    baseline, terms = baselines(result), _with_levels_in_order(result, terms)
    return [group for side in (False, True) for group in _by_scale(result, [k for k in terms if baseline[k] == side])]


def _predictor(result: Record, term: int) -> str:
    """The levels of a category share it, as do a model's thresholds."""
    return re.sub(r"\[.*?\](?=:|@|$)|^[^[]*\|.*", "", result.names[term])


def _with_levels_in_order(result: Record, terms: list[int]) -> list[int]:
    """A category's levels stand together and in their own order, at the place of the leading one."""
    places: dict[str, int] = {}
    for k in terms:
        places.setdefault(_predictor(result, k), len(places))
    return sorted(terms, key=lambda k: (places[_predictor(result, k)], k))


def _by_scale(result: Record, terms: list[int]) -> list[list[int]]:
    """The terms in groups that can share an axis without one flattening another. Ranked terms have one unit."""
    reach = np.abs(result.estimate) + np.nan_to_num(result.columns["ci_high"] - result.estimate, posinf=0)
    widest: dict[str, float] = {}
    for k in terms:
        widest[_predictor(result, k)] = max(widest.get(_predictor(result, k), 0.0), reach[k])
    reach[terms] = [widest[_predictor(result, k)] for k in terms]
    group_of, largest = dict[int, float](), np.inf
    for k in sorted(terms, key=lambda k: -reach[k]):
        if np.isinf(largest) or (not result.ranked and 0 < reach[k] < largest / _WIDEST_SPREAD):
            largest = reach[k]
        group_of[k] = largest
    groups: dict[float, list[int]] = {}
    for k in terms:
        groups.setdefault(group_of[k], []).append(k)
    return list(groups.values())


def _compared(result: Record) -> Mask:
    return np.asarray(np.isfinite(result.partitions.estimate).sum(axis=0) > 1)


def _leading(result: Record) -> list[int]:
    """Coefficients have different units, so they are ranked by |z|. Intercepts and thresholds come last."""
    if result.ranked:
        return shown_order(result)
    z = result.columns["statistic"]
    strength = np.nan_to_num(np.abs(z if np.isfinite(z).any() else result.estimate), nan=-1.0)
    return [int(k) for k in np.lexsort((-strength, baselines(result)))]
