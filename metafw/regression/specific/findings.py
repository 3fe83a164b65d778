"""The table of the partitions' own terms, and what there is to say about them."""

from collections.abc import Iterator

import numpy as np

from metafw.contracts.estimate import Estimate, Remarks, shown_estimates
from metafw.contracts.tables import Findings
from metafw.errors import counted, listed
from metafw.foundation.arrays import Mask
from metafw.foundation.cautions import Caution
from metafw.numerics import distributions
from metafw.regression.cautions import not_converged
from metafw.regression.specific.terms import OwnTerms, WithOwnTerms
from metafw.regression.variance import Sandwich

# As for any term: on fewer clusters than these, a 95% interval from a sandwich misses more than one time in ten.
_FEW_UNITS = 9
# In standard errors. At this bias a 95% interval misses 8% of the time.
_BIASED = 0.5
# Past this share of the rows spent on own terms, a 95% interval from the plain sandwich misses one time in fourteen.
_MOST_SPENT = 0.15


def table_of(own: OwnTerms, estimate: Estimate, level: float) -> Findings:
    """Term by term. A partition that lacks a predictor has no row for it."""
    present, df = ~own.lacking.T, None if estimate.df is None else estimate.df.min(keepdims=True)
    return Findings(
        columns={
            "term": _labels(own, ~own.lacking),
            **distributions.wald(own.estimates.T[present], own.variances.T[present], df, level),
        },
        heading="Each partition's own terms",
        caption="They are fitted together with the common terms, and their errors allow for those.",
        shown=shown_estimates("specific", level),
    )


def _labels(own: OwnTerms, chosen: Mask) -> list[str]:
    terms, partitions = own.names, own.whole.names
    return [f"{terms[term]} | {partitions[k]}" for term, k in zip(*np.nonzero(chosen.T), strict=True)]


def _partitions(own: OwnTerms, chosen: Mask) -> str:
    names = [own.whole.names[k] for k in np.flatnonzero(chosen)]
    return f"{counted(len(names), 'partition')} ({listed(names, 5)})"


def about_own_terms(estimate: WithOwnTerms, sandwich: Sandwich, *, biased: bool) -> Remarks:
    """The `sandwich` is the variance if that is robust. A model may be `biased` by many small partitions."""
    own, noun = estimate.own, "cluster" if sandwich.cluster else "row"
    count = len(own.whole.names)
    each = f"Each of the {count:,} partitions has" if count > 1 else "The one partition has"
    notes = [f"{each} its own {listed(own.names, 5)}."]
    if own.lacking.any():
        terms, where = listed(own.named(own.lacking), 5), _partitions(own, own.lacking.sum(axis=1) > 0)
        notes.append(f"The fit goes without {terms} in {where}, so the common terms are less adjusted there.")
    warnings = [*_incomplete(own, noun), *(_incidental_bias(estimate) if biased else ())]
    if own.whole.robust:
        warnings += [*_on_few_units(own, noun), *(() if sandwich.small_sample else _shrunken_sandwich(own))]
    return Remarks(warnings=warnings, notes=notes)


def _incomplete(own: OwnTerms, noun: str) -> Iterator[str]:
    causes = {
        "estimate for {}: the outcome is predicted perfectly in some rows, as where there are no events": own.separated,
        "estimate for {}: the partition has no information on it alone, so its other terms stand in": own.aliased,
        f"robust standard error for {{}}: it rests on a single {noun}": own.vanishing,
        "robust standard error for {}: its two-way variance is negative": own.variances < 0,
    }
    for cause, terms in causes.items():
        if terms.any():
            text = cause.format(listed(_labels(own, terms), 5))
            yield Caution("specific-incomplete", f"No {text}. That does not harm the common terms.")
    if own.unconverged.any():
        where = _partitions(own, own.unconverged)
        yield not_converged(f"no own terms were found for {where}. Merge small partitions, or list fewer terms.")


def _on_few_units(own: OwnTerms, noun: str) -> Iterator[str]:
    if (few := (own.units < _FEW_UNITS) & np.isfinite(own.variances).any(axis=1)).any():
        yield Caution(
            "specific-on-few-units",
            f"With fewer than {_FEW_UNITS} {noun}s in {_partitions(own, few)}, the robust standard errors of the own"
            " terms there are too small.",
        )


def _incidental_bias(estimate: WithOwnTerms) -> Iterator[str]:
    """Neyman and Scott's: with T rows for each own term, the common ones of a nonlinear model err by about 1/T."""
    own = estimate.own
    fitted = np.isfinite(own.estimates).sum(axis=1)
    share = fitted.sum() / max(own.whole.sizes[fitted > 0].sum(), 1.0)
    with np.errstate(all="ignore"):
        biases = np.nan_to_num(share * np.abs(estimate.estimate) / np.sqrt(estimate.variance))
    if biases.max() > _BIASED:
        yield Caution(
            "incidental-parameters",
            f"The partitions are small for terms of their own, which in this model may bias the common terms by about"
            f" {share:.0%}, or {biases.max():.1f} standard errors. Merge small partitions, or for a logit"
            " use firth or the mixed mapper.",
        )


def _shrunken_sandwich(own: OwnTerms) -> Iterator[str]:
    """A partition that is one cluster spends nothing of it."""
    several = own.units > 1
    if sum(fit.rank for fit, counts in zip(own.fits, several, strict=True) if counts) > _MOST_SPENT * own.units.sum():
        yield Caution(
            "specific-shrinks-sandwich",
            "The partitions have few rows or clusters for each term of their own, so the robust standard errors of the"
            " common terms are too small. Set small_sample: true, or name the partitions' column as the cluster.",
        )
