"""What leaves a partition: a summary of its own fit, and sums at a shared θ."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import attrs
import numpy as np

from metafw.contracts.exposure import Over, RowWeights
from metafw.contracts.rounds import Question
from metafw.contracts.statistic import largest, statistic, summed, through
from metafw.foundation.arrays import Floats
from metafw.numerics.basis import Basis, Jacobian

Sums: TypeAlias = Mapping[str, Floats]

OK = "ok"
INCOMPLETE = "some terms not estimable"
SEPARATED = "separated"
UNCONVERGED = "not converged"
UNFIT = "too little data"
NOT_ALONE = "not fitted alone"
_PRODUCTS = Over("rows", "for each pair of terms, weighted sums of their products")
_MISFIT = Over("rows", "how well the model fits")


@statistic(kw_only=True)
class Evaluation:
    """Sums over rows at one θ: the score U = Σψ, sensitivity S = −∂U/∂θ and variability V = Σψψᵀ.

    `loss` is what the score descends, if anything. `pearson` is given by a model with a dispersion to estimate.
    `units` counts the clusters or rows that V was estimated from. `sums` holds whatever else is additive, and
    `maxima` what is combined by taking the largest. A `curvature` takes the place of S in a solver's steps.
    """

    n: float = summed(Over("rows", "the number of rows"))
    score: Floats = summed(Over("rows", "for each term, its sum over the rows times their residuals"), terms=1)
    sensitivity: Floats = summed(_PRODUCTS, terms=2)
    variability: Floats | None = summed(_PRODUCTS, terms=2, default=None)
    loss: float | None = summed(_MISFIT, default=None)
    pearson: float | None = summed(_MISFIT, default=None)
    units: float | None = summed(Over("rows", "the number of rows or clusters"), default=None)
    sums: Sums = summed(default={})
    maxima: Sums = largest(default={})
    curvature: Floats | None = summed(_PRODUCTS, terms=2, default=None)

    @classmethod
    def undefined(cls, size: int) -> "Evaluation":
        return cls(n=0, score=np.full(size, np.nan), sensitivity=np.full((size, size), np.nan))

    @property
    def finite(self) -> bool:
        with np.errstate(invalid="ignore", over="ignore"):
            return bool(np.isfinite(self.score.sum() + self.sensitivity.sum() + (self.loss or 0.0)))

    def dispersion(self, rank: int) -> float:
        """Pearson's statistic over the residual degrees of freedom; NaN if there are none."""
        if self.pearson is None:
            return 1.0
        return max(self.pearson, 0.0) / (self.n - rank) if self.n > rank else np.nan

    def through(self, jacobian: Jacobian) -> "Evaluation":
        """The same sums for a parameter b, where θ = jacobian @ b."""
        return through(self, jacobian)


@attrs.frozen(eq=False, kw_only=True)
class Request(Question[Evaluation]):
    """Asks a partition for its `Evaluation` at θ. Both are in `basis`."""

    # A reducer may weigh each partition's sums in its own way.
    apart: ClassVar[bool] = True

    theta: Floats
    basis: Basis
    nuisance: Sums = attrs.field(factory=dict)
    variability: bool = False

    def recast(self, cls: type["Request"], **fields: Any) -> "Request":
        """The same point in a question of a subclass, which asks for other sums there."""
        return cls(**{field.name: getattr(self, field.name) for field in attrs.fields(Request)} | fields)

    def answer(self, mapper: Any, data: Any) -> Evaluation:
        evaluation: Evaluation = mapper.evaluate(data, self)
        return evaluation

    def row_weights(self, mapper: Any, data: Any) -> RowWeights | None:
        weights: RowWeights | None = mapper.row_weights(data, self) if hasattr(mapper, "row_weights") else None
        return weights


@attrs.frozen(eq=False, kw_only=True)
class LocalFit:
    """A partition's quadratic approximation: its evaluation `at` a point `theta`, both in `basis`.

    The local estimate is theta + S⁻¹U, but S·theta + U can be combined even where S has no inverse. `start` is a
    point where the model is sure to be defined.
    """

    theta: Floats
    start: Floats
    basis: Basis
    at: Evaluation
    dispersion: float = 1.0
    nuisance: Sums = attrs.field(factory=dict)

    @property
    def target(self) -> Floats:
        return self.at.sensitivity @ self.theta + self.at.score

    def rebased(self, basis: Basis, absorb: Floats) -> "LocalFit":
        forward = self.basis.jacobian(basis, absorb)
        at = self.at.through(basis.jacobian(self.basis, absorb))
        return attrs.evolve(self, theta=forward @ self.theta, start=forward @ self.start, basis=basis, at=at)


@attrs.frozen(eq=False, kw_only=True)
class Summary:
    """A partition's own answer, term by term in the data's units, with NaN where it has none.

    `n` is its weighted rows. `notes` holds small arrays for the mapper's or a reducer's own use. Where terms rest on
    different rows, `notes["rows"]` has those of each. A term that is 1 in `notes["thin"]` stays out of Q and I²,
    and `notes["df"]` are the degrees of freedom of noisy variances.
    """

    n: float
    estimate: Floats
    variance: Floats
    status: str = OK
    local: LocalFit | None = None
    notes: Sums = attrs.field(factory=dict)
