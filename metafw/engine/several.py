"""Running a spec's `analyses`, in as few passes as they allow. One that fails leaves the others to finish."""

import contextlib
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from metafw.engine import journal
from metafw.engine.agenda import Agenda
from metafw.engine.analysis import analysed, without_source
from metafw.engine.loading import load
from metafw.engine.plan import Plan, make_plan
from metafw.engine.predicting import Models
from metafw.engine.session import Session
from metafw.engine.stages import Stages
from metafw.engine.visits import unless_interrupted
from metafw.errors import InputError, MetafwError, RunError, first_line, listed
from metafw.results import opening
from metafw.results.result import Result
from metafw.results.several import Results
from metafw.spec.model import Analyses

log = logging.getLogger("metafw")


def run_analyses(
    spec: Analyses, data: Any, out: Path | None, *, only: Sequence[str], resume: bool, progress: bool
) -> tuple[Results, list[MetafwError]]:
    """The results, and the errors behind their `failures`. If no analysis has a result, those are raised."""
    with Session(next(iter(spec.members.values())), progress=progress) as session:
        agenda = Agenda.of(spec, session.open(data))
        names = agenda.chosen(only)
        earlier = _still_valid(out, agenda, names) if out and (resume or only) else {}
        run = _Run(session=session, agenda=agenda, data=data, out=out, resume=resume)
        run.results |= {name: earlier[name] for name in names if name in earlier and (resume or name not in only)}
        if resume:
            run.announce_resuming(names)
        run.run([name for name in names if name not in run.results])
    if not run.results:
        raise joined(run.errors)
    if out is not None:
        run.gathered({name: one for name, one in earlier.items() if name not in names}).save(out)
        run.discard_checkpoints(out, names)
    return run.gathered({}), list(run.errors.values())


def joined(errors: Mapping[str, MetafwError]) -> MetafwError:
    """One error for all, with each cause once."""
    names: dict[str, list[str]] = {}
    for name, error in errors.items():
        names.setdefault(str(error), []).append(name)
    cls = InputError if all(isinstance(error, InputError) for error in errors.values()) else RunError
    return cls("\n".join(f"{listed(own)}: {message}" for message, own in names.items()))


def as_ours(error: Exception) -> MetafwError:
    """Without its traceback, which would keep the pass's rows in memory. --debug shows that."""
    if error.__traceback__:
        log.info("An analysis met this error:", exc_info=error)
    if not isinstance(error, MetafwError):
        return RunError(f"{type(error).__name__}: {first_line(error)}")
    return (InputError if isinstance(error, InputError) else RunError)(str(error))


def _still_valid(out: Path, agenda: Agenda, to_run: Sequence[str]) -> dict[str, Result]:
    """The results in the folder whose spec and data have not changed."""
    try:
        stored = opening.load(out / "result.json")
    except InputError:
        return {}
    if not isinstance(stored, Results):
        return {}
    valid = [name for name in stored if stored.fingerprints.get(name, "") == agenda.fingerprints.get(name)]
    if stale := [name for name in stored if name not in valid and name not in to_run]:
        log.warning("%s will lose its results for %s, whose spec or data may have changed.", out, listed(stale))
    return {name: stored[name] for name in valid}


@attrs.define(eq=False, kw_only=True)
class _Run:
    session: Session
    agenda: Agenda
    data: Any
    out: Path | None
    resume: bool
    results: dict[str, Result] = attrs.field(factory=dict)
    errors: dict[str, MetafwError] = attrs.field(factory=dict)

    def announce_resuming(self, names: Sequence[str]) -> None:
        if self.results:
            log.warning("Keeping the finished results of %s.", listed(self.results))
        elif not any(map(self._was_begun, names)):
            log.warning("Starting afresh, because %s holds no unfinished run.", self.out)

    def _was_begun(self, name: str) -> bool:
        return self.out is not None and (self.out / name / journal.NAME).is_file()

    def run(self, names: Sequence[str]) -> None:
        for name in (name for name in names if name in self.agenda.faults):
            self._fail(name, self.agenda.faults[name])
        models = Models(self.agenda.spec.members, self.results)
        for sharing in self.agenda.passes(names):
            if plans := [plan for name in sharing if (plan := self._plan(name, models))]:
                self._share(plans)

    def _plan(self, name: str, models: Models) -> Plan | None:
        """With the predictions that it waited for."""
        plan, awaited = self.agenda.plans[name], self.agenda.awaited(name)
        if failed := next((other for other in awaited if other in self.errors), None):
            cls = InputError if isinstance(self.errors[failed], InputError) else RunError
            self._fail(name, cls(f"it needs the predictions of {failed}, which has no result"))
            return None
        try:
            return make_plan(self.agenda.spec.members[name], plan.table, models=models) if awaited else plan
        except InputError as error:
            self._fail(name, error)
            return None

    def _share(self, plans: Sequence[Plan]) -> None:
        """A fault that ends the read may concern only some of them, so each half then has a pass of its own."""
        try:
            self._pass(plans)
            return
        except Exception as error:
            fault, divisible = as_ours(unless_interrupted(error)), not isinstance(error, RunError)
        plans = [plan for plan in plans if plan.name not in self.errors and plan.name not in self.results]
        if len(plans) > 1 and divisible:
            self._share(plans[: len(plans) // 2])
            self._share(plans[len(plans) // 2 :])
        else:
            for plan in plans:
                self._fail(plan.name, fault)

    def _pass(self, plans: Sequence[Plan]) -> None:
        with self.session.for_a_pass() as session:
            loaded = load(session, plans, in_memory=self.session.in_memory, failed=self._fail)
            plans = [plan for plan in plans if plan.name not in self.errors]
            visits = [analysed(plan, self._journalled(plan, own)) for plan, own in zip(plans, loaded, strict=True)]
            for plan, outcome in zip(plans, loaded[0].visitor.together(*visits) if loaded else (), strict=True):
                if isinstance(outcome, Exception):
                    self._fail(plan.name, outcome)
                else:
                    self.results[plan.name] = outcome if self.data is None else without_source(outcome)

    def _journalled(self, plan: Plan, stages: Stages) -> Stages:
        # The partitions and their bundles may follow from the others in the pass.
        references = stages.ingested.references
        spec = [self.agenda.fingerprints.get(plan.name), references.names, list(map(len, references.bundles()))]
        resume = self.resume and self._was_begun(plan.name)
        own = journal.Journal(self.out and self.out / plan.name, spec, plan.table.version, resume=resume)
        stages.visitor.session.callback(own.close)
        return attrs.evolve(stages, journal=own)

    def _fail(self, name: str, error: Exception) -> None:
        self.errors[name] = as_ours(error)
        log.warning("The analysis %s failed.", name)

    def gathered(self, others: Mapping[str, Result]) -> Results:
        spec, results, fingerprints = self.agenda.spec, {**others, **self.results}, self.agenda.fingerprints
        return Results(
            results={name: results[name] for name in spec.members if name in results},
            name=spec.name,
            failures={name: str(self.errors[name]) for name in spec.members if name in self.errors},
            fingerprints={name: fingerprints[name] for name in spec.members if name in results.keys() & fingerprints},
        )

    def discard_checkpoints(self, out: Path, names: Sequence[str]) -> None:
        """An analysis that failed through no fault of its input can be resumed."""
        for name in (name for name in names if not isinstance(self.errors.get(name), RunError)):
            with contextlib.suppress(OSError):
                (out / name / journal.NAME).unlink(missing_ok=True)
                (out / name).rmdir()
