"""What follows from any reducer's LP statistics: the ranking, the shapes, and doubts about the discoveries."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from metafw import Caution, Estimate, Fits, Rounds
from metafw.errors import listed
from metafw.numerics import distributions
from metafw_plugins.mappers.lp import directions
from metafw_plugins.mappers.lp.categories import Explained
from metafw_plugins.mappers.lp.columns import Ranker, flagged
from metafw_plugins.mappers.lp.cuts import Cut, by_level, by_range
from metafw_plugins.mappers.lp.pooled import MOST_DESCRIBED, Pooled, PooledEstimate
from metafw_plugins.mappers.lp.response import Response
from metafw_plugins.mappers.lp.shapes import Shape, shapes_of, shapes_table
from metafw_plugins.mappers.lp.statistics import Statistics, terms_of
from metafw_plugins.mappers.lp.variables import Ranking, strength

_MOST_SHAPES, _FEWEST_DRAWN, _MOST_DRAWN = 20, 3, 12
# Text is worth a warning if its strength as categories is greater by this factor and this much.
_UNDERRATED_TIMES, _UNDERRATED_BY = 1.3, 0.05


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Conclusions:
    """`unordered` are the text predictors that have several levels and no stated order."""

    mapper: Ranker
    fits: Fits
    estimate: Estimate
    unordered: Sequence[str]

    def rounds(self) -> Rounds[Estimate]:
        response, shapes = Response.of(self.mapper, self.fits), dict[str, Shape]()
        leading = self._ranking.leading(_MOST_SHAPES)
        # Sites' summaries of earlier releases lack the response, and their studies end without this round.
        if self._pooled and all("response" in summary.notes for summary in self.fits.summaries):
            cuts = yield from self._cuts(self._pooled.found, leading)
            shapes = (yield from shapes_of(self.mapper, cuts, response, self.fits.level)) if cuts else {}
        tested = zip(self._ranking.names, np.isfinite(self._ranking.columns["p_value"]), strict=True)
        words = {name: self._direction(name, shapes.get(name)) if own else directions.UNTESTED for name, own in tested}
        tables = {"variables": self._ranking.table(list(words.values()), response.headline)}
        if shapes:
            remarks = ["They pool the partitions, which the ranking holds apart."] * (not self._of_all_rows)
            drawn = min(max(len(self._discovered & shapes.keys()), _FEWEST_DRAWN), _MOST_DRAWN)
            tables["shapes"] = shapes_table(shapes, response, self.fits.level, drawn, remarks)
        notes = [
            *self._against_means(words, shapes),
            *self._about_categories(),
            *self._without_shapes([name for name in leading if name not in shapes]),
        ]
        estimate = attrs.evolve(self.estimate, tables={**self.estimate.tables, **tables})
        if len(self._positions) > MOST_DESCRIBED:
            found = self._pooled.found if self._pooled else Pooled()
            estimate = attrs.evolve(estimate, description=found.description(self.mapper.order))
        return estimate.adding(warnings=[*self._fragile(), *self._underrated()], notes=notes)

    @cached_property
    def _pooled(self) -> PooledEstimate | None:
        return next((one for one in (self.estimate, self.estimate.pooled) if isinstance(one, PooledEstimate)), None)

    @property
    def _of_all_rows(self) -> bool:
        """Whether the answer stands for the undivided rows, and not for what holds within partitions."""
        return self._pooled is self.estimate or self.fits.arbitrary or len(self.fits.names) == 1

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: k for k, (name,) in enumerate(self.fits.schema.predictors)}

    @cached_property
    def _statistics(self) -> Statistics:
        if isinstance(self.estimate, PooledEstimate):
            return self.estimate.statistics
        within = Statistics.within(self.fits, terms_of(self.fits.schema, self.mapper.order), self.estimate)
        return (
            attrs.evolve(within, fragile=self._pooled.statistics.fragile)
            if self._pooled and self._of_all_rows
            else within
        )

    @cached_property
    def _explained(self) -> dict[str, Explained]:
        if self._pooled and self._of_all_rows and len(self.fits.names) > 1:
            return dict(self._pooled.found.explained)
        return {
            name: Explained.within(np.array([summary.notes["categories"][k] for summary in self.fits.summaries]))
            for k, name in enumerate(self.mapper.categorical)
        }

    @cached_property
    def _ranking(self) -> Ranking:
        return Ranking.of(list(self._positions), self._statistics, self._explained, self.fits.level)

    @cached_property
    def _discovered(self) -> set[str]:
        return {name for name, found in zip(self._ranking.names, self._ranking.found, strict=True) if found}

    def _cuts(self, found: Pooled, leading: list[str]) -> Rounds[dict[str, tuple[Cut, list[str], bool]]]:
        wanted = dict.fromkeys([*leading, *self.unordered[:_MOST_SHAPES]])
        if not self.fits.at_sites:
            yield from found.pool(self.mapper, self.fits, [n for n in wanted if n not in found.margins | found.levels])
        cuts = {}
        for name in leading:
            levels, margin = self.fits.schema.levels.get(name), found.margins.get(name)
            if levels and (own := found.levels.get(name)):
                cuts[name] = (*by_level(name, own.codes, own.weights, levels), False)
            elif levels and margin and name in self.unordered:
                knots = margin.bins.knots
                cuts[name] = (*by_level(name, knots, margin.by_bin(margin.atoms.counts)[1::2], levels), False)
            elif margin:
                cuts[name] = (*by_range(margin, levels), True)
        return cuts

    def _direction(self, name: str, shape: Shape | None) -> str:
        if name not in self._discovered:
            return directions.UNCLEAR
        if name in self._explained or name in self.unordered:
            return directions.BY_LEVEL
        k, levels = self._positions[name], self.fits.schema.levels.get(name, ())
        estimate = self._statistics.estimate[k]
        if flagged(self.fits.schema, name):
            return f"{'higher' if estimate[0] > 0 else 'lower'} when missing"
        if len(levels) == 2:
            return f"higher for {levels[int(estimate[0] > 0)]}"
        z = estimate / np.sqrt(self._statistics.variance[k])
        if shape:
            return directions.of_shape(shape, estimate, z, same_rows=self._of_all_rows)
        return directions.of_statistics(estimate, z)

    def _against_means(self, words: Mapping[str, str], shapes: Mapping[str, Shape]) -> Iterator[str]:
        trends = [name for name in shapes if self._of_all_rows and directions.is_trend(words[name])]
        first = self._statistics.estimate[:, 0]
        if odd := [name for name in trends if directions.contradicts(shapes[name], first[self._positions[name]])]:
            yield (
                f"For {listed(odd)}, the response's mean goes the other way than its rank, as a skewed response's can."
                " The ranking tells of the rank, and the shapes of the mean."
            )

    def _about_categories(self) -> Iterator[str]:
        if self._pooled and (refused := self._pooled.found.refused):
            yield f"Left out, because a site would have sent small counts: {listed(refused)}."
        elif self._explained and len(self.fits.names) > 1 and not (self._pooled and self._of_all_rows):
            yield f"The levels of {listed(self._explained)} are compared within each partition."

    def _without_shapes(self, names: list[str]) -> Iterator[str]:
        if names and self.fits.at_sites:
            which = f" of {listed(names)}" if self._pooled else ""
            yield f"The shapes{which} are left out, because sites would have to send counts by value."
        elif names and not self._pooled:
            yield "The shapes are left out; they come with the reducer's check, or with exact."

    def _fragile(self) -> Iterator[str]:
        statistics = self._statistics
        p_values = 2 * distributions.cdf(-np.abs(statistics.estimate) / np.sqrt(statistics.variance))
        passing = distributions.benjamini_hochberg(p_values.ravel()).reshape(p_values.shape) < 1 - self.fits.level
        doubted = {name for name, own in self._explained.items() if own.fragile} & self._discovered
        for name, k in self._positions.items() if statistics.fragile.any() else ():
            # One such order among firm ones leaves the variable a true find.
            firm = np.any(passing[k] & ~statistics.fragile[k])
            if not firm and statistics.fragile[k].any() and (passing[k].any() or name in self._discovered):
                doubted.add(name)
        if doubted:
            yield Caution(
                "rests-on-few-rows",
                f"What was found for {listed(name for name in self._ranking.names if name in doubted)} rests on a few"
                " rows with rare values, where the variance 1/n does not hold. Set variance: robust.",
            )

    def _underrated(self) -> Iterator[str]:
        margins, scores = self._pooled.found.margins if self._pooled and self._of_all_rows else {}, []
        for name in (name for name in self.unordered if name in margins and not margins[name].atoms.thinned):
            atoms, k = margins[name].atoms, self._ranking.names.index(name)
            n, ranked, df = self._ranking.columns["n"][k], self._ranking.columns["strength"][k], len(atoms.counts) - 1
            share = np.sum(atoms.sums**2 / atoms.counts) / (atoms.n or 1.0)
            nominal = float(strength(*np.array([share, n, df])))
            clear = n * share - df > 5 * math.sqrt(2 * max(df, 1))
            if clear and nominal > max(_UNDERRATED_TIMES * ranked, ranked + _UNDERRATED_BY):
                scores.append(f"{name} ({ranked:.2f} against {nominal:.2f})")
        if scores:
            yield Caution(
                "text-as-ordered",
                f"In alphabetical order, text has less strength than its levels explain: {listed(scores, 5)}. List it"
                " under categorical, or give its order under levels.",
            )
