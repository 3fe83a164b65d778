"""PostgreSQL, through ADBC."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

import polars as pl

from metafw import InputError, OptionError, RunError, Scan
from metafw.errors import first_line, needs_extra, quoted
from metafw.foundation.threads import prefetched
from metafw.text import without_credentials
from metafw_plugins.sources.database.postgres_types import ColumnType, names_query, types_query
from metafw_plugins.sources.database.share import DatabaseShare, Options

_PASSWORD = re.compile(r"://[^:/@]*:(.*)@|[?&]\w*password=([^&]*)", re.DOTALL)
# The classes of SQLSTATE for a lost connection, a server that lacks resources, and one that is shut down.
_SERVER_FAULTS = ("08", "53", "57", "58")


class PostgresShare(DatabaseShare):
    format = "PostgreSQL"

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._table, self._types = options.table, dict[str, ColumnType]()

    def header(self) -> Sequence[str]:
        try:
            return self._described()
        except OptionError:
            # As in SQL, a name without quotes may have been folded to lower case.
            if self._table is None or self._table == self._table.lower() or '"' in self._table:
                raise
        self._table = self._table.lower()
        return self._described()

    def _described(self) -> Sequence[str]:
        relation = self.relation(self._table)
        names = [name for (name,) in self._fetched(names_query(relation))]
        if single := [name for name, count in Counter(names).items() if count == 1]:
            types = itertools.starmap(ColumnType, self._fetched(types_query(single, relation)))
            self._types = dict(zip(single, types, strict=True))
        return names

    def _fetched(self, statement: str) -> list[tuple[Any, ...]]:
        with self._executed(statement) as cursor:
            return list(cursor.fetchall())

    def frames(self, scan: Scan) -> Iterator[pl.DataFrame]:
        offset = 0
        for frame in super().frames(scan):
            yield pl.DataFrame([self._typed(values, offset) for values in frame])
            offset += frame.height

    def _typed(self, values: pl.Series, offset: int) -> pl.Series:
        stored = self._types[values.name]
        if (row := stored.first_unbounded(values)) is not None:
            found = f"{self.locate(offset + row)}: column {quoted(values.name)} has an infinite date"
            remedy = "list infinity and -infinity under source.missing, or replace them in a query"
            raise InputError(f"{found}, or one past the year 200,000; {remedy}")
        if (ordered := stored.ordered) is None:
            return values
        if (labelled := values.cast(ordered, strict=False)).null_count() > values.null_count():
            raise RunError(f"the type of column {quoted(values.name)} changed while {self.name} was read; run again")
        return labelled

    def batches(self, columns: Sequence[str], limit: str) -> Iterator[pl.DataFrame]:
        return prefetched(self._batches(columns, limit))

    def _batches(self, columns: Sequence[str], limit: str) -> Iterator[pl.DataFrame]:
        selectors = (self._types[name].selector(name, self.options.missing or ()) for name in columns)
        selected = ", ".join(f"{selector} AS c{k}" for k, selector in enumerate(selectors))
        with self._executed(f"SELECT {selected} FROM {self.relation(self._table)}{limit}") as cursor:
            for batch in cursor.fetch_record_batch():
                if batch.num_rows:
                    yield pl.DataFrame(batch)

    @contextlib.contextmanager
    def _executed(self, statement: str) -> Iterator[Any]:
        """No error is chained, since the driver's own may repeat the password."""
        try:
            import pyarrow
            from adbc_driver_postgresql import dbapi
        except ImportError as error:
            raise OptionError("source.url", needs_extra("PostgreSQL", "postgres")) from error
        try:
            connection = dbapi.connect(self.options.url, autocommit=True)
        except dbapi.Error as error:
            remedy = "check the address, and the password in it, in PGPASSWORD or in ~/.pgpass"
            raise OptionError("source.url", f"cannot connect ({self._safe(error)}); {remedy}") from None
        try:
            with contextlib.closing(connection), connection.cursor() as cursor:
                # The driver takes all text for UTF-8, but leaves it in the database's own encoding.
                cursor.execute("SET client_encoding = 'UTF8'")
                cursor.execute("BEGIN READ ONLY")
                # Otherwise two scans of a large table may start at different rows, and deal them differently.
                cursor.execute("SET LOCAL synchronize_seqscans = off")
                cursor.execute(statement)
                yield cursor
        except (dbapi.Error, pyarrow.ArrowException, OSError) as error:
            raise self._fault(error) from None

    def _fault(self, error: Exception) -> Exception:
        # A fault in the middle of the rows comes without its code, so it may be the query's too.
        if str(getattr(error, "sqlstate", None) or "08").startswith(_SERVER_FAULTS):
            remedy = "mend that and run again" if self.options.table else "mend that or the query, and run again"
            return RunError(f"reading {self.name} broke off ({self._safe(error)}); no rows were used, so {remedy}")
        remedy = "" if self.options.table else "; a query must be one SELECT statement that only reads"
        return OptionError(self.key, f"PostgreSQL cannot read {self.name} ({self._safe(error)}){remedy}")

    def _safe(self, error: Exception) -> str:
        text = without_credentials(str(error), self.options.url)
        for secret in filter(None, (own for found in _PASSWORD.findall(self.options.url) for own in found)):
            # An @ or a slash in a password makes libpq take pieces of it for the host or the database.
            for piece in filter(None, [secret, unquote(secret), *re.split(r"[@/:?]", secret)]):
                text = text.replace(piece, "…")
        return first_line(Exception(text.partition("ERROR:")[2].strip() or text))
