"""The fit to all rows where some terms are each partition's own."""

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Rounds
from metafw.errors import OptionError, listed, quoted
from metafw.regression.specific.arrowhead import Split
from metafw.regression.specific.solver import Profile, Profiler
from metafw.regression.specific.terms import OwnTerms, WithOwnTerms


def specific_fit(fits: Fits, split: Split, solving: Rounds[Estimate]) -> Rounds[Estimate]:
    estimate = yield from Profiler(fits, split).solved(solving)
    at = estimate.final
    assert isinstance(at, Profile)
    spent = sum(piece.fit.rank for piece in at.pieces)
    rank = len(estimate.estimate) - len(estimate.details.get("collinear", ()))
    dispersion = at.dispersion(rank + spent) if np.isfinite(estimate.variance).any() else np.nan
    own = OwnTerms.of(fits, split, estimate, at, dispersion)
    _check_lacking(own)
    # The solver counted only the common terms against a dispersion.
    factor = np.nan if np.isnan(dispersion) else 1.0 if fits.robust else dispersion / at.dispersion(rank)
    estimate = attrs.evolve(
        estimate, covariance=estimate.covariance * factor, converged=estimate.converged and not own.unconverged.any()
    )
    return WithOwnTerms(**attrs.asdict(estimate.adding(specific_rank=spent), recurse=False), own=own)


def _check_lacking(own: OwnTerms) -> None:
    names = np.array(own.names, dtype=object)
    if len(nowhere := names[own.lacking.all(axis=0)]):
        raise OptionError("specific", f"no partition has any value for {listed(map(quoted, nowhere))}; remove it")
    if len(scaled := names[own.lacking.any(axis=0) & np.isin(own.split.own, own.whole.layout.standardized)]):
        problem = f"some partitions lack {listed(map(quoted, scaled))}, so it has no standard deviation over all rows"
        raise OptionError("standardize", f"{problem}; scale it under source.derive instead")
