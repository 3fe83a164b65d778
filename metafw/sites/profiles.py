"""A rough profile of each column at a site, from which the coordinator can tell other units or codes."""

import functools
import math
from collections.abc import Mapping

import attrs

from metafw.contracts.exposure import Over
from metafw.contracts.needs import Needs
from metafw.contracts.rounds import total
from metafw.contracts.statistic import merged_by, statistic, summed
from metafw.engine.questions import OfRows
from metafw.engine.stages import Stages
from metafw.regression import Regression
from metafw.sites.sketches import Sketch, sketches_of

_FEW_VALUES = 10
_FEWEST_ROWS = 10
_MOMENTS = Over("rows", "each numeric column's mean and standard deviation, rounded")


@statistic(kw_only=True)
class Profile:
    """A category, or a number with few values, has the `shares` of those that are not rare, down to a power of two."""

    mean: float | None = merged_by(min, _MOMENTS, default=None)
    sd: float | None = merged_by(min, _MOMENTS, default=None)
    shares: Mapping[str, float] = merged_by(min, Over("rows", "which values of a column are common"), default={})


@statistic
class Profiles:
    columns: Mapping[str, Profile] = summed()
    events: float | None = summed(Over("rows", "the number of events"), default=None)


def profiles_of(stages: Stages, least: int) -> Profiles:
    """Weights and predictions are in no one's units."""
    needs, schema, mapper = stages.ingested.recipe.needs, stages.view.catalogue.schema, stages.view.mapper
    names = sorted(schema.numeric - {needs.weights, *stages.analysis.source.predict})
    counts = needs.weights if needs.repeats else None
    measure = OfRows(functools.partial(sketches_of, names, counts, max(_FEW_VALUES, least)))
    numbers = total(stages.alone(stages.measured("checking", measure))).columns
    labels = {name: dict(zip(schema.levels[name], own, strict=True)) for name, own in stages.counts.items()}
    outcomes = [use.name for use in needs.uses if use.option in ("response", "event")]
    if isinstance(mapper, Regression):
        outcomes = [*mapper.parsed.survival[-1:], *outcomes, mapper.outcome or ""]
    return Profiler(needs=needs, least=least, numbers=numbers, labels=labels).profiles(next(iter(outcomes), ""))


@attrs.frozen(kw_only=True)
class Profiler:
    """`labels` has each category's rows by label."""

    needs: Needs
    least: int
    numbers: Mapping[str, Sketch]
    labels: Mapping[str, Mapping[str, float]]

    def profiles(self, outcome: str) -> Profiles:
        columns = {name: self._of_number(name, sketch) for name, sketch in self.numbers.items()}
        columns |= {name: Profile(shares=self._shares(counts)) for name, counts in self.labels.items()}
        # A category may be held under another name than its column's.
        named = {use.name: use.column for use in self.needs.uses}
        return Profiles({named.get(name, name): own for name, own in columns.items()}, self._events(outcome))

    def _of_number(self, name: str, sketch: Sketch) -> Profile:
        few = len(sketch.counts) <= max(_FEW_VALUES, self.least)
        shares = self._shares({f"{value:.15g}": rows for value, rows in sketch.counts.items()}) if few else {}
        # The moments of a few values could give a small count of one of them.
        telling = few and (name in self.needs.suppressed or min(sketch.counts.values(), default=0) < self.least)
        if telling or sketch.n < max(self.least, _FEWEST_ROWS) or not 0 < sketch.variance < math.inf:
            return Profile(shares=shares)
        digits = 1 - math.floor(math.log10(sd := math.sqrt(sketch.variance)))
        return Profile(mean=round(sketch.mean, digits), sd=round(sd, digits), shares=shares)

    def _shares(self, counts: Mapping[str, float]) -> dict[str, float]:
        n = sum(counts.values())
        return {
            value: 2.0 ** math.floor(math.log2(rows / n))
            for value, rows in sorted(counts.items())
            if rows >= max(self.least, 1e-4 * n) > 0
        }

    def _events(self, outcome: str) -> float | None:
        """Of an outcome that is 0 or 1, or has two labels."""
        if outcome in self.numbers and set(counts := self.numbers[outcome].counts) <= {0, 1}:
            both = [counts.get(0, 0.0), counts.get(1, 0.0)]
        elif outcome in self.labels and len(self.labels[outcome]) == 2:
            both = list(self.labels[outcome].values())
        else:
            return None
        return None if any(0 < rows < self.least for rows in both) else float(both[1])
