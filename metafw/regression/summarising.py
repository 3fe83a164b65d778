"""From a solver's solution to the summary that leaves a partition."""

from typing import Any

import attrs
import numpy as np

from metafw.contracts import summary as status
from metafw.contracts.summary import Evaluation, LocalFit, Summary, Sums
from metafw.foundation.arrays import Floats
from metafw.numerics.basis import Basis
from metafw.numerics.linalg import blank
from metafw.regression.newton import Solution
from metafw.regression.sample import Sample
from metafw.regression.variance import Variance


@attrs.frozen(eq=False, kw_only=True)
class Extent:
    """What a summary needs to know of its rows."""

    basis: Basis
    absorb: Floats
    n: float
    units: float


def raw_of(sample: Sample[Any] | Extent) -> Floats:
    """The matrix that turns θ in the sample's basis into the data's units."""
    return sample.basis.to(Basis.raw(len(sample.absorb)), sample.absorb)


def summary_of(
    sample: Extent,
    kind: Variance,
    notes: Sums,
    start: Floats,
    solution: Solution | None,
    dispersion: float | None = None,
) -> Summary:
    if solution is None:
        return attrs.evolve(_no_fit(sample, start), notes=notes)
    raw, at, inverse = raw_of(sample), solution.at, solution.inverse
    dispersion = solution.dispersion if dispersion is None else dispersion
    variance, vanishing = kind.of_terms(solution, dispersion, raw)
    unfit = np.isnan(dispersion) or inverse.rank == 0 or sample.units < kind.fewest_units
    unknown = inverse.involved(raw).any(axis=1) | solution.separated | vanishing | (not solution.converged)
    notes = dict(notes)
    if solution.separated.any():
        notes["separated"] = solution.separated.astype(float)
    if correction := kind.correction(at, inverse.rank):
        notes["variance factor"] = np.array([correction.factor])
        variance = variance * notes["variance factor"]
    local = LocalFit(
        theta=solution.theta,
        start=start,
        basis=sample.basis,
        at=at,
        dispersion=dispersion,
        nuisance=solution.nuisance,
    )
    return Summary(
        n=sample.n,
        estimate=np.where(unknown, np.nan, raw @ solution.estimate),
        variance=np.where(unknown | unfit, np.nan, variance),
        status=_status(solution, unfit=bool(unfit), incomplete=bool(unknown.any())),
        local=local,
        notes=notes,
    )


def _status(solution: Solution, *, unfit: bool, incomplete: bool) -> str:
    if solution.separated.any():
        return status.SEPARATED
    if unfit:
        return status.UNFIT
    if not solution.converged:
        return status.UNCONVERGED
    return status.INCOMPLETE if incomplete else status.OK


def _no_fit(sample: Extent, start: Floats) -> Summary:
    zeros, unknown = blank(len(start)), np.full(len(start), np.nan)
    at = Evaluation(n=sample.n, score=np.zeros(len(start)), sensitivity=zeros, variability=zeros, units=sample.units)
    local = LocalFit(theta=start, start=start, basis=sample.basis, at=at, dispersion=np.nan)
    return Summary(n=sample.n, estimate=unknown, variance=unknown, status=status.UNFIT, local=local)
