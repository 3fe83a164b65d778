"""Both calibration lines where a round is dear: they take their steps together, and each step has its sandwich."""

from collections.abc import Callable, Mapping

import attrs
import numpy as np

from metafw import Floats, Rounds, ask
from metafw.errors import Refused
from metafw.numerics import Inverse
from metafw_plugins.mappers.validate.at_site import Lines, Step
from metafw_plugins.mappers.validate.calibration import Line
from metafw_plugins.mappers.validate.measures import Values


@attrs.define(eq=False, kw_only=True)
class JointLines:
    """Over `n` observations in so many `units`.

    A step whose square, in standard errors, is under `close` is the last, and leaves an error of about that size.
    """

    binary: bool
    robust: bool
    n: float
    units: float
    close: float = 1e-6
    rounds: int = 12
    refused: bool = attrs.field(default=False, init=False)

    def solved(self, starts: Mapping[str, Line], question: Callable[[tuple[Line, ...]], Lines]) -> Rounds[Values]:
        """Those that converge before a site has `refused` a step."""
        climbs, found = {term: _Climb(line) for term, line in starts.items()}, Values()
        for taken in range(self.rounds):
            if not climbs:
                break
            try:
                steps = (yield from ask(question(tuple(climb.ahead for climb in climbs.values())))).lines
            except Refused:
                self.refused = True
                break
            # Least squares takes one step. After a perfect fit, rounding would never seem small beside the deviance.
            arrived = taken and not self.binary
            for (term, climb), at in zip(list(climbs.items()), steps, strict=True):
                if not (inverse := Inverse.of(at.information)).kept.all():
                    # A step that went far too far leaves all the weight on a row or two.
                    if climb.helped(at):
                        del climbs[term]
                    else:
                        climb.shorten()
                elif (step := inverse.matrix @ at.score) @ at.score <= self.close * at.deviance / self.n or arrived:
                    found[term] = (climbs.pop(term).ahead.theta + step)[-1], self._variance(at, inverse)
                else:
                    climb.advance(at, step)
        return found

    def _variance(self, at: Step, inverse: Inverse) -> float:
        bread, size = inverse.matrix[-1], len(at.score)
        if self.robust:
            return float(bread @ at.variability @ bread) if self.units > size else np.nan
        if self.binary:
            return float(bread[-1])
        return float(bread[-1] * (at.deviance / (self.n - size))) if self.n > size else np.nan


@attrs.define(eq=False)
class _Climb:
    """Newton's method, shortening a step that does not help."""

    ahead: Line
    _best: Floats | None = None
    _deviance: float = np.inf

    def helped(self, at: Step) -> bool:
        return self._best is None or at.deviance <= self._deviance * (1 + 1e-12)

    def advance(self, at: Step, step: Floats) -> None:
        if self.helped(at):
            self._best, self._deviance = self.ahead.theta, at.deviance
            self.ahead = attrs.evolve(self.ahead, theta=self._best + step)
        else:
            self.shorten()

    def shorten(self) -> None:
        assert self._best is not None
        self.ahead = attrs.evolve(self.ahead, theta=self._best + (self.ahead.theta - self._best) / 4)
