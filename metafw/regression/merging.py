"""One summary for several partitions: for a site that is larger than its memory, or for sites under masks."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from metafw.contracts.fits import Fits
from metafw.foundation.arrays import Floats
from metafw.numerics.basis import Basis
from metafw.regression.leverage import UnitMoments
from metafw.regression.newton import Solution
from metafw.regression.pooled import one_step
from metafw.regression.sample import Sample
from metafw.regression.weighting import EFFECTIVE

# A variance below this share of the squares that it was taken from is their rounding error.
_ROUNDING = 1e-13


@attrs.frozen
class NoteRule:
    """How the partitions' notes of one name become that of all rows. This one adds them up.

    Under masks there are only the totals of two rounds, of each partition's `first` and `second`. What is None is not
    sent, and must be None at every site. A note that only masks call for is worked out by `of`.
    """

    of: Callable[[Sample[Any]], Floats] | None = None

    def merged(self, fits: Fits, name: str) -> Floats | None:
        """From the partitions' own notes. With None it is left out."""
        return np.asarray(np.sum([own.notes[name] for own in fits.summaries if name in own.notes], axis=0))

    def first(self, sample: Sample[Any], note: Floats | None) -> Floats | None:
        return note

    def second(self, sample: Sample[Any], note: Floats, first: Floats) -> Floats | None:
        """Given the total of the `first`."""
        return None

    def totalled(self, first: Floats, second: Floats | None) -> Floats | None:
        return first


class _Unsent(NoteRule):
    """It serves to compare or to weigh partitions, which masks rule out."""

    def first(self, sample: Sample[Any], note: Floats | None) -> None:
        return None


class LeftOut(_Unsent):
    """It is about a partition's own fit."""

    def merged(self, fits: Fits, name: str) -> None:
        return None


class IfAny(NoteRule):
    """One number, which a partition leaves out if it is zero."""

    def first(self, sample: Sample[Any], note: Floats | None) -> Floats:
        return np.zeros(1) if note is None else note

    def totalled(self, first: Floats, second: Floats | None) -> Floats | None:
        return first if first.any() else None


class _Mean(NoteRule):
    def merged(self, fits: Fits, name: str) -> Floats:
        return np.asarray(np.average(fits.notes(name), axis=0, weights=fits.sizes))

    def first(self, sample: Sample[Any], note: Floats | None) -> Floats | None:
        return None if note is None else sample.n * np.append(note, 1.0)

    def totalled(self, first: Floats, second: Floats | None) -> Floats:
        return np.asarray(first[:-1] / first[-1])


def _rough_sums(n: float, centre: Floats, squares: Floats) -> Floats:
    return np.array([np.full(len(centre), n), n * centre, squares])


def rough_basis(first: Floats) -> Basis:
    """About its centres sums keep their digits, and in its units they stay within the range of the masks.

    The squares of very small numbers are below that range, and then the mean serves.
    """
    centre, square = first[1:] / first[0]
    return Basis(centre, np.maximum(np.sqrt(square), np.abs(centre)))


class Moments(NoteRule):
    """The columns' centres and spreads."""

    def merged(self, fits: Fits, name: str) -> Floats | None:
        return None if fits.moments is None else np.array([fits.moments.centre, fits.moments.spread])

    def first(self, sample: Sample[Any], note: Floats | None) -> Floats | None:
        return None if note is None else _rough_sums(sample.n, note[0], sample.n * np.sum(note**2, axis=0))

    def second(self, sample: Sample[Any], note: Floats, first: Floats) -> Floats:
        rough = rough_basis(first)
        shift, spread = (note[0] - rough.centre) / rough.scale, note[1] / rough.scale
        return np.asarray(sample.n * np.array([shift, shift**2 + spread**2]))

    def totalled(self, first: Floats, second: Floats | None) -> Floats:
        assert second is not None
        rough, (shift, square) = rough_basis(first), second / first[0]
        variance = np.where(square - shift**2 > _ROUNDING * square, square - shift**2, 0.0)
        return np.array([rough.centre + shift * rough.scale, np.sqrt(variance) * rough.scale])


class _OfUnits(NoteRule):
    def merged(self, fits: Fits, name: str) -> Floats:
        return np.asarray(UnitMoments.noted(fits).reduced().moments[0])

    def first(self, sample: Sample[Any], note: Floats | None) -> Floats | None:
        if note is None:
            return None
        squares = self._own(sample, note).in_basis(Basis.raw(note.shape[1])).moments[0, 3]
        return _rough_sums(sample.n, note[0], squares)

    def second(self, sample: Sample[Any], note: Floats, first: Floats) -> Floats:
        return np.asarray(self._own(sample, note).in_basis(rough_basis(first)).moments[0, 2:])

    def _own(self, sample: Sample[Any], note: Floats) -> UnitMoments:
        return UnitMoments(note[None], UnitMoments.sizes_of(sample, sample.frequencies))

    def totalled(self, first: Floats, second: Floats | None) -> Floats:
        assert second is not None
        rough = rough_basis(first)
        return np.vstack([rough.centre, rough.scale, second])


# For each note that is no plain sum. A function stands for `NoteRule.merged` alone, so it rules masks out.
NoteRules: TypeAlias = Mapping[str, NoteRule | Callable[[Fits], Floats | None]]

NOTE_RULES: NoteRules = {
    "separated": LeftOut(),
    "variance factor": LeftOut(),
    "fractional weights": IfAny(),
    EFFECTIVE: _Unsent(),
    "mean weight": _Mean(),
    "moments": Moments(),
    "unit moments": _OfUnits(),
}


def merged_notes(fits: Fits, rules: NoteRules) -> dict[str, Floats]:
    def merged(name: str) -> Floats | None:
        rule = rules.get(name, NoteRule())
        return rule.merged(fits, name) if isinstance(rule, NoteRule) else rule(fits)

    names = dict.fromkeys(name for summary in fits.summaries for name in summary.notes)
    return {name: note for name in names if (note := merged(name)) is not None}


def approximation(fits: Fits) -> Solution:
    """The sum of the partitions' quadratics, which serves as a start. It has no estimates of its own."""
    theta, at = one_step(fits)[0], fits.local_total
    at = attrs.evolve(at, score=np.sum([local.target for local in fits.locals], axis=0) - at.sensitivity @ theta)
    return Solution(theta=theta, at=at)
