"""Binomial and Poisson models with η = xᵀβ + σu, where each group's u is standard normal and is integrated out."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from metafw import Evaluation, Floats, Indices, Rounds, Sums, kernels
from metafw.numerics import Inverse
from metafw.regression import Design, Newton, Sample, Solution
from metafw_plugins.mappers.glm.families import Family
from metafw_plugins.mappers.mixed.quadrature import Posteriors, modes

SIGMA, CROSS, _OWN = "sigma", "sigma by term", "sigma alone"
_FIRST_SIGMA = 1.0


@attrs.frozen(eq=False)
class Groups:
    """A sample's rows at one θ and σ. Every u has a value for each group."""

    sample: Sample[Any]
    family: Family
    eta: Floats
    sigma: float

    @property
    def _starts(self) -> Indices:
        assert self.sample.clusters is not None
        return self.sample.clusters

    def likeliest(self) -> Floats:
        return modes(self.sample, self.family.kernel, self.eta, self.sigma)

    def by_row(self, values: Floats) -> Floats:
        return np.repeat(values, np.diff(self._starts))

    def totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts[:-1])

    def sums(self, values: Floats, u: Floats) -> Floats:
        """By group, Σ value·(x, u): η's derivatives in β and σ."""
        return np.column_stack([self.sample.design.combine(values, self._starts), self.totals(values) * u])

    def row_terms(self, u: Floats) -> tuple[Floats, Floats]:
        """Each row's score and information in η, without its weight."""
        eta = self.eta + self.by_row(self.sigma * u)
        return kernels.glm_rows(self.family.kernel, self.family.link.name, eta, self.sample.y)[1:]

    def weighted_terms(self, u: Floats) -> tuple[Floats, Floats]:
        score, information = self.row_terms(u)
        return self.sample.weighted(score), self.sample.weighted(information)

    def misfit(self, u: Floats) -> Floats:
        """The sums of a GLM's check for overdispersion, less the share of each row that its intercept takes up.

        A binomial row's weight is taken for its trials.
        """
        repeats = self.family.counts and self.sample.repeats
        (score, information), counts = self.weighted_terms(u), self.sample.frequencies if repeats else 1.0
        prior = 1 + self.sigma**2 * self.by_row(self.totals(information))
        score, information = score / counts, information / counts
        left, unit = counts * (1 - self.sigma**2 * information / prior), np.maximum(information, 1.0)
        expected = information / unit
        return np.array(
            [np.sum(counts * score**2 / unit), left @ expected, left @ (expected * (2 * expected + 1 / unit))]
        )


@np.errstate(all="ignore")
def marginal_sums(groups: Groups) -> Evaluation:
    """By Louis's identity, the information is the posterior mean of a group's own, less the variance of its score.

    With large counts both are huge, and nearly equal. So the integral is taken over v = u + cᵀ(β, σ), where c is the
    `drift` of the mode as they change. That leaves the likelihood as it is, and the score nearly constant.
    """
    sample, sigma, mode = groups.sample, groups.sigma, groups.likeliest()
    posteriors, (score, information) = (
        Posteriors.of(sample, groups.family.kernel, groups.eta, sigma),
        groups.weighted_terms(mode),
    )
    drift = groups.sums(information, mode) * (sigma / (1 + sigma**2 * groups.totals(information)))[:, None]

    def scores_at(u: Floats, score: Floats) -> Floats:
        return np.asarray(groups.sums(score, u) - drift * (sigma * groups.totals(score) - u)[:, None])

    centre, misfit = scores_at(mode, score), groups.misfit(mode)
    moments, pull = np.zeros((3, len(score))), np.zeros(len(mode))
    means, squares = np.zeros_like(drift), np.zeros((drift.shape[1],) * 2)
    for u, share in zip(posteriors.points, posteriors.shares, strict=True):
        if share.max() < 1e-17:
            continue
        score, information = groups.weighted_terms(u)
        information, own = information * groups.by_row(share), groups.by_row(u)
        moments += [information, information * own, information * own * own]
        pull += share * groups.totals(score)
        moved = scores_at(u, score) - centre
        means += share[:, None] * moved
        squares += Design.dense(moved).gram(share)
    joint, total = (
        _own_information(groups, moments, drift, pull) - squares + means.T @ means,
        (means + centre).sum(axis=0),
    )
    return Evaluation(
        n=sample.n,
        score=total[:-1],
        sensitivity=joint[:-1, :-1],
        loss=posteriors.loss,
        units=sample.units,
        sums={CROSS: joint[-1, :-1], _OWN: np.array([total[-1], joint[-1, -1]]), "misfit": misfit},
    )


def _own_information(groups: Groups, moments: Floats, drift: Floats, pull: Floats) -> Floats:
    """In (β, σ) at a fixed v. The posterior means are of each row's information times 1, u and u², and of Σ score."""
    design, sigma = groups.sample.design, groups.sigma
    cross = design.score(moments[1])
    plain = np.block([[design.gram(moments[0]), cross[:, None]], [cross, moments[2].sum()]])
    sums = groups.sums(moments[0], 0 * pull)
    sums[:, -1] = groups.totals(moments[1])
    half = drift * ((1 + sigma**2 * groups.totals(moments[0])) / 2)[:, None] - sigma * sums
    half[:, -1] += pull
    return np.asarray(plain + drift.T @ half + half.T @ drift)


def _jointly(at: Evaluation, sigma: float) -> Evaluation:
    """With σ as the last term. Where the likelihood is not concave in σ, the steps go uphill by half of it."""
    cross, (score, information) = at.sums[CROSS], at.sums[_OWN]
    joint = np.block([[at.sensitivity, cross[:, None]], [cross, information]])
    if at.finite and not information - cross @ Inverse.of(at.sensitivity).matrix @ cross > 1e-9 * abs(information):
        joint = np.pad(at.sensitivity, (0, 1))
        joint[-1, -1] = 2 * abs(score) / max(abs(sigma), 1e-6) + 1e-9
    return attrs.evolve(at, score=np.append(at.score, score), sensitivity=joint)


def _profiled(joint: Floats) -> Floats:
    return np.asarray(joint[:-1, :-1] - np.outer(joint[-1, :-1], joint[-1, :-1]) / joint[-1, -1])


def maximised(
    evaluate: Callable[[Floats, Sums], Rounds[Evaluation]], starts: list[Floats], sigma: float | None, newton: Newton
) -> Rounds[Solution | None]:
    """The solution in β, whose sensitivity allows for σ being an estimate. σ is its nuisance."""

    def joint(theta: Floats, nuisance: Sums) -> Rounds[Evaluation]:
        return _jointly((yield from evaluate(theta[:-1], {SIGMA: theta[-1:]})), theta[-1])

    reported = np.pad(newton.reported, ((0, 0), (0, 1)))
    points = [np.append(start, sigma or _FIRST_SIGMA) for start in starts]
    if (found := (yield from attrs.evolve(newton, reported=reported).rounds(points, {}, joint))) is None:
        return None
    matrix, theta = found.at.sensitivity, found.estimate
    former = found.former and Inverse.of(_profiled(found.former.source))
    at = attrs.evolve(found.at, score=0 * theta[:-1], sensitivity=_profiled(matrix))
    # The likelihood is even in σ, so a maximum at zero is reached like any other, but for rounding.
    sigma = abs(theta[-1]) * (theta[-1] ** 2 * matrix[-1, -1] > 1e-6)
    return attrs.evolve(found, theta=theta[:-1], at=at, nuisance={SIGMA: np.array([sigma])}, former=former)
