"""The combined answer, and what a mapper has to say about it."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.fits import Fits
from metafw.contracts.summary import Evaluation
from metafw.contracts.tables import Findings, Shown
from metafw.errors import listed
from metafw.foundation.arrays import Floats, Mask
from metafw.foundation.cautions import Caution
from metafw.numerics.linalg import Inverse, root_of

# With a column this many standard deviations from zero, the reported covariance has lost half of its digits.
_REMOTE = 1e4


@attrs.frozen(eq=False, kw_only=True)
class Estimate:
    """The combined answer as it is reported, with NaN for a term that has none.

    `covariance` is a matrix, or the variances alone if terms were combined one by one. `df` gives t intervals.
    `columns` adds fields to each term, such as `tau2`. `final` is the pooled evaluation at the answer, if any.
    `description` is what the mapper's `describe` gives, where it was had from all rows.
    The engine sets `robust` where the reducer works from V, whatever the mapper's own variance.
    Where terms are collinear, the fit is the same along each column of `flat`, a direction in the common basis.
    `root` is R with RᵀR = covariance, where that keeps digits that the covariance has lost.
    `fit` and `effects` become the result's fields of those names, and `model` is JSON for `predict`.
    Each of the `tables` becomes a field too. `pooled` is the answer of the undivided rows, where a check worked it out.
    """

    estimate: Floats
    covariance: Floats
    df: Floats | None = None
    converged: bool = True
    pooled_gap: float | None = None
    columns: Mapping[str, Floats] = attrs.field(factory=dict)
    shrunken: Floats | None = None
    final: Evaluation | None = None
    description: Mapping[str, Any] | None = None
    robust: bool = False
    flat: Floats | None = None
    root: Floats | None = None
    fit: Mapping[str, float] = attrs.field(factory=dict)
    effects: Sequence[Mapping[str, Any]] = ()
    # For the releases' plugins; a table of that name takes its place.
    ph_tests: Sequence[Mapping[str, Any]] = ()
    model: Mapping[str, Any] = attrs.field(factory=dict)
    tables: Mapping[str, Findings] = attrs.field(factory=dict)
    pooled: "Estimate | None" = None
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    details: Mapping[str, Any] = attrs.field(factory=dict)

    @property
    def variance(self) -> Floats:
        return np.diag(self.covariance) if self.covariance.ndim == 2 else self.covariance

    @classmethod
    def from_theta(cls, fits: Fits, theta: Floats, covariance: Floats, inverse: Inverse) -> "Estimate":
        """Report θ and its covariance, given in the common basis. `inverse` tells which terms are collinear."""
        if fits.layout.references and not inverse.kept.all():
            inverse = Inverse.of(inverse.source, fits.layout.references)
        reported = inverse.without_aliased(fits.reported)
        estimate = cls(estimate=reported @ theta, covariance=reported @ covariance @ reported.T)
        if np.any(np.abs(fits.basis.centre - fits.reporting_basis.centre) > _REMOTE * fits.basis.scale):
            estimate = attrs.evolve(estimate, root=root_of(covariance) @ reported.T)
        if inverse.kept.all():
            return estimate
        collinear = [term for term, kept in zip(fits.layout.terms, inverse.kept, strict=True) if not kept]
        estimate = attrs.evolve(estimate, flat=inverse.null_space)
        return _with_causes(fits, inverse, estimate.emptied(~inverse.kept).adding(collinear=collinear))

    def unknown(self, fits: Fits) -> list[str]:
        """The empty terms for which no value could stand in. A collinear one counts as zero, as it did in the fit."""
        empty = [term for term, value in zip(fits.layout.terms, self.estimate, strict=True) if np.isnan(value)]
        return [term for term in empty if term not in self.details.get("collinear", ())]

    def emptied(self, terms: Mask) -> "Estimate":
        hidden = terms[:, None] | terms if self.covariance.ndim == 2 else terms
        estimate, covariance = (
            np.where(terms, np.nan, self.estimate),
            np.where(hidden, np.nan, self.covariance),
        )
        return attrs.evolve(self, estimate=estimate, covariance=covariance)

    def adding(self, *, warnings: Sequence[str] = (), notes: Sequence[str] = (), **details: Any) -> "Estimate":
        return attrs.evolve(
            self,
            warnings=(*self.warnings, *warnings),
            notes=(*self.notes, *notes),
            details={**self.details, **details},
        )


def _with_causes(fits: Fits, inverse: Inverse, estimate: Estimate) -> Estimate:
    """A note on the terms that are collinear by design, and warnings about the others."""
    terms, redundant = fits.layout.terms, fits.layout.redundant
    references, swept, causes = list[str](), list[str](), dict[str, list[str]]()
    for term, involved in zip(np.flatnonzero(~inverse.kept).tolist(), inverse.involved(fits.reported).T, strict=True):
        others = np.flatnonzero(involved & inverse.kept).tolist()
        if not set(redundant.get(term, ())).isdisjoint(others):
            references.append(terms[term])
        elif term in redundant and not (redundant[term] or others):
            swept.append(terms[term])
        else:
            causes[terms[term]] = [terms[other] for other in others]
    sentences = [
        f"Held at zero as the reference: {listed(references, 3)}." * bool(references),
        f"Left out, as the absorbed factors stand for them: {listed(swept, 3)}." * bool(swept),
    ]
    if references or swept:
        estimate = estimate.adding(notes=[" ".join(sentences).strip()], redundant=[*references, *swept])
    return estimate.adding(warnings=_collinearity(causes))


def _collinearity(involved: Mapping[str, Sequence[str]]) -> list[str]:
    causes: dict[str, list[str]] = {}
    for term, others in involved.items():
        cause = f"collinear with {listed(others)}" if others else "the rows hold no information about it"
        causes.setdefault(cause, []).append(term)
    sentences = [f"No estimate for {listed(names, 20)}: {cause}." for cause, names in causes.items()]
    if len(sentences) > 10:
        sentences = [f"No estimate for {listed(involved, 100)}: each is collinear with earlier terms."]
    return [Caution("collinear", sentence) for sentence in sentences]


def shown_estimates(first: str, level: float) -> list[Shown]:
    """How a table with the fields of `distributions.wald` is shown, under that `first` heading."""
    return [
        Shown("term", first, "text"),
        Shown("estimate", "estimate"),
        Shown("std_error", "std.err"),
        Shown("ci_low", f"{50 * (1 - level):.3g}%"),
        Shown("ci_high", f"{50 * (1 + level):.4g}%"),
        Shown("p_value", "p", "p"),
    ]


@attrs.frozen(kw_only=True)
class Remarks:
    """What a mapper adds to the result.

    `ratio` names exp(estimate), where that means something. `ranked` terms are shown largest first, with
    Benjamini–Hochberg adjusted p-values. `details` must be JSON.
    """

    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    details: Mapping[str, Any] = attrs.field(factory=dict)
    ratio: str | None = None
    ranked: bool = False
