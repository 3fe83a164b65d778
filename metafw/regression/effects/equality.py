"""The test that an effect is the same in every subgroup."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from metafw.contracts.tables import Findings, Shown
from metafw.foundation.arrays import Floats
from metafw.numerics import distributions

# A gradient's rounding error is far below this share of it. Subgroups that differ by less do not differ in the model.
_ROUNDING = 1e-6


def equality_test(means: Floats, spreads: Floats, df_residual: float | None) -> dict[str, float]:
    """Wald's, on as many df as there are ways in which the subgroups can differ. SSᵀ is their covariance."""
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


def equality_table(tests: Sequence[Mapping[str, Any]], column: str) -> Findings:
    shown = [
        Shown("term", f"equal across {column}?", "text"),
        Shown("subgroups", "subgroups", "count"),
        Shown("statistic", "χ²" if np.isnan(tests[0]["df_residual"]) else "F"),
        Shown("df", "df", "count"),
        Shown("p_value", "p", "p"),
    ]
    caption = "Wald tests that an average effect is the same in every subgroup that has one."
    return Findings.of(tests, heading="Are the effects equal?", shown=shown, caption=caption)
