"""The driver's part: a model's solver asks about the common terms, and each partition answers at its own."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Question, Rounds, relayed, total
from metafw.contracts.summary import OK, Evaluation, Request
from metafw.errors import OptionError
from metafw.foundation.arrays import Floats, Keys
from metafw.regression.clusters.merging import merged
from metafw.regression.clusters.question import SIGNS, ByCluster, SumByCluster
from metafw.regression.specific.arrowhead import Arrow, Split
from metafw.regression.specific.question import FitOwn, OwnFit
from metafw.regression.specific.spanning import SharedNoise

_NOTHING = Evaluation.undefined(0)


@attrs.frozen(eq=False, kw_only=True)
class Piece:
    """What is kept of a partition's `fit`, whose sums are let go. See `Arrow` for `lean` and `noise`."""

    fit: OwnFit
    units: float
    step: Floats
    lean: Floats
    noise: tuple[Floats, Floats] | None

    @classmethod
    def of(cls, fit: OwnFit, arrow: Arrow) -> "Piece":
        return cls(
            fit=attrs.evolve(fit, at=_NOTHING),
            units=fit.at.n if fit.at.units is None else fit.at.units,
            # Separation shows from one step to the next. Without a step back, each round would go further out.
            step=-arrow.step if fit.separated.any() else arrow.step,
            lean=arrow.lean,
            noise=None if fit.at.variability is None else arrow.noise(),
        )

    def after(self, move: Floats) -> Floats:
        """The own terms, once the common ones have moved so."""
        return self.fit.own + self.step - self.lean @ move


def _in_the_limit(arrow: Arrow) -> Evaluation:
    """The loss that is still to go is about the step times the score. So it does not matter where a partition stops."""
    at = arrow.profile()
    return (
        at if at.loss is None else attrs.evolve(at, loss=at.loss - float(arrow.step @ arrow.at.score[arrow.split.own]))
    )


@attrs.frozen(eq=False, kw_only=True)
class Profile(Evaluation):
    """The sums of the common terms at `theta`. They carry the partitions' pieces, as a solver may end at any point."""

    theta: Floats
    pieces: Sequence[Piece]
    shared: Sequence[SharedNoise] = ()


@attrs.define(eq=False)
class Profiler:
    """It remembers the `latest` point where the model was defined, to start the partitions from."""

    fits: Fits
    split: Split
    latest: Profile | None = None
    _by_cluster: dict[bytes, Profile] = attrs.field(factory=dict)

    def solved(self, rounds: Rounds[Estimate]) -> Rounds[Estimate]:
        """`rounds` are those of the model's solver. The estimate's `final` sums are a `Profile`."""
        estimate = yield from relayed(rounds, self._answers)
        if isinstance(at := estimate.final, Profile) and (again := self._by_cluster.get(at.theta.tobytes())):
            return attrs.evolve(estimate, final=attrs.evolve(at, pieces=again.pieces, shared=again.shared))
        return estimate

    def _answers(self, asked: Any) -> Rounds[Iterable[Any]]:
        if isinstance(asked, SumByCluster) and isinstance(asked.question, Request):
            return [(yield from self._summed_by_cluster(asked, asked.question))]
        if not self._can_stand_for(asked):
            remedy = "put the partitions' column among the predictors instead, as a category"
            raise OptionError("specific", f"{self.fits.mapper.kind} has a solver that cannot allow for it; {remedy}")
        return [(yield from self.profile(asked))]

    def _can_stand_for(self, asked: Any) -> bool:
        """A `FitOwn` carries a request's usual fields, and the name of its class if the mapper lists that."""
        if not isinstance(asked, Request) or len(attrs.fields(type(asked))) > len(attrs.fields(Request)):
            return False
        return type(asked) in self.fits.mapper.questions or type(asked).answer is Request.answer

    @np.errstate(all="ignore")
    def _questions(self, request: Request) -> list[Question[Any]]:
        whole, pooled = self.fits.whole, self.latest or self.fits.local_total
        shared = FitOwn(
            request=request.recast(Request, basis=whole.basis),
            variant=type(request).__name__ * (type(request) in whole.mapper.questions),
            reporting=whole.reporting_basis,
            dispersion=(pooled.pearson or 0.0) / pooled.n,
        )
        starts = self.split.joined(np.array(list(self._starts(request.theta))), request.theta)
        return [attrs.evolve(shared, request=attrs.evolve(shared.request, theta=start)) for start in starts]

    def _starts(self, theta: Floats) -> Iterator[Floats]:
        if self.latest:
            yield from (piece.after(theta - self.latest.theta) for piece in self.latest.pieces)
            return
        own, common = self.split.own, self.split.common
        for summary, local in zip(self.fits.whole.summaries, self.fits.whole.locals, strict=True):
            if summary.status == OK:
                yield local.theta[own] - Arrow.of(local.at, self.split).lean @ (theta - local.theta[common])
            else:
                yield local.start[own]

    def profile(self, request: Request) -> Rounds[Evaluation]:
        answers: Iterable[OwnFit] = yield self._questions(request)
        pieces: list[Piece] = []

        def profiles() -> Iterator[Evaluation]:
            for fit in answers:
                arrow = Arrow(fit.at, self.split, fit.inverse, fit.fading)
                pieces.append(Piece.of(fit, arrow))
                yield _in_the_limit(arrow) if fit.separated.any() else arrow.profile()

        with np.errstate(all="ignore"):
            at = total(profiles())
        if not at.finite:
            return Evaluation.undefined(len(request.theta))
        self.latest = Profile(**attrs.asdict(at, recurse=False), theta=request.theta, pieces=pieces)
        return self.latest

    def _summed_by_cluster(self, asked: SumByCluster, request: Request) -> Rounds[ByCluster]:
        """The solver gets the scores of the common terms. Those of the own terms are kept for their errors."""
        at, basis = (yield from self.profile(request)), self.fits.whole.basis
        assert isinstance(at, Profile)
        thetas = self.split.joined(np.array([piece.fit.own for piece in at.pieces]), request.theta)
        requests = (attrs.evolve(request, theta=theta, basis=basis) for theta in thetas)
        answers: Iterable[ByCluster] = yield [attrs.evolve(asked, question=own, basis=basis) for own in requests]
        noises, errors = list[tuple[Floats, Floats]](), list[list[tuple[Keys, Floats]]]()

        def profiles() -> Iterator[ByCluster]:
            for piece, answer in zip(at.pieces, answers, strict=True):
                arrow = Arrow(answer.at, self.split, piece.fit.inverse, piece.fit.fading)
                noises.append(arrow.noise())
                errors.append([(way.keys, way.scores[:, self.split.own] @ arrow.inverse.T) for way in answer.shared])
                ways = (attrs.evolve(way, scores=arrow.scores(way.scores)) for way in answer.shared)
                yield ByCluster(arrow.profile(), tuple(ways))

        found = merged(profiles())
        ways = [own for own in zip(SIGNS, zip(*errors, strict=True), found.shared, strict=False) if len(own[2].keys)]
        shared = [SharedNoise.of(*way) for way in ways]
        pieces = []
        for k, (piece, noise) in enumerate(zip(at.pieces, noises, strict=True)):
            parts = [noise, *(own.within(k, way[2]) for own, way in zip(shared, ways, strict=True))]
            pieces.append(attrs.evolve(piece, noise=(total(own for own, _ in parts), total(own for _, own in parts))))
        self._by_cluster[request.theta.tobytes()] = attrs.evolve(at, pieces=pieces, shared=shared)
        return found
