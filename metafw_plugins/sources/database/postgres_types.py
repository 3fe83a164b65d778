"""PostgreSQL's types. The server is asked for them, since the driver hides some and fails on others."""

import re
from collections.abc import Sequence

import attrs
import polars as pl

from metafw_plugins.sources.database.share import identifier

_MOMENTS = ("date", "timestamp", "timestamptz")
# Any other type is fetched as the text that PostgreSQL writes.
_SELECTORS = {
    **dict.fromkeys(("bool", "int2", "int4", "int8", "float4", "float8", "bytea", *_MOMENTS), "{0}"),
    "money": "{0}::numeric::text",
    "interval": "(EXTRACT(EPOCH FROM {0}) / 86400)::float8",
    # Arrow's day has no 24:00.
    "time": "CASE WHEN {0} = '24:00' THEN TIME '23:59:59.999999' ELSE {0} END",
}
_FARTHEST_DAY, _MICROSECONDS_A_DAY = 200_000 * 365, 86_400_000_000


def names_query(relation: str) -> str:
    return f"SELECT json_object_keys(row_to_json(blank.*)) FROM {_blank('*', relation)}"


def types_query(names: Sequence[str], relation: str) -> str:
    """For each column, the built-in type under any domains, and an enum's labels in their order."""
    columns = [identifier(name) for name in names]
    # Beside an untyped null, a domain gives way to the type that it rests on.
    oids = ", ".join(f"pg_typeof(COALESCE({column}, NULL))::oid" for column in columns)
    return f"""
        SELECT
            CASE WHEN typnamespace = 'pg_catalog'::regnamespace THEN typname::text ELSE '' END,
            ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = type ORDER BY enumsortorder)
        FROM unnest((SELECT ARRAY[{oids}] FROM {_blank(", ".join(columns), relation)}))
            WITH ORDINALITY AS given(type, place)
        JOIN pg_type ON oid = type ORDER BY place
    """


def _blank(columns: str, relation: str) -> str:
    """One row of nulls, for which none is read."""
    none = f"(SELECT {columns} FROM {relation} LIMIT 0) AS none"
    return f"(SELECT none.* FROM (SELECT) AS one LEFT JOIN {none} ON true) AS blank"


@attrs.frozen
class ColumnType:
    """`labels` are an enum's."""

    name: str
    labels: Sequence[str]

    def selector(self, column: str, markers: Sequence[str]) -> str:
        selected = _SELECTORS.get(self.name, "{0}::text").format(identifier(column))
        for marker in ("infinity", "-infinity") if self.name in _MOMENTS else ():
            if marker in map(str.lower, markers):
                selected = f"NULLIF({selected}, '{marker}')"
        return selected

    def first_unbounded(self, values: pl.Series) -> int | None:
        """The row of an infinite date, or one nearly so. The driver's shift to 1970 wraps it around."""
        if self.name not in _MOMENTS:
            return None
        limit = _FARTHEST_DAY * (1 if self.name == "date" else _MICROSECONDS_A_DAY)
        beyond = ~values.to_physical().is_between(-limit, limit)
        return beyond.arg_max() if beyond.any() else None

    @property
    def ordered(self) -> pl.Enum | None:
        """Labels that are rising numerals are left to be read as numbers."""
        labels = list(dict.fromkeys(label.strip() for label in self.labels))
        numbers = [float(label) for label in labels if re.fullmatch(r"-?\d+(\.\d+)?", label)]
        return None if len(numbers) == len(labels) and numbers == sorted(numbers) else pl.Enum(labels)
