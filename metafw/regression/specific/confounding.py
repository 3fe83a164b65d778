"""Whether partitions confound the pooled fit: how far an intercept for each would move the other terms.

Whether that is beyond chance is judged by one Newton step from a round of the pooled fit, so it takes no round of its
own. The partitions' separate fits would bring their small-sample bias, which many partitions make significant. But
where they are large, a step from those tells better how far a term moves.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.exposure import Over
from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Question, Rounds, relayed, total
from metafw.contracts.statistic import statistic, summed
from metafw.contracts.summary import INCOMPLETE, NOT_ALONE, OK, Evaluation, LocalFit, Request
from metafw.errors import counted
from metafw.foundation.arrays import Floats, Indices, Mask
from metafw.foundation.cautions import Caution
from metafw.numerics import distributions
from metafw.numerics.linalg import Inverse
from metafw.regression.exposure import NEVER_SENT
from metafw.regression.pooled import one_step
from metafw.regression.specific.arrowhead import Arrow, Split, common_fits

_CHANCE = 0.01
_ROWS_FOR_EACH_TERM, _NEARLY_ALL = 30, 0.9
# A round is near enough to the answer once its step is under the first in standard errors, or the second in θ.
_NEAR, _SHORT = 1.0, 0.01


@statistic
class Within:
    """The sums with each partition's intercepts profiled out, and the covariance of that score with the plain one."""

    at: Evaluation = summed()
    cross: Floats | None = summed(Over("rows", "for each pair of terms, weighted sums of their products"))

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, at: Evaluation, split: Split) -> "Within":
        plain = Evaluation(n=at.n, score=at.score, sensitivity=at.sensitivity, variability=at.variability)
        arrow = Arrow.of(plain, split)
        return cls(arrow.profile(), None if at.variability is None else arrow.scores(at.variability))


@statistic
class Compared:
    at: Evaluation = summed()
    within: Within = summed()


@attrs.frozen(eq=False)
class Compare(Question[Compared]):
    """For a `request` whose answers merge before the driver sees them. Sites are not asked it."""

    request: Request
    intercepts: Indices

    def answer(self, mapper: Any, data: Any) -> Compared:
        at = self.request.answer(mapper, data)
        return Compared(at, Within.of(at, Split.of(np.isin(np.arange(len(at.score)), self.intercepts))))

    def cells(self, mapper: Any, data: Any) -> Mapping[str, Floats]:
        return {"the pieces of its rows": NEVER_SENT}


