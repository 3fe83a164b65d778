"""The warnings and notes that apply to any regression."""

from collections.abc import Iterator

from metafw.contracts.estimate import Estimate, Remarks
from metafw.contracts.fits import Fits
from metafw.errors import counted, listed, quoted
from metafw.foundation.cautions import Caution
from metafw.regression.cautions import few_clusters, fractional_weights
from metafw.regression.leverage import few_units_warnings, units_of
from metafw.regression.options import RegressionOptions
from metafw.regression.terms import Terms

_FEW_UNITS = 30
_FEW_WITH_CORRECTION = 10


def regression_remarks(model: RegressionOptions, fits: Fits, estimate: Estimate) -> Remarks:
    terms = model.terms(fits.schema)
    parts = [
        Remarks() if fits.schema.by_margins else _about_margins(terms),
        _about_scaling(terms, fits) if model.standardize else Remarks(),
        _about_weights(model, fits) if model.weights and model.weighting is None else Remarks(),
        _about_units(model, terms, fits, estimate),
    ]
    return Remarks(
        warnings=[warning for part in parts for warning in part.warnings],
        notes=[note for part in parts for note in part.notes],
    )


def _about_margins(terms: Terms) -> Remarks:
    warnings = [
        Caution(
            "interaction-without-margin",
            f"{quoted(interaction)} leaves out its reference level, which the model then holds at zero;"
            f" add {quoted(margin)} to the predictors unless that is meant.",
        )
        for interaction, margin in terms.without_margins()
    ]
    return Remarks(warnings=warnings)


def _about_scaling(terms: Terms, fits: Fits) -> Remarks:
    note = "Numeric terms are per standard deviation, about their means."
    fixed = [name for block in terms.blocks if block.numeric and not terms.centred(block) for name in block.names]
    if not fixed:
        return Remarks(notes=[note])
    if fits.moments is None:
        lacking = f"The summaries lack the standard deviation of {listed(fixed, 5)}"
        return Remarks(
            warnings=[Caution("no-standard-deviation", f"{lacking}, so the root mean square took its place.")],
            notes=[note],
        )
    return Remarks(notes=[f"{note} Centring {listed(fixed, 5)} would change the model, so there the origin is kept."])


def _about_weights(model: RegressionOptions, fits: Fits) -> Remarks:
    weights = f"The weights in {quoted(model.weights)}"
    if any("fractional weights" in summary.notes for summary in fits.summaries):
        return Remarks(warnings=[fractional_weights(str(model.weights))])
    note = (
        f"{weights} are taken as counts, {fits.sizes.sum():,.0f} in all. For survey weights, set weighting: sampling."
    )
    return Remarks(notes=[note])


def _about_units(model: RegressionOptions, terms: Terms, fits: Fits, estimate: Estimate) -> Remarks:
    """The units are what a robust variance is estimated from: clusters, or else rows."""
    units, noun = units_of(fits, estimate), "cluster" if model.cluster else "row"
    if not units or not (model.cluster or "unit moments" in fits.summaries[0].notes):
        return Remarks()
    warnings = [
        *_too_few(units, noun, len(fits.layout.terms), corrected=model.small_sample),
        *few_units_warnings(fits, terms, estimate, noun, corrected=model.small_sample),
    ]
    notes = [f"Standard errors allow for {counted(units, noun)} of {model.cluster}."] if model.cluster else []
    return Remarks(warnings=warnings, notes=notes)


def _too_few(units: float, noun: str, terms: int, *, corrected: bool) -> Iterator[str]:
    correctable = units >= max(_FEW_WITH_CORRECTION, terms + 1)
    if not correctable or (units < _FEW_UNITS and not corrected):
        yield few_clusters(units, noun, "Set small_sample: true." if correctable else "")
