"""Several analyses matched to their data: which must wait for which, and which can share a pass."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import attrs

from metafw.contracts.needs import positions_of
from metafw.contracts.source import Source, Table
from metafw.data.expressions import Expression
from metafw.engine.journal import digest
from metafw.engine.plan import Plan, make_plan
from metafw.engine.predicting import Models
from metafw.errors import InputError, OptionError, quoted, suggestion
from metafw.spec.model import Analyses, Analysis
from metafw.version import __version__


@attrs.frozen(eq=False, slots=False)
class Agenda:
    """Each analysis has a plan, in which other analyses' predictions are still blank, or else one of the `faults`."""

    spec: Analyses
    plans: Mapping[str, Plan]
    faults: Mapping[str, InputError]

    @classmethod
    def of(cls, spec: Analyses, table: Table, planner: Callable[..., Plan] = make_plan) -> "Agenda":
        plans, faults, models = {}, {}, Models(spec.members)
        for name, analysis in spec.members.items():
            try:
                with analysis.blaming("source"):
                    _check_own_columns(analysis, spec.source)
                plans[name] = planner(analysis, table, models=models)
            except InputError as error:
                faults[name] = error
        agenda = cls(spec, plans, faults)
        circular = {name: agenda._circle(name) for name in plans if name in agenda._behind(agenda.awaited(name))}
        return cls(spec, {name: plans[name] for name in plans if name not in circular}, faults | circular)

    def awaited(self, name: str) -> list[str]:
        """The analyses whose predictions this one uses."""
        predictions = self.plans[name].recipe.predictions.values() if name in self.plans else ()
        return [one.model.name for one in predictions if one.model.name in self.spec.members]

    def _behind(self, names: Iterable[str]) -> set[str]:
        found, pending = set[str](), list(names)
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += self.awaited(name)
        return found

    def _circle(self, name: str) -> InputError:
        predictions = self.plans[name].recipe.predictions.values()
        column = next(one.column for one in predictions if name in self._behind([one.model.name]))
        problem = f"{name} uses {quoted(column)}, which needs its own result; move predict to the analyses that use it"
        return InputError(self.spec.members[name].origin.message(("source", "predict", column), problem))

    def chosen(self, only: Sequence[str]) -> list[str]:
        """These analyses and those that they wait for, in the spec's order; with none, all."""
        names = list(self.spec.members)
        for name in (name for name in only if name not in names):
            raise InputError(f"{self.spec.origin.name} has no analysis {quoted(name)}{suggestion(name, names)}")
        wanted = self._behind(only or names)
        return [name for name in names if name in wanted]

    def passes(self, names: Sequence[str]) -> Iterator[list[str]]:
        """Those that others wait for go first, so that the others can join a later pass."""
        waiting = [name for name in names if name in self.plans]
        while waiting:
            awaited = {other for name in waiting for other in self.awaited(name)}
            ready = [name for name in waiting if not set(self.awaited(name)).intersection(waiting)]
            first = self.plans[next((name for name in ready if name in awaited), ready[0])].recipe
            yield (sharing := [name for name in ready if self.plans[name].recipe.deals_like(first)])
            waiting = [name for name in waiting if name not in sharing]

    @functools.cached_property
    def fingerprints(self) -> dict[str, str]:
        """None where there is no telling whether the data has changed."""
        found: dict[str, str] = {}
        for name in (name for sharing in self.passes(list(self.plans)) for name in sharing):
            plan, before = self.plans[name], [found.get(other) for other in self.awaited(name)]
            if plan.table.version is not None and all(before):
                found[name] = digest([__version__, plan.table.version, plan.meaning, before])
        return found


def _check_own_columns(analysis: Analysis, shared: Source) -> None:
    """The source's expressions are the same for all, so an analysis cannot replace a column that they read."""
    derive = {f"source.derive.{name}": text for name, text in shared.derive.items()}
    where = {"source.where": shared.where} if shared.where else {}
    for block, later in (("predict", derive | where), ("derive", where)):
        own = [name for name in getattr(analysis.source, block) if name not in getattr(shared, block)]
        for key, text in later.items() if own else ():
            for name in (name for name in own if positions_of(name, Expression.of(key, text).program.columns)):
                raise OptionError(f"source.{block}.{name}", f"{key} reads a column of that name; choose another")
