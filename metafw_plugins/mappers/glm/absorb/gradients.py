"""Conjugate gradients for several columns' crossed effects at once."""

import numpy as np

from metafw import Floats, Indices
from metafw_plugins.mappers.glm.absorb.questions import Residuals

# Shares of a column's sum of squares: what may be left to explain, and what marks it as absorbed.
_SOLVED, ABSORBED = 1e-13, 1e-12


class Gradients:
    """`left` has the columns' sums of squares, and `live` those that are not solved yet.

    `pace` is the share of its error that the slowest column kept in the last step.
    """

    live: Indices
    pace = 0.0

    def __init__(self, first: Residuals, guess: Floats, roughly: float) -> None:
        self.effects, self.residuals, self.left = guess.copy(), first.sums.copy(), first.squares.copy()
        self._inverse = 1 / np.where(first.weights > 0, first.weights, np.inf)[:, None]
        terms = np.arange(len(self.left)) < len(self.left) - 1
        self._enough = np.maximum(
            roughly * np.sum(self._inverse * self.residuals**2, axis=0),
            _SOLVED * ABSORBED * np.maximum(self.left, first.weights.sum() * terms),
        )
        self._restart()

    @property
    def directions(self) -> Floats:
        return np.ascontiguousarray(self._directions[:, self.live])

    def step(self, images: Floats) -> None:
        """`images` is the normal matrix times the `directions`."""
        live, own, sizes = self.live, self.directions, self._sizes[self.live]
        bends = np.sum(own * images, axis=0)
        lengths = sizes / np.where(bends > 0, bends, np.inf)
        self.effects[:, live] += lengths * own
        self.residuals[:, live] -= lengths * images
        self.left[live] -= lengths * sizes
        following = np.sum(self._inverse * self.residuals[:, live] ** 2, axis=0) * (bends > 0)
        self._directions[:, live] = self._inverse * self.residuals[:, live] + following / sizes * own
        self._sizes[live], self.pace = following, float(np.max(following / sizes))
        self._judge()

    def jump(self, change: Floats, images: Floats) -> None:
        """Add a change that was found in another way."""
        self.effects += change
        self.left -= np.sum(change * (2 * self.residuals - images), axis=0)
        self.residuals -= images
        self._restart()

    def _restart(self) -> None:
        self._directions = self._inverse * self.residuals
        self._sizes = np.sum(self.residuals * self._directions, axis=0)
        self._judge()

    def _judge(self) -> None:
        self.live = np.flatnonzero(self._sizes > np.maximum(_SOLVED * self.left, self._enough))
