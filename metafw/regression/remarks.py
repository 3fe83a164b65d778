"""The warnings and notes that apply to any regression."""

from metafw.contracts.estimate import Remarks
from metafw.contracts.fits import Fits
from metafw.errors import listed, quoted
from metafw.foundation.cautions import Caution
from metafw.regression.cautions import fractional_weights
from metafw.regression.options import RegressionOptions
from metafw.regression.terms import Terms


def joined(*parts: Remarks) -> Remarks:
    """In order. The last `ratio` that is given holds."""
    return Remarks(
        warnings=[warning for part in parts for warning in part.warnings],
        notes=[note for part in parts for note in part.notes],
        details={name: detail for part in parts for name, detail in part.details.items()},
        ratio=next((part.ratio for part in reversed(parts) if part.ratio), None),
        ranked=any(part.ranked for part in parts),
    )


def about_options(model: RegressionOptions, terms: Terms, fits: Fits) -> Remarks:
    return joined(
        Remarks() if fits.schema.by_margins else _about_margins(terms),
        _about_scaling(terms, fits) if model.standardize else Remarks(),
        _about_weights(model, fits) if model.weights and model.weighting is None else Remarks(),
        _about_clusters(model.together[1]) if fits.masked and model.together[1] else Remarks(),
    )


def _about_clusters(column: str) -> Remarks:
    return Remarks(notes=[f"Under masks ids are not compared, so a value of {column} at two sites counts as two."])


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
