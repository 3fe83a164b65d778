"""A result as JSON, and back. Every later version must read what this one writes."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from metafw.contracts.tables import Chart, Findings, Shown
from metafw.foundation.cautions import UNCODED, Caution
from metafw.foundation.files import FORMAT, Json, dumps, plain, records
from metafw.results.parts import TERM_FIELDS, Partitions, RowCounts, WaldTest
from metafw.results.record import Record
from metafw.version import __version__

_AS_THEY_ARE = (
    "version",
    "spec",
    "simulated",
    "rounds",
    "converged",
    "pooled_gap",
    "level",
    "joint",
    "ranked",
    "ratio",
    "notes",
    "details",
    "sources",
    "model",
    "libraries",
)
# The first release did not write these.
_OPTIONAL = ("fit", "effects", "ph_tests", "arbitrary")
RESERVED = frozenset(
    {*(field.alias for field in attrs.fields(Record)), "format", "terms", "warning_codes", "analyses"} - {"ph_tests"}
)
_MOST_IN_A_DIAGONAL = 1000
# The fields of a file with several analyses.
SEVERAL = {
    "analyses": Mapping[str, Mapping[str, Any]],
    "name": str | None,
    "failures": Mapping[str, str],
    "fingerprints": Mapping[str, str],
}


def json_of(result: Record) -> str:
    return dumps(document_of(result)) + "\n"


def json_of_several(results: Mapping[str, Record], **fields: Any) -> str:
    analyses = {name: document_of(result) for name, result in results.items()}
    return dumps({"format": FORMAT, "version": __version__, **plain(fields), "analyses": analyses}, levels=4) + "\n"


def document_of(result: Record) -> Json:
    own = result.partitions
    fields: Json = {
        "name": own.names,
        "n": [int(n) if n.is_integer() else n for n in own.n.tolist()],
        "status": own.status,
    }
    fields |= {"estimate": own.estimate, "std_error": own.std_error}
    fields["shrunken"] = [None] * len(own) if own.shrunken is None else own.shrunken
    return {
        "format": FORMAT,
        **{name: plain(getattr(result, name)) for name in (*_AS_THEY_ARE, *_OPTIONAL)},
        "warnings": [str(warning) for warning in result.warnings],
        "warning_codes": result.warning_codes,
        "rows": attrs.asdict(result.rows),
        "terms": records({"term": result.names, **result.columns}),
        "tests": {name: plain(attrs.asdict(test, filter=_is_given)) for name, test in result.tests.items()},
        **{name: table.rows()[0] if table.single else table.rows() for name, table in result.tables.items()},
        "tables": {name: _presentation(table) for name, table in result.tables.items()},
        "covariance": plain(result.covariance) if result.joint or len(result.names) <= _MOST_IN_A_DIAGONAL else None,
        "partitions": records(fields),
    }


def fields_of(document: Json) -> dict[str, Any]:
    def column(table: str, field: str) -> list[Any]:
        return [record[field] for record in document[table]]

    shrunken = column("partitions", "shrunken")
    partitions = Partitions(
        names=tuple(column("partitions", "name")),
        n=np.array(column("partitions", "n"), float),
        status=tuple(column("partitions", "status")),
        estimate=np.array(column("partitions", "estimate"), float),
        std_error=np.array(column("partitions", "std_error"), float),
        shrunken=None if shrunken[0] is None else np.array(shrunken, float),
    )
    fields = (
        [field for field in document["terms"][0] if field != "term"]
        if document["terms"]
        else [*TERM_FIELDS, "p_adjusted"]
    )
    columns = {field: np.array(column("terms", field), float) for field in fields}
    codes = document.get("warning_codes", [UNCODED] * len(document["warnings"]))
    return dict(
        **{name: document[name] for name in _AS_THEY_ARE},
        **{name: document[name] for name in _OPTIONAL if name in document},
        warnings=[Caution(code, text) for code, text in zip(codes, document["warnings"], strict=True)],
        rows=RowCounts(**document["rows"]),
        names=tuple(column("terms", "term")),
        columns=columns,
        covariance=np.array(
            columns["std_error"] ** 2 if document["covariance"] is None else document["covariance"], float
        ),
        tables={name: _table(own, document[name]) for name, own in document.get("tables", {}).items()},
        partitions=partitions,
        tests={name: WaldTest(**test) for name, test in document["tests"].items()},
    )


def _presentation(table: Findings) -> Json:
    """The rows are a field of their own. This tells what their fields hold, and how they are shown."""
    kinds = {name: "number" if isinstance(values, np.ndarray) else "text" for name, values in table.columns.items()}
    presentation: Json = plain(attrs.asdict(attrs.evolve(table, columns={"term": ()})))
    return {**presentation, "columns": kinds}


def _table(presentation: Json, field: Any) -> Findings:
    rows = [field] if presentation.get("single") else field
    values = {name: [row[name] for row in rows] for name in presentation["columns"]}
    converted: Json = {
        "columns": {
            name: np.array(own, float) if presentation["columns"][name] == "number" else own
            for name, own in values.items()
        },
        "shown": [Shown(**shown) for shown in presentation["shown"]],
        "chart": presentation["chart"] and Chart(**presentation["chart"]),
    }
    return Findings(**presentation | converted)


def _is_given(field: object, value: object) -> bool:
    return value is not None
