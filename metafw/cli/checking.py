"""`metafw check`: the plan of a run, from the spec and the data's first rows."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from metafw.contracts.source import Table
from metafw.data.ingest import Ingest
from metafw.data.readers import Here
from metafw.engine.agenda import Agenda
from metafw.engine.plan import Plan, make_plan
from metafw.engine.run import check_only
from metafw.engine.session import Session
from metafw.engine.several import joined
from metafw.errors import InputError, counted, listed
from metafw.spec.consortium import Consortium
from metafw.spec.model import Analyses, Analysis, block_of
from metafw.spec.registry import ROLES
from metafw.text import printable

_MOST_LISTED = 60
_NAMES = {"\t": "tab", " ": "space"}


def plan_lines(spec: Analysis | Analyses, only: Sequence[str] = ()) -> list[str]:
    check_only(spec, only)
    lines = _of_one(spec) if isinstance(spec, Analysis) else _of_several(spec, only)
    return [
        *lines,
        *_of_consortium(spec.consortium),
        "",
        "The spec fits the data's columns and first rows. A run checks all the rows.",
    ]


def _of_one(analysis: Analysis) -> list[str]:
    with Session(analysis) as session:
        plan = make_plan(analysis, session.open(None))
        forms = _forms(plan, session)
    spec = plan.analysis.to_mapping()
    return _aligned({**_data(plan.table), **{role: _block(spec[role]) for role in ROLES}, **forms})


def _of_several(spec: Analyses, only: Sequence[str]) -> list[str]:
    with Session(first := next(iter(spec.members.values()))) as session:
        agenda = Agenda.of(spec, table := session.open(None))
        names = agenda.chosen(only)
        forms, faults = {}, {name: agenda.faults[name] for name in names if name in agenda.faults}
        for name in (name for name in names if name not in faults):
            try:
                forms[name] = _forms(agenda.plans[name], session)
            except InputError as error:
                faults[name] = error
    if faults:
        raise joined(faults)
    shared = {"source": _block(block_of(spec.source)), "executor": _block(block_of(first.executor))}
    passes = {f"pass {k}": listed(sharing, _MOST_LISTED) for k, sharing in enumerate(agenda.passes(names), 1)}
    lines = _aligned({**_data(table), **shared, **passes})
    for name in names:
        lines += ["", *_aligned({"analysis": name, **_own(agenda.plans[name].analysis, spec), **forms[name]})]
    return lines


def _of_consortium(consortium: Consortium | None) -> list[str]:
    if consortium is None:
        return []
    files = "sealed and masked" if consortium.masked else "sealed"
    return ["", *_aligned({"consortium": f"{listed(consortium.sites, _MOST_LISTED)}; {files} between sites"})]


def _own(analysis: Analysis, spec: Analyses) -> dict[str, str]:
    own: dict[str, object] = {
        key: {
            name: text for name, text in getattr(analysis.source, key).items() if name not in getattr(spec.source, key)
        }
        for key in ("predict", "derive")
    }
    entries = {key: _written(value) for key, value in {**own, "where": analysis.where}.items() if value}
    return entries | {role: _block(block_of(getattr(analysis, role))) for role in ("partitioner", "mapper", "reducer")}


def _forms(plan: Plan, session: Session) -> dict[str, str]:
    """How the columns will be used, as the first rows suggest."""
    with plan.analysis.blaming("mapper"):
        recipe = Ingest(plan.table, Here(folder=session.scratch, room=0)).preview(plan.recipe)
    forms = defaultdict(list)
    for form, name in recipe.slots:
        forms[form].append(name)
    return {f"as {form}": listed(names, _MOST_LISTED) for form, names in forms.items()}


def _data(table: Table) -> dict[str, str]:
    size = f", {counted(table.rows, 'row')}" if table.rows is not None else ""
    entries = {"data": f"{table.name}: {counted(len(table.columns), 'column')}{size}"}
    if detected := table.shares[0].detected():
        entries["read as"] = ", ".join(f"{key} {_written(value)}" for key, value in detected.items())
    return entries


def _block(block: Mapping[str, Any]) -> str:
    options = [
        f"{key}: {_written(value)}"
        for key, value in block.items()
        if key not in ("kind", "predictors") and value not in (None, [], {})
    ]
    return str(block["kind"]) + (f" ({', '.join(options)})" if options else "")


def _aligned(entries: Mapping[str, str]) -> list[str]:
    return [
        textwrap.fill(printable(text), 80, initial_indent=f"{key:<13}", subsequent_indent=" " * 13)
        for key, text in entries.items()
    ]


def _written(value: object) -> str:
    """The value as a spec would give it."""
    if isinstance(value, Mapping):
        return "{" + listed((f"{_written(key)}: {_written(item)}" for key, item in value.items()), _MOST_LISTED) + "}"
    if isinstance(value, list | tuple):
        return f"[{listed(map(_written, value), _MOST_LISTED)}]"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    text = _NAMES.get(value) or " ".join(value.split())
    if re.fullmatch(r"[\w/][^,:#\[\]{}]*|\.[\w./-]+", text):
        return text
    return f'"{text}"' if "'" in text else f"'{text}'"
