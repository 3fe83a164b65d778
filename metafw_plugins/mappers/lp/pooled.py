"""The LP statistics of the undivided rows.

A column with too many distinct values is put in bins, which are made finer until they cannot matter.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from metafw import Estimate, Fits, Mask, Refused, Rounds, Schema, ask
from metafw_plugins.mappers.lp.atoms import score_functions
from metafw_plugins.mappers.lp.columns import Ranker, flagged
from metafw_plugins.mappers.lp.pairs import Margin, Pair, paired, response_of
from metafw_plugins.mappers.lp.questions import CountIfSafe, CountValues
from metafw_plugins.mappers.lp.screening import Screened
from metafw_plugins.mappers.lp.statistics import Statistics

FEWEST_ATOMS = 8192
# Of a column, and of all the columns in one message.
_MOST_ATOMS = 2**20
# In standard errors. It is a standard deviation, and four of those reach the 0.01 that is promised.
BINNING_ERROR = 0.0025
# Past this, only the strongest predictors' margins and score functions are kept.
MOST_DESCRIBED = 1000


@attrs.define(eq=False)
class Pooled(Screened):
    """`errors` has what bins may have cost each binned predictor, in standard errors."""

    margins: dict[str, Margin] = attrs.field(factory=dict)
    errors: dict[str, float] = attrs.field(factory=dict)
    refused: list[str] = attrs.field(factory=list)

    def pool(self, mapper: Ranker, fits: Fits, names: Sequence[str]) -> Rounds[None]:
        """Add these predictors."""
        n = float(fits.sizes.sum())
        optional = [name for name in names if fits.at_sites and _is_nominal(mapper, fits.schema, name)]
        # Studies that an earlier release began must be asked the same questions.
        size = _at_once(mapper, math.inf if fits.at_sites else n, most := _atoms(mapper.order, n))
        for batch in _batches([name for name in names if name not in optional], size):
            yield from self._add(mapper, CountValues(predictors=batch, most=most))
        for name in optional:
            try:
                yield from self._add(mapper, CountIfSafe(predictors=(name,), most=most))
            except Refused:
                self.refused.append(name)

    def description(self, order: int) -> dict[str, Any]:
        return {
            "score_functions": {name: score_functions(x.atoms, order) for name, x in self.margins.items() if x.atoms.n}
        }

    def _add(self, mapper: Ranker, question: CountValues) -> Rounds[None]:
        pairs, most = (yield from _counted(mapper, question)), question.most
        while most < _MOST_ATOMS and (
            rough := [n for n, pair in pairs.items() if _error(mapper, pair) > BINNING_ERROR]
        ):
            most = min(4 * most, _MOST_ATOMS)
            for batch in _batches(rough, _MOST_ATOMS // most):
                pairs |= yield from _counted(mapper, attrs.evolve(question, predictors=batch, most=most))
        yield from self.screen(mapper, pairs)
        self.errors |= {name: _error(mapper, pair) for name, pair in pairs.items() if pair.binned}
        self.margins |= {name: pair.x for name, pair in pairs.items() if name in self.ranked}
        if len(self.margins) > MOST_DESCRIBED:
            evidence = {
                name: np.nansum((own := self.ranked[name]).moments[0] ** 2 * own.weight) for name in self.margins
            }
            kept = sorted(evidence, key=evidence.__getitem__)[-MOST_DESCRIBED:]
            self.margins = {name: self.margins[name] for name in kept}


@attrs.frozen(eq=False, kw_only=True)
class PooledEstimate(Estimate):
    """With what the tables of variables and shapes are made from. One partition's own fit leaves nothing `found`."""

    statistics: Statistics
    found: Pooled

    @classmethod
    def of(cls, statistics: Statistics, terms: Mask, found: Pooled) -> "PooledEstimate":
        rows = np.where(np.isnan(statistics.variance), np.nan, statistics.n)
        return cls(
            estimate=statistics.estimate[terms],
            covariance=statistics.variance[terms],
            df=statistics.df[terms] if statistics.df is not None and terms.any() else None,
            columns={"n": rows[terms]},
            statistics=statistics,
            found=found,
        )


def first_question(mapper: Ranker, names: Sequence[str], n: float) -> CountValues:
    most = _atoms(mapper.order, n)
    return CountValues(predictors=tuple(names[: _at_once(mapper, n, most)]), most=most)


def _atoms(order: int, n: float) -> int:
    """Bins bias a statistic by about slope²/(12·bins²), while its standard error falls as 1/√n."""
    slope = math.sqrt(2 * order * (order + 1) * (2 * order + 1))
    return min(max(FEWEST_ATOMS, math.ceil(slope * max(500, 13 * n**0.25))), _MOST_ATOMS)


def _at_once(mapper: Ranker, n: float, most: int) -> int:
    """A column has no more values than rows, though small weights can hide those. Influences take a table an order."""
    tables = math.ceil(mapper.order / 4) if mapper.robust else 1
    return max(_MOST_ATOMS // math.ceil(min(most, max(n, most / 16)) * tables), 1)


def _batches(names: Sequence[str], size: int) -> Iterator[tuple[str, ...]]:
    return (tuple(names[first : first + size]) for first in range(0, len(names), size))


def _counted(mapper: Ranker, question: CountValues) -> Rounds[dict[str, Pair]]:
    margins = yield from ask(question)
    return (yield from paired(mapper, question.predictors, margins, response_of(mapper, margins)))


def _error(mapper: Ranker, pair: Pair) -> float:
    return pair.binning_error(0 if pair.x.bins.column in mapper.categorical else mapper.order)


def _is_nominal(mapper: Ranker, schema: Schema, name: str) -> bool:
    return (flagged(schema, name) or name) in mapper.categorical
