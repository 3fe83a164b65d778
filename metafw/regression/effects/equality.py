"""The test that an effect is the same in every subgroup."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.tables import Findings, Shown
from metafw.errors import listed
from metafw.foundation.arrays import Floats
from metafw.numerics import distributions
from metafw.regression.effects.causes import Predictive
from metafw.regression.effects.means import Effect

# A gradient's rounding error is far below this share of it. Subgroups that differ by less do not differ in the model.
_ROUNDING = 1e-6


def with_equality(mapper: Predictive, estimate: Estimate, effects: Sequence[Effect], root: Floats) -> Estimate:
    """Over the subgroups where the estimate has the effect. `root` has the directions of error in θ."""
    known = defaultdict[str, list[Effect]](list)
    for effect, row in zip(effects, estimate.effects, strict=True):
        known[effect.whole] += [effect] * bool(np.isfinite(row["std_error"]))
    df = None if estimate.df is None or np.isinf(estimate.df.min()) else float(estimate.df.min())
    tests = {name: _test(own, root, df) for name, own in known.items() if len(own) > 1}
    if not tests:
        return estimate
    column = str(mapper.effects_by)
    alone = {name: test["df"] for name, test in tests.items() if not known[name][0].cause.meets(mapper, column)}
    # A partition's own terms are products with whatever tells the partitions apart.
    alone = {name: own for name, own in alone.items() if not (own and mapper.specific)}
    table = _table([{"term": name, "subgroups": len(known[name]), **test} for name, test in tests.items()], column)
    estimate = attrs.evolve(estimate, tables={**estimate.tables, "equal_effects": table})
    return estimate.adding(notes=list(_without_product(alone, column)))


def _without_product(df: Mapping[str, float], column: str) -> Iterator[str]:
    consequences = {
        "the model makes the effect the same in every subgroup": [name for name in df if not df[name]],
        "the effect differs only as the subgroups' rows do": [name for name in df if df[name]],
    }
    for consequence, names in consequences.items():
        if names:
            remedy = "To test for an interaction, add that term."
            yield f"No term multiplies {listed(names, 5)} by {column}, so {consequence}. {remedy}"


def _test(effects: Sequence[Effect], root: Floats, df_residual: float | None) -> dict[str, float]:
    """Wald's, on as many df as there are ways in which the subgroups can differ."""
    means, spreads = np.array([one.mean for one in effects]), np.array([root @ one.gradient for one in effects])
    scales = np.linalg.norm(spreads, axis=1)
    best = int(np.argmin(scales))
    scales = np.where(scales > 0, scales, 1.0)
    directions, lengths, _ = np.linalg.svd((spreads - spreads[best]) / scales[:, None], full_matrices=False)
    real = lengths > _ROUNDING
    df, statistic = int(real.sum()), np.sum(((means - means[best]) / scales @ directions[:, real] / lengths[real]) ** 2)
    if df == 0:
        statistic = p_value = np.nan
    elif df_residual is None:
        p_value = float(distributions.chi2_tail(statistic, df))
    else:
        statistic /= df
        p_value = float(distributions.f_tail(statistic, df, df_residual))
    return {"statistic": float(statistic), "df": df, "df_residual": df_residual or np.nan, "p_value": p_value}


def _table(tests: Sequence[Mapping[str, Any]], column: str) -> Findings:
    shown = [
        Shown("term", f"equal across {column}?", "text"),
        Shown("subgroups", "subgroups", "count"),
        Shown("statistic", "χ²" if np.isnan(tests[0]["df_residual"]) else "F"),
        Shown("df", "df", "count"),
        Shown("p_value", "p", "p"),
    ]
    caption = "Wald tests that an average effect is the same in every subgroup that has one."
    return Findings.of(tests, heading="Are the effects equal?", shown=shown, caption=caption)
