"""The note on a partition that alone moves a combined estimate by more than its error."""

import contextlib
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from metafw import Estimate, Fits, Floats, Indices, InputError
from metafw.errors import listed, quoted
from metafw.numerics import Studies, distributions

# Among a few partitions, some always move some term that far. So a partition must also stand out from the others, at
# this level over all partitions and terms.
_LEVEL = 0.05
# Each takes another combination of the others.
_MOST_NAMED = 3
# A few partitions may agree by chance, so τ² is taken to be at least this share of a residual's variance for its df.
_LEAST_SHARE = 0.5


def with_influence(fits: Fits, estimate: Estimate, combine: Callable[[Fits], Estimate]) -> Estimate:
    """`combine` made the estimate of these fits. Of two partitions, neither is the odd one."""
    if fits.arbitrary or len(fits.names) < 3 or not fits.layout.terms:
        return estimate
    studies = Studies.of(fits.estimates, fits.variances)
    suspects = _most_discordant(studies)
    chances, wanted = _chances(studies, suspects), studies.count > 2
    # Intercepts are expected to differ, and are seldom what is asked about.
    if len(fits.layout.unpenalised) < len(wanted):
        wanted[list(fits.layout.unpenalised)] = False
    odd = np.flatnonzero(wanted & (chances * studies.count[wanted].sum() < _LEVEL))
    odd, notes = odd[np.argsort(chances[odd], kind="stable")], list[str]()
    for k in list(dict.fromkeys(suspects[odd].tolist()))[:_MOST_NAMED]:
        with contextlib.suppress(InputError):
            notes += _note(fits, k, odd[suspects[odd] == k], estimate, combine(_without(fits, k)))
    return estimate.adding(notes=notes)


@np.errstate(invalid="ignore", divide="ignore")
def _most_discordant(studies: Studies) -> Indices:
    """For each term, the partition without which Cochran's Q would fall most."""
    mean, variance, _ = studies.pooled()
    return np.asarray(np.argmax(np.nan_to_num((studies.y - mean) ** 2 / (studies.v - variance)), axis=0))


@np.errstate(invalid="ignore", divide="ignore")
def _chances(studies: Studies, suspects: Indices) -> Floats:
    """That of so large a deleted residual. Only its part from τ² is noisy, so the df are Satterthwaite's."""
    own = suspects, np.arange(len(suspects))
    others = Studies(studies.y, np.where(np.arange(len(studies.y))[:, None] == suspects, np.inf, studies.v))
    tau2 = others.dersimonian_laird()
    mean, variance, _ = others.pooled(tau2)
    statistic = np.abs(studies.y[own] - mean) / np.sqrt(studies.v[own] + tau2 + variance)
    df = np.maximum(others.spare, 1) / np.maximum(tau2 / (studies.v[own] + tau2), _LEAST_SHARE) ** 2
    # SciPy's t is slow to load, and can only confirm what the normal distribution has found.
    chances = 2 * distributions.cdf(-statistic)
    return 2 * distributions.cdf(-statistic, df) if np.any(chances * studies.count < _LEVEL) else chances


def _without(fits: Fits, k: int) -> Fits:
    names, summaries = fits.names[:k] + fits.names[k + 1 :], fits.summaries[:k] + fits.summaries[k + 1 :]
    return attrs.evolve(fits, names=names, summaries=summaries)


def _note(fits: Fits, k: int, terms: Indices, every: Estimate, others: Estimate) -> Iterator[str]:
    """An outlier widens the error through τ², and would hide behind it. So the smaller of the two errors counts."""
    moved = (every.estimate - others.estimate) ** 2 > np.minimum(every.variance, others.variance)
    if len(terms := terms[moved[terms]]):
        first, more = terms[0], listed((fits.layout.terms[term] for term in terms[1:]), 3)
        yield (
            f"Partition {quoted(fits.names[k])} alone moves {fits.layout.terms[first]} by more than its standard error:"
            f" it is {every.estimate[first]:.3g} with it, and {others.estimate[first]:.3g} without."
            + (more and f" The same goes for {more}.")
        )
