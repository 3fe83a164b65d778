"""The driver's part: the crossed levels' effects, and the degrees of freedom that the factors take."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from metafw import Evaluation, Floats, Mask, Request, Rounds, ask, kernels
from metafw.numerics import Basis, Inverse
from metafw_plugins.mappers.glm.absorb.gradients import ABSORBED, Gradients
from metafw_plugins.mappers.glm.absorb.normal import NormalMatrix
from metafw_plugins.mappers.glm.absorb.questions import (
    CountLevels,
    FormMatrix,
    LinkLevels,
    Links,
    Multiply,
    Project,
    SumSwept,
)
from metafw_plugins.mappers.glm.absorb.rows import Point, Table

MOST_ITERATIONS = 10_000
_MOST_STEPS = 100
_COLLINEAR = 1e-8
# At this pace a solution takes a dozen rounds, which is about what forming the normal matrix costs.
_SLOW = 0.1
_SHARE_ITERATED = 0.1
# A Newton step for the effects of a Poisson fit is solved to this share of itself, and is at most this long.
_ROUGHLY, _LONGEST_STEP = 1e-4, 2.0
# After a step this short the next is likely to be the last, and after this one the rest is of its square.
_NEAR, _SETTLED = 0.05, 3e-3
# Up to these sizes the normal matrix is formed, to find its rank.
_MOST_FORMED_LEVELS, _MOST_FORMED_CELLS = 1_000, 2e8


def first_point(basis: Basis, factors: int, nested: int | None, *, poisson: bool) -> Rounds[Point]:
    """`nested` is a factor that is known to be. Otherwise the largest one that turns out so is taken."""
    unknown = tuple(k for k in range(factors) if k != nested)
    found = dict(zip(unknown, (yield from ask(CountLevels(unknown))).factors, strict=True)) if unknown else {}
    largest_first = sorted(found, key=lambda k: -len(found[k].keys))
    if nested is None:
        nested = next((k for k in largest_first if found[k].values[:, 0].max() == 1), None)
    crossed = tuple(k for k in largest_first if k != nested)
    effects = [np.zeros(len(found[k].keys)) for k in crossed]
    for position, k in enumerate(crossed if poisson else ()):
        _, events, exposure = found[k].values.T
        with np.errstate(divide="ignore"):
            effects[position] = np.log(
                events / exposure if position == 0 and nested is None else events > 0, dtype=float
            )
    table = Table(nested=nested, crossed=crossed, keys=tuple(found[k].keys for k in crossed))
    return Point(table=table, basis=basis, theta=np.zeros(len(basis.centre)), effects=np.concatenate([[], *effects]))


@attrs.frozen(kw_only=True)
class Counts:
    """`rank` is the number of dummies that the factors stand for, of which `small_sample` counts `unnested_rank`.

    The others are what a Poisson fit drops.
    """

    rank: int
    unnested_rank: int
    levels: int
    dropped_levels: int
    dropped_rows: float

    @classmethod
    def at(cls, point: Point, rows: float, within: Mask | None = None) -> Rounds["Counts"]:
        """Of two factors, each set of linked levels has one too many. That is exact for two, and cautious for more.

        `within` says which factors lie within clusters, where the partitions cannot.
        """
        links, table, kept = (yield from ask(LinkLevels(point))), point.table, np.isfinite(point.effects)
        spans: Sequence[slice] = [slice(0)] * (table.nested is not None) + [
            *itertools.starmap(slice, itertools.pairwise(table.starts))
        ]
        spare = np.zeros(len(spans), int)
        for (_, later), labels in zip(itertools.combinations(range(len(spans)), 2), links.labels, strict=True):
            spare[later] = max(spare[later], len(np.unique(labels[spans[later]][kept[spans[later]]])))
        nested, lost, dropped = links.counts
        rank = kept.sum() - spare.sum()
        if len(spans) > 2 and table.size <= _MOST_FORMED_LEVELS and rows * table.size <= _MOST_FORMED_CELLS:
            rank = yield from _formed_rank(point)
        return cls(
            rank=int(nested + rank),
            unnested_rank=int(min(nested + rank, _unnested_rank(point, links, within))),
            levels=int(nested + lost + table.size),
            dropped_levels=int(lost + np.sum(~kept)),
            dropped_rows=float(dropped),
        )


def _unnested_rank(point: Point, links: Links, within: Mask | None) -> float:
    """As in fixest and reghdfe, a factor whose levels each lie within a cluster leaves only the intercept."""
    if links.homes is None:
        return np.inf
    table, levels = point.table, np.full(len(links.homes), links.counts[0])
    for factor, span in zip(table.crossed, itertools.pairwise(table.starts), strict=True):
        levels[factor] = np.isfinite(point.effects[slice(*span)]).sum()
    return float(1 + np.sum(levels - 1, where=links.homes > levels if within is None else ~within))


def _formed_rank(point: Point) -> Rounds[int]:
    weights = (yield from ask(Project(point, guess=np.zeros((point.table.size, 1))))).weights
    scale = 1 / np.sqrt(np.where(weights > 0, weights, np.inf))
    matrix = scale[:, None] * (yield from ask(Multiply(point, directions=np.diag(scale)))).sums
    return int(np.sum(np.linalg.eigvalsh(matrix) > 1e-10))


def without_absorbed(at: Evaluation) -> Evaluation:
    """Terms are standardised, so the rows' weight is the size of one. Of an absorbed term only rounding is left."""
    if not at.finite:
        return at
    diagonal = np.diag(at.sensitivity)
    real = diagonal > ABSORBED * at.sums["weight"][0]
    scale = real / np.sqrt(np.where(real, diagonal, 1.0))
    pivots = kernels.ordered_pivots(at.sensitivity * np.outer(scale, scale), _COLLINEAR)
    # The error of the sweep can hide that a sum of terms is absorbed. Its last term is made exactly that of the others.
    spanned, change = real & (pivots <= _COLLINEAR), np.diag(real * 1.0)
    if spanned.any():
        others = Inverse.of(at.sensitivity * np.outer(real & ~spanned, real & ~spanned)).matrix
        change[:, spanned] = np.triu(others @ at.sensitivity)[:, spanned]
    return at.through(change)


