"""A GLM's deviances and log-likelihoods, from the fit's loss and a few sums that do not depend on θ."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from metafw import Evaluation, Fits, Floats, Request, Rounds, Sums
from metafw.regression import Newton, NoteRule, Sample, likelihoods
from metafw_plugins.mappers.glm.families import Family

OWN_MEAN = "own mean"


@np.errstate(divide="ignore", invalid="ignore")
def response_notes(family: Family, sample: Sample[Any]) -> Sums:
    rows = family.tallied(sample)
    notes = {"response": np.array([rows[1].sum(), *family.constants(sample, *rows)])}
    if (plain := rows if sample.offset is None else family.without_offset(sample, sample.offset)) is None:
        return notes
    y, w = plain
    mean = np.average(y, weights=w)
    return {**notes, OWN_MEAN: np.array([w.sum(), mean, w @ family.unit_deviance(y, mean)])}


@np.errstate(divide="ignore", invalid="ignore")
def merged_means(family: Family, fits: Fits) -> Floats:
    """The deviance about all rows' mean is that within the partitions, about their own, and that between them."""
    weights, means, within = np.transpose(fits.notes(OWN_MEAN))
    mean = np.average(means, weights=weights)
    return np.array([weights.sum(), mean, within.sum() + weights @ family.unit_deviance(means, mean)])


@attrs.frozen(kw_only=True)
class OwnMean(NoteRule):
    """The weight, the mean, and the deviance about that."""

    family: Family

    def merged(self, fits: Fits, name: str) -> Floats:
        return merged_means(self.family, fits)

    def first(self, sample: Sample[Any], note: Floats | None) -> Floats | None:
        return None if note is None else note[0] * np.array([1.0, note[1]])

    @np.errstate(divide="ignore", invalid="ignore")
    def second(self, sample: Sample[Any], note: Floats, first: Floats) -> Floats:
        return np.asarray(note[2] + note[0] * self.family.unit_deviance(note[1:2], first[1] / first[0]))

    def totalled(self, first: Floats, second: Floats | None) -> Floats:
        assert second is not None
        return np.array([first[0], first[1] / first[0], *second])


@attrs.frozen
class Response:
    """All rows' weight, and their `Family.constants`."""

    family: Family
    weight: float
    saturated: float
    constant: float

    @classmethod
    def of(cls, family: Family, fits: Fits) -> "Response | None":
        """None for summaries from version 0.1."""
        return cls(family, *np.sum(notes, axis=0)) if (notes := fits.notes("response")) else None

    def deviance(self, loss: float | None) -> float:
        return max(2 * ((np.nan if loss is None else loss) - self.saturated), 0.0)

    def likelihoods(self, deviance: float, null: float, n: float, rank: int) -> dict[str, float]:
        own, of_null = (
            self.constant - self.saturated + self.family.log_likelihood(one, n, self.weight) for one in (deviance, null)
        )
        return likelihoods(own, of_null, parameters=rank + self.family.dispersed, n=n)


def null_loss(
    fits: Fits, evaluate: Callable[[Request], Rounds[Evaluation]], *, intercept: bool, capped: bool
) -> Rounds[float]:
    """That of the model with only the offset and any intercept. Only a masked study of sites spends rounds on it."""
    if fits.at_sites and not fits.masked:
        return np.nan
    first = np.eye(len(fits.absorb), 1) * intercept

    def at(level: Floats, nuisance: Sums) -> Rounds[Evaluation]:
        return (yield from evaluate(Request(theta=first @ level, basis=fits.basis))).through(first)

    start = np.average([local.start[:1] for local in fits.locals], axis=0, weights=fits.sizes)
    newton = Newton(tolerance=1e-5, limit=15 if fits.masked else 50, reported=np.eye(1), capped=capped)
    solution = yield from newton.rounds([start], {}, at)
    return solution.at.loss if solution and solution.converged and solution.at.loss is not None else np.nan