@attrs.define(eq=False)
class Watch:
    """It follows a solver's rounds until one is near the answer, and keeps the `latest` comparison.

    Where the model takes several steps, a comparison is not `due` until the next point is likely to be near. In a
    `linear` model one step is exact.
    """

    fits: Fits
    split: Split
    due: bool
    linear: bool
    latest: Compared | None = None
    _near: bool = False

    def over(self, solving: Rounds[Estimate]) -> Rounds[Estimate]:
        return relayed(solving, self._answers)

    def over_summaries(self, estimate: Estimate) -> None:
        """For an answer that took no such rounds. It is judged only if it is about the pooled one, as not all are."""
        if not self._large:
            return
        theta = one_step(self.fits)[0]
        if np.any((self.fits.reported @ theta - estimate.estimate) ** 2 > estimate.variance):
            return
        each = (_moved(local, theta) for local in self.fits.locals)
        self.latest = total(Compared(at, Within.of(at, self.split)) for at in each)

    def _answers(self, asked: Any) -> Rounds[Iterable[Any]]:
        if self._near or not isinstance(asked, Request) or (self.fits.robust and not asked.variability):
            return (yield asked)
        if asked.apart:
            return self._passed(asked, (yield asked))
        if not self.due:
            at: Evaluation = total((yield asked))
            # Newton's method leaves about the square of its step.
            self.due = at.finite and self._is_short(at, power=2)
            return [at]
        compared: Compared = total((yield Compare(asked, self.split.own)))
        self._note(asked, compared)
        return [compared.at]

    def _passed(self, asked: Request, answers: Iterable[Evaluation]) -> Iterator[Evaluation]:
        found: Compared | None = None
        for at in answers:
            own = Compared(at, Within.of(at, self.split))
            found = own if found is None else total([found, own])
            yield at
        assert found is not None
        self._note(asked, found)

    def _note(self, asked: Request, compared: Compared) -> None:
        if not (at := compared.at).finite:
            return
        self.latest, renewed = compared, self.fits.nuisance(at)
        if self.fits.smooth and renewed.keys() == asked.nuisance.keys():
            settled = all(np.allclose(own, asked.nuisance[name], 0, 0.02) for name, own in renewed.items())
            self._near = settled and self._is_short(at)

    @np.errstate(all="ignore")
    def _is_short(self, at: Evaluation, power: int = 1) -> bool:
        inverse, variability = Inverse.of(at.sensitivity), at.variability if self.fits.robust else None
        errors = np.sqrt(np.abs(np.diag(inverse.covariance(at.dispersion(inverse.rank), variability))))
        step = np.abs(inverse.matrix @ at.score) ** power
        return bool(np.all(step <= np.maximum(_NEAR * errors, _SHORT * (at.pearson is None))))

    @np.errstate(all="ignore")
    def warnings(self, estimate: Estimate, excess: float, remedy: str) -> Iterator[str]:
        """The rows may vary `excess` times more than the model's variance allows."""
        if self.latest is None:
            return
        common, (steps, chance, compared) = self.split.common, self._steps(self.latest, estimate)
        compared &= ~np.isin(common, self.fits.layout.unpenalised)
        beyond = distributions.quantile(1 - _CHANCE / max(compared.sum(), 1) / 2)
        if not (compared := compared & (np.abs(steps) > beyond * np.sqrt(excess * chance))).any():
            return
        pooled, better = estimate.estimate[common], self._from_separate_fits() if self._large else None
        values = pooled + steps if better is None else better
        sizes = np.nan_to_num(compared * np.abs(values - pooled) / np.sqrt(estimate.variance[common]))
        if sizes[worst := int(sizes.argmax())] > 1:
            name, others = self.fits.layout.terms[common[worst]], np.count_nonzero(sizes > 1) - 1
            more = f" That moves {counted(int(others), 'other term')} too." * bool(others)
            within = f"about {values[worst]:.3g}"
            # In a nonlinear model a single step can be several standard errors off.
            if better is None and not self.linear:
                within = "higher" if steps[worst] > 0 else "lower"
            yield Caution(
                "confounded-by-partition",
                f"The partitions confound the pooled fit: {name} is {pooled[worst]:.3g} here, and {within} with an"
                f" intercept for each partition.{more} {remedy}",
            )

    @property
    def _large(self) -> bool:
        """Whether nearly all rows are in partitions that have a good fit of their own."""
        sizes, statuses = self.fits.sizes, [summary.status for summary in self.fits.summaries]
        sound = np.isin(statuses, [OK, INCOMPLETE]) & (sizes >= _ROWS_FOR_EACH_TERM * self.split.size)
        return bool(sizes[sound].sum() >= _NEARLY_ALL * sizes.sum())

    def _from_separate_fits(self) -> Floats:
        within = common_fits(self.fits, self.split)
        return within.reported @ one_step(within)[0]

    def _steps(self, found: Compared, estimate: Estimate) -> tuple[Floats, Floats, Mask]:
        """For each reported term but the intercepts: its step, the variance of that, and whether both fits have it."""
        fits, at, within = self.fits, found.at, found.within
        plain, inner = Inverse.of(at.sensitivity), Inverse.of(within.at.sensitivity)
        rows, block = fits.reported[self.split.common], self.split.blocks(fits.reported)[3]
        pooled, apart = rows @ plain.matrix, block @ inner.matrix
        known = ~inner.involved(block).any(axis=1) & ~plain.involved(rows).any(axis=1)
        if not fits.robust or within.cross is None or at.variability is None or within.at.variability is None:
            chance = at.dispersion(plain.rank) * (np.sum(apart * block, axis=1) - np.sum(pooled * rows, axis=1))
        else:
            own = np.sum(pooled @ at.variability * pooled, axis=1)
            chance = own + np.sum((apart @ within.at.variability - 2 * pooled @ within.cross) * apart, axis=1)
            # These sums know only of clusters within a partition, and of one way.
            chance *= np.maximum(estimate.variance[self.split.common] / own, 1.0)
        return apart @ within.at.score - pooled @ at.score, np.abs(chance), np.asarray(known)


def _moved(local: LocalFit, theta: Floats) -> Evaluation:
    """A partition's sums at θ, by its quadratic. The score that it gains is shared equally among its units."""
    at, score = local.at, local.target - local.at.sensitivity @ theta
    if at.variability is None:
        return attrs.evolve(at, score=score)
    return attrs.evolve(at, score=score, variability=at.variability + np.outer(score, score) / (at.units or np.inf))


def cut_by_response(fits: Fits) -> bool:
    """As files of cases and of controls are: though they have the rows for it, none can estimate anything alone."""
    tried = all(summary.status != NOT_ALONE for summary in fits.summaries)
    return bool(tried and np.isnan(fits.variances).all() and np.median(fits.sizes) > 3 * len(fits.layout.terms))