@attrs.define(eq=False, kw_only=True)
class Profile:
    """Evaluates θ with the effects at their best. It keeps those, and the terms' `projections`, for the next θ."""

    point: Point
    poisson: bool
    projections: Floats
    references: tuple[int, ...] = ()
    solved: bool = True
    _projected: bool = attrs.field(default=False, init=False)
    _too_large: bool = attrs.field(default=False, init=False)
    _matrix: NormalMatrix | None = attrs.field(default=None, init=False)

    def evaluate(self, request: Request) -> Rounds[Evaluation]:
        moved = float(np.abs(request.theta - self.point.theta).max(initial=0.0))
        self.move(request.theta)
        if self.point.table.size:
            yield from self._settle(moved)
        at = yield from ask(SumSwept(self.point, projections=self.projections, variability=request.variability))
        if not self.references:
            return without_absorbed(at)
        # The references must be the terms that are made exactly collinear, so they go last for that.
        order = np.append(np.setdiff1d(np.arange(len(at.score)), self.references), self.references)
        turn = np.eye(len(order))[:, order]
        return without_absorbed(at.through(turn)).through(turn.T)

    def move(self, theta: Floats) -> None:
        effects = self.point.effects - self.projections @ (theta - self.point.theta)
        self.point = attrs.evolve(self.point, theta=theta, effects=effects)

    def _settle(self, moved: float) -> Rounds[None]:
        """Newton's method for a Poisson fit. Only its last step needs to project the terms too."""
        near = self._projected and moved < _NEAR
        for _ in range(_MOST_STEPS if self.poisson else 0):
            step, gain = yield from (self._project() if near else self._solve(self._no_effects, _ROUGHLY))
            longest = np.abs(step).max()
            self._add(step[:, 0] * min(1.0, _LONGEST_STEP / max(longest, 1e-300)))
            # The effect of a level that is separated never settles, but it soon explains nothing.
            if near and not (longest > _SETTLED and gain > 1e-6):
                return
            near = not (longest > _NEAR and gain > 1e-6)
        # The projections of a linear model's terms do not depend on θ.
        again = self.poisson or not self._projected
        step, _ = yield from (self._project() if again else self._solve(self._no_effects, 0.0))
        self._add(step[:, 0])

    @property
    def _no_effects(self) -> Floats:
        return np.zeros((self.point.table.size, 1))

    def _project(self) -> Rounds[tuple[Floats, float]]:
        """`_solve` for the working response, which renews the terms' projections on the way."""
        found, gain = yield from self._solve(np.hstack([self.projections, self._no_effects]), 0.0)
        self.projections, self._projected = np.ascontiguousarray(found[:, :-1]), True
        return found[:, -1:], gain

    def _add(self, step: Floats) -> None:
        # A θ at which the model is undefined must not spoil the effects for the next.
        self.point = attrs.evolve(self.point, effects=self.point.effects + np.nan_to_num(step, posinf=0, neginf=0))

    def _solve(self, guess: Floats, roughly: float) -> Rounds[tuple[Floats, float]]:
        """The columns' crossed effects, and how much of the last column they explain, in rows."""
        first = yield from ask(Project(self.point, guess=guess))
        if not np.isfinite(first.squares).all():
            return guess, 0.0
        gradients = Gradients(first, guess, roughly)
        if not self.poisson and self._matrix:
            _in_the_driver(gradients, self._matrix)
        else:
            yield from self._by_rounds(gradients, first.weights)
        self.solved &= not len(gradients.live)
        explained = 1 - gradients.left[-1] / first.squares[-1] if first.squares[-1] else 0.0
        return gradients.effects, float(first.rows * explained)

    def _by_rounds(self, gradients: Gradients, weights: Floats) -> Rounds[None]:
        """Well linked levels are solved in less time than their matrix takes to form."""
        for _ in range(MOST_ITERATIONS):
            if not len(gradients.live):
                return
            if not self._too_large and (self._matrix or gradients.pace > _SLOW):
                entries = yield from ask(FormMatrix(self.point))
                self._too_large = entries.too_large
                if not entries.too_large:
                    self._matrix = NormalMatrix.of(entries, weights)
                    return _in_the_driver(gradients, self._matrix)
            gradients.step((yield from ask(Multiply(self.point, directions=gradients.directions))).sums)


def _in_the_driver(gradients: Gradients, normal: NormalMatrix) -> None:
    """Iterate, and factorise once the iterations have cost a share of what that would."""
    products, factorised = 0, False
    for _ in range(MOST_ITERATIONS):
        if not len(gradients.live):
            return
        if not factorised and products >= _SHARE_ITERATED * normal.cost_of_factorising:
            change, factorised = normal.solve(gradients.residuals), True
            gradients.jump(change, normal.matrix @ change)
        else:
            products += len(gradients.live)
            gradients.step(normal.matrix @ gradients.directions)
