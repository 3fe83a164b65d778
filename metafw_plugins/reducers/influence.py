"""The note on a partition that alone moves a combined estimate by more than its error."""

import contextlib
from collections.abc import Callable

import attrs
import numpy as np

from metafw import Estimate, Fits, Floats, Indices, InputError
from metafw.errors import listed, quoted
from metafw.numerics import Studies, distributions
from metafw.regression import one_step

# Among a few partitions, some always move some term that far. So a partition must also stand out from the others, at
# this level over all partitions and terms.
_LEVEL = 0.05
# Each takes another combination of the others.
_MOST_NAMED = 3
# A few partitions may agree by chance, so τ² is taken to be at least this share of a residual's variance for its df.
_LEAST_SHARE = 0.5
# One step from all partitions' fits must come within this share of the shift from the pooled fit.
_CLOSE = 0.25


def with_influence(fits: Fits, estimate: Estimate, combine: Callable[[Fits], Estimate]) -> Estimate:
    """`combine` made the estimate of these fits."""
    for k, terms in _outliers(fits):
        with contextlib.suppress(InputError):
            others = combine(_without(fits, k))
            # An outlier widens the error through τ², and would hide behind it. So the smaller of the two counts.
            moved = (estimate.estimate - others.estimate) ** 2 > np.minimum(estimate.variance, others.variance)
            estimate = _noted(fits, estimate, k, terms[moved[terms]], others.estimate, "")
    return estimate


def with_pooled_influence(fits: Fits, estimate: Estimate) -> Estimate:
    """The fit to the other rows would take more rounds. One step from their own fits stands in, where it is close."""
    for k, terms in _outliers(fits) if fits.locals and estimate.converged else ():
        every, others = _in_one_step(fits), _in_one_step(_without(fits, k))
        shifts = np.abs(estimate.estimate - others)
        moved = (shifts**2 > estimate.variance) & (np.abs(estimate.estimate - every) < _CLOSE * shifts)
        estimate = _noted(fits, estimate, k, terms[moved[terms]], others, "about ")
    return estimate


def _in_one_step(fits: Fits) -> Floats:
    theta, inverse = one_step(fits)
    return Estimate.from_theta(fits, theta, inverse.matrix, inverse).estimate


def _outliers(fits: Fits) -> list[tuple[int, Indices]]:
    """Partitions that stand out, each with the terms in which it does; the clearest first. Of two, neither does."""
    if fits.arbitrary or len(fits.names) < 3 or not fits.layout.terms:
        return []
    studies = Studies.of(fits.estimates, fits.variances)
    suspects = _most_discordant(studies)
    chances, wanted = _chances(studies, suspects), studies.count > 2
    # Intercepts are expected to differ, and are seldom what is asked about.
    if len(fits.layout.unpenalised) < len(wanted):
        wanted[list(fits.layout.unpenalised)] = False
    odd = np.flatnonzero(wanted & (chances * studies.count[wanted].sum() < _LEVEL))
    odd = odd[np.argsort(chances[odd], kind="stable")]
    return [(k, odd[suspects[odd] == k]) for k in list(dict.fromkeys(suspects[odd].tolist()))[:_MOST_NAMED]]


@np.errstate(invalid="ignore", divide="ignore")
def _most_discordant(studies: Studies) -> Indices:
    """For each term, the partition without which Cochran's Q would fall most."""
    mean, variance, _ = studies.pooled()
    return np.asarray(np.argmax(np.nan_to_num((studies.y - mean) ** 2 / (studies.v - variance)), axis=0))


@np.errstate(invalid="ignore", divide="ignore")
def _chances(studies: Studies, suspects: Indices) -> Floats:
    """That of so large a deleted residual; or, for one with most of the weight, of so large a pull on the mean.

    Only the part of a variance that comes from τ² is noisy, so the df are Satterthwaite's.
    """
    own = suspects, np.arange(len(suspects))
    others = Studies(studies.y, np.where(np.arange(len(studies.y))[:, None] == suspects, np.inf, studies.v))
    tau2 = others.dersimonian_laird()
    mean, variance, _ = others.pooled(tau2)
    residual = np.abs(studies.y[own] - mean) / np.sqrt(studies.v[own] + tau2 + variance)
    statistic = np.maximum(residual, np.abs(studies.pooled()[0] - others.pooled()[0]) / np.sqrt(variance))
    df = np.maximum(others.spare, 1) / np.maximum(tau2 / (studies.v[own] + tau2), _LEAST_SHARE) ** 2
    # SciPy's t is slow to load, and can only confirm what the normal distribution has found.
    chances = 2 * distributions.cdf(-statistic)
    return 2 * distributions.cdf(-statistic, df) if np.any(chances * studies.count < _LEVEL) else chances


def _without(fits: Fits, k: int) -> Fits:
    names, summaries = fits.names[:k] + fits.names[k + 1 :], fits.summaries[:k] + fits.summaries[k + 1 :]
    return attrs.evolve(fits, names=names, summaries=summaries)


def _noted(fits: Fits, estimate: Estimate, k: int, terms: Indices, without: Floats, about: str) -> Estimate:
    if not len(terms):
        return estimate
    first, more = terms[0], listed((fits.layout.terms[term] for term in terms[1:]), 3)
    note = (
        f"Partition {quoted(fits.names[k])} alone moves {fits.layout.terms[first]} by more than its standard error:"
        f" it is {estimate.estimate[first]:.3g} with it, and {about}{without[first]:.3g} without."
    )
    return estimate.adding(notes=[note + (more and f" The same goes for {more}.")])
