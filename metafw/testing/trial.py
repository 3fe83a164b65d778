"""A mapper at work on a table, with the steps that the engine hides laid open."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from metafw.contracts.capabilities import HasVariability
from metafw.contracts.fits import Fits
from metafw.contracts.mapper import Mapper, Partition
from metafw.contracts.rounds import Question, total
from metafw.contracts.summary import Evaluation, Request
from metafw.data.store import StoredPartition
from metafw.engine.loading import load
from metafw.engine.plan import make_plan, open_table
from metafw.engine.session import Session
from metafw.foundation.arrays import Floats, Indices, Keys
from metafw.numerics.linalg import Inverse
from metafw.sites.masks.admitting import admit
from metafw.spec.consortium import Consortium
from metafw.spec.loading import load_spec
from metafw.spec.model import Analysis

WHOLE = {"kind": "random", "count": 1}


class WatchedPartition:
    """Implements `Partition`, and keeps every array that it hands out beside a copy."""

    def __init__(self, source: Partition) -> None:
        self.name, self.rows, self.wanted = source.name, source.rows, source.wanted
        self.schema, self.layout = source.schema, source.layout
        self._source = source
        self._lent: list[tuple[str, NDArray[Any], bytes]] = []

    def numbers(self, column: str) -> Floats:
        return self._lend(self._source.numbers, column)

    def codes(self, column: str) -> Indices:
        return self._lend(self._source.codes, column)

    def keys(self, column: str) -> Keys:
        return self._lend(self._source.keys, column)

    def changed(self) -> set[str]:
        return {column for column, values, original in self._lent if values.tobytes() != original}

    def _lend(self, read: Callable[[str], NDArray[Any]], column: str) -> NDArray[Any]:
        values = read(column)
        self._lent.append((column, values, values.tobytes()))
        return values


@attrs.frozen(eq=False, slots=False)
class Trial:
    analysis: Analysis
    partitions: list[WatchedPartition]

    @classmethod
    def of(cls, mapper: Mapper[Any], table: Any, partitioner: Mapping[str, Any] = WHOLE) -> "Trial":
        return cls._loaded(load_spec({"mapper": mapper, "partitioner": partitioner, "executor": "serial"}), table)

    @classmethod
    def masked(cls, mapper: Mapper[Any], table: Any, partitioner: Mapping[str, Any]) -> "Trial":
        """With the mapper and the columns that sites under masks would have."""
        spec = {"mapper": mapper, "partitioner": partitioner, "reducer": "exact", "executor": "serial"}
        analysis = attrs.evolve(load_spec(spec), consortium=Consortium(coordinator="", sites={}, masked=True))
        admit(analysis := analysis.adapted(at_sites=True))
        return cls._loaded(analysis, table, site=True)

    @classmethod
    def _loaded(cls, analysis: Analysis, table: Any, *, site: bool = False) -> "Trial":
        with Session(analysis) as session:
            opened = open_table(analysis, table, session.scratch)
            plan = make_plan(analysis, opened, site=site, pieces=analysis.partitioner if site else None)
            (stages,) = load(session, [attrs.evolve(plan, wanted=analysis.mapper.provides)], in_memory=True)
            stages.alone(stages.prepared())
            stored = [StoredPartition(reference, stages.view.catalogue) for reference in stages.ingested.references]
        return cls(analysis, [WatchedPartition(partition) for partition in stored])

    @property
    def mapper(self) -> Mapper[Any]:
        return self.analysis.mapper

    @cached_property
    def prepared(self) -> list[Any]:
        return [self.mapper.prepare(partition) for partition in self.partitions]

    def fit(self) -> Fits:
        first, names = self.partitions[0], [partition.name for partition in self.partitions]
        summaries = [self.mapper.fit(data) for data in self.prepared]
        fits = Fits.gather(self.mapper, first.schema, first.layout, names, summaries)
        if first.layout.terms and not np.any(np.isfinite(fits.estimates) & (fits.variances > 0)):
            raise AssertionError(f"no term has an estimate and a variance on this data ({summaries[0].status})")
        return fits

    def answers(self, question: Question[Any]) -> list[Any]:
        return [question.answer(self.mapper, data) for data in self.prepared]

    def evaluate(self, request: Request) -> Evaluation:
        evaluations: list[Evaluation] = self.answers(request)
        return total(evaluations)


def at_estimate(fits: Fits) -> Request:
    """A request at the first partition's estimate as it is reported."""
    return fits.request(fits.theta_of(fits.estimates[0]), variability=bool(HasVariability.of(fits.mapper)))


def standard_errors(fits: Fits) -> Floats:
    """Those of the first partition's θ in the common basis; 1 for a term that it cannot estimate."""
    local = fits.locals[0]
    variability = local.at.variability if fits.robust else None
    variances = np.abs(np.diag(Inverse.of(local.at.sensitivity).covariance(local.dispersion, variability)))
    return np.sqrt(np.where(variances > 0, variances, 1.0))
