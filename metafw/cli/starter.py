"""`metafw init`: a starter spec for a file."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from metafw.cli.survey import Column, surveyed
from metafw.contracts.needs import Columns
from metafw.errors import InputError, OptionError
from metafw.spec.loading import load_source
from metafw.text import printable, without_credentials

_MOST_LEVELS = 30
_MOST_IN_A_REGRESSION = 25
_YAML = r"""[\[{].*|'[^']*'|"[^"]*\""""
_RESPONSE_NAMES = re.compile(r"y|target|label|outcome|response|survived|class|score|price", re.IGNORECASE)


def starter_spec(path: str, response: str | None, settings: Sequence[str]) -> str:
    try:
        table = load_source({"path": path}, settings, "metafw init").open(Path())
        columns = surveyed(table)
        chosen = Columns(table.name, table.columns).require(response, "--response") if response else None
    except OptionError as error:
        hint = f" (--set {error.key}=...)" if error.key.startswith("source.") else ""
        raise InputError(f"metafw init: {error.problem}{hint}") from error
    outcome = _response(columns, chosen, table.name)
    reading = [
        f"  {key.removeprefix('source.')}: {value if re.fullmatch(_YAML, value) else _scalar(value)}"
        for key, _, value in (s.partition("=") for s in settings)
    ]
    lines = [
        "# A starter spec. Check the response and the predictors, then: metafw run THIS_FILE --out results",
        f"name: {_scalar(f'{outcome.name} in {table.name}')}",
        "source:",
        f"  path: {_scalar(without_credentials(path))}  # relative to this file",
        *reading,
        '  # derive: {late: "delay > 15"}  # new columns, in SQL',
        '  # where: "year >= 2020"',
        "mapper:  # `metafw plugins mapper` lists the other models and options",
        *_model_lines(outcome, [column for column in columns if column is not outcome], guessed=chosen is None),
        "# partitioner: {kind: column, by: site}  # default: random, by the data's size",
        "reducer: {kind: exact}  # the answer of all rows; for sites that differ: random_effects",
    ]
    return "\n".join(map(printable, lines)) + "\n"


def _response(columns: list[Column], chosen: str | None, source: str) -> Column:
    usable = [
        column for column in columns if not column.objection() and (column.kind != "text" or column.distinct == 2)
    ]
    named = [
        column
        for column in (columns if chosen else usable)
        if (column.name == chosen if chosen else _RESPONSE_NAMES.fullmatch(column.name))
    ]
    if not (candidates := named or [column for column in usable if column.kind != "date"]) or len(columns) < 2:
        raise InputError(f"{source} needs a column to explain and at least one other; name the first with --response")
    return candidates[-1]


def _model_lines(outcome: Column, others: list[Column], *, guessed: bool) -> list[str]:
    """A regression; or a screening, for a response that only has an order or for very many columns."""
    screening = (outcome.kind == "text" and outcome.distinct != 2) or len(others) > _MOST_IN_A_REGRESSION
    cluster, cluster_lines = _cluster(others)
    others = [column for column in others if column is not cluster]
    objections = {column: column.objection(screening=screening) for column in others}
    predictors = [column for column in others if not objections[column]]
    family = "binomial" if outcome.distinct == 2 else "gaussian"
    return [
        *(["  kind: lp  # ranks the predictors one by one"] if screening else ["  kind: glm", f"  family: {family}"]),
        f"  response: {_scalar(outcome.name)}  # {outcome.comment}{'; a guess' * guessed}",
        *cluster_lines,
        *(_screening_lines(predictors) if screening else _regression_lines(outcome, predictors, others)),
        "  predictors:" if predictors else "  predictors: []",
        *(f"    {'# ' * bool(why)}- {_scalar(own.name)}  # {why or own.comment}" for own, why in objections.items()),
    ]


def _cluster(columns: list[Column]) -> tuple[Column | None, list[str]]:
    """It is set if both the name and the rows' order point to it, and otherwise only suggested."""
    if not (able := [column for column in columns if column.may_cluster]):
        return None, []
    best = max(able, key=lambda column: (column.named_as_id, column.in_blocks, column.distinct))
    rows = f"about {best.rows / best.distinct:,.0f} rows share each value"
    if best.named_as_id and best.in_blocks:
        return best, [f"  cluster: {_scalar(best.name)}  # {rows}, so they may depend on each other"]
    return None, [f"  # cluster: {_scalar(best.name)}  # {rows}; set this if they depend on each other"]


def _screening_lines(predictors: list[Column]) -> Iterator[str]:
    yield "  order: 2  # trends and U shapes"
    if nominal := [c for c in predictors if c.named_as_id or ((c.kind == "text" or c.labelled) and c.distinct > 2)]:
        yield f"  categorical: {_listed(nominal)}  # ids and labels, which have no order"
    if any(column.census.present < column.rows for column in predictors):
        yield "  missingness: true  # also ask whether a gap goes with the response"


def _regression_lines(outcome: Column, predictors: list[Column], others: list[Column]) -> Iterator[str]:
    event = [outcome] if outcome.distinct == 2 and outcome.kind == "number" else []
    if coded := [*event, *(column for column in predictors if column.labelled)]:
        comment = "  # the response's larger value is the event" * bool(event)
        yield f"  categorical: {_listed(coded)}{comment}"
    if ids := [c for c in others if c.named_as_id and c.repeats and c.distinct <= _MOST_LEVELS]:
        yield f"  # To compare the values of an id, list it under both categorical and predictors: {_listed(ids)}"
    if wide := [c for c in predictors if (c.kind == "text" or c.labelled) and c.distinct > _MOST_LEVELS]:
        yield f"  max_levels: {{{', '.join(f'{_scalar(column.name)}: {_MOST_LEVELS}' for column in wide)}}}"


def _listed(columns: list[Column]) -> str:
    return f"[{', '.join(_scalar(column.name) for column in columns)}]"


def _scalar(text: str) -> str:
    return (
        text
        if re.fullmatch(r"[\w./][\w./-]*( [\w./-]+)*", text) and text.lower() != "null"
        else json.dumps(text, ensure_ascii=False)
    )
