"""Least angle regression on a quadratic form."""

import numpy as np

from metafw import Floats, Mask


def adaptive_lasso_path(theta: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """The knots (λ, b) of the minimiser of (b − θ)ᵀP(b − θ) + λΣ|bⱼ|/|θⱼ|, from b = 0 to b = θ."""
    # In c = b/|θ| this is a plain lasso.
    scale = np.abs(theta)
    gram = precision * np.outer(scale, scale)
    target = gram @ np.sign(theta)
    c, signs = np.zeros((2, len(theta)))
    level = float(np.abs(target).max(initial=0.0))
    levels, knots = [level], [c.copy()]
    changed = int(np.abs(target).argmax()) if len(theta) else 0
    while level > 0 and len(knots) <= 20 * len(theta):
        correlation = target - gram @ c
        signs[changed] = 0.0 if signs[changed] else np.sign(correlation[changed])
        active, direction = signs != 0, np.zeros(len(c))
        direction[active] = np.linalg.solve(gram[np.ix_(active, active)], signs[active])
        steps = _steps_to_change(c, direction, correlation, gram @ direction, level, active)
        # The term that has just changed sits on its boundary, where rounding could change it straight back.
        steps[changed] = steps[changed] if steps[changed] > 1e-10 * level else np.inf
        steps[scale == 0] = np.inf
        changed, step = int(steps.argmin()), min(float(steps.min()), level)
        c, level = c + step * direction, level - step
        if level > 0 and active[changed]:
            c[changed] = 0.0
        levels.append(level)
        knots.append(c.copy())
    return 2 * np.array(levels), np.array(knots) * scale


def _steps_to_change(
    c: Floats, direction: Floats, correlation: Floats, drift: Floats, level: float, active: Mask
) -> Floats:
    """How far the level may fall before each active term reaches zero, or each other term's correlation reaches it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        leaving = np.where(c * direction < 0, -c / direction, np.inf)
        rising = np.where(drift < 1, np.maximum(level - correlation, 0) / (1 - drift), np.inf)
        falling = np.where(drift > -1, np.maximum(level + correlation, 0) / (1 + drift), np.inf)
    return np.where(active, leaving, np.minimum(rising, falling))
