"""The warnings that more than one solver or reducer can give."""

from collections.abc import Iterable

from metafw.errors import counted, listed, quoted
from metafw.foundation.cautions import Caution


def not_converged(how: str, rounds: int | None = None) -> Caution:
    after = "" if rounds is None else f" after {counted(rounds, 'round')}"
    return Caution("not-converged", f"Not converged{after}: {how}")


def few_clusters(units: float, noun: str, remedy: str = "") -> Caution:
    text = f"With only {counted(units, noun)}, the robust standard errors are too small. {remedy}"
    return Caution("few-clusters", text.rstrip())


def fractional_weights(column: str) -> Caution:
    return Caution(
        "fractional-weights",
        f"The weights in {quoted(column)} are not whole numbers, yet were taken as frequencies, so the standard errors"
        " may be far off. Set weighting to sampling, precision or frequency.",
    )


def separation(terms: Iterable[str], *, pooled: bool, remedy: str = "") -> Caution:
    """Unless it was found in the `pooled` rows, it may be an accident of small partitions."""
    names = listed(terms, 20)
    found = f"no partition has a finite estimate for {names}"
    if pooled:
        found = f"no finite estimate exists for {names}, because the outcome is predicted perfectly in some rows"
    other = (remedy or "remove the predictor") if pooled else "try the exact reducer"
    return Caution("separation", f"Separation: {found}. Merge rare levels (max_levels), or {other}.")
