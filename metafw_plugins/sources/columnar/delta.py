"""Delta Lake tables, read through their log."""

import contextlib
import os
from collections.abc import Collection, Iterator

import polars as pl

from metafw import InputError
from metafw.text import without_credentials
from metafw_plugins.sources.columnar.footer import check_parquet
from metafw_plugins.sources.columnar.share import ColumnarShare
from metafw_plugins.sources.options import ReadingOptions
from metafw_plugins.sources.storage.locations import Location


class DeltaShare(ColumnarShare):
    """The whole table, in the version that was the latest when it was opened."""

    format = "Delta Lake"

    def __init__(self, location: Location, options: ReadingOptions) -> None:
        super().__init__(location, options)
        try:
            from deltalake import DeltaTable
        except ImportError:
            problem = f"{self.name} is a Delta Lake table, whose log is read with deltalake, the extra metafw[delta]"
            raise InputError(f'{problem}; in the clone, run: pip install ".[delta]"') from None
        with self._faults_named():
            table = DeltaTable(location.address)
            self._snapshot, self._files = table.version(), table.file_uris()
            self._stored = sum(pl.DataFrame(table.get_add_actions())["size_bytes"])
            self.version = f"{table.metadata().id} {self._snapshot}"

    @contextlib.contextmanager
    def _opened(self, used: Collection[int] = ()) -> Iterator[pl.LazyFrame]:
        with self._faults_named():
            table = pl.scan_delta(self.location.address, version=self._snapshot)
            if used:
                names = table.collect_schema().names()
                self._check({names[k] for k in used})
            yield table

    def _check(self, columns: set[str]) -> None:
        for path in filter(os.path.isfile, self._files):
            with open(path, "rb") as file:
                check_parquet(file, f"{self.name}/{os.path.basename(path)}", columns)

    @contextlib.contextmanager
    def _faults_named(self) -> Iterator[None]:
        from deltalake.exceptions import DeltaError

        try:
            yield
        except (DeltaError, OSError, pl.exceptions.PolarsError) as error:
            cause = without_credentials(str(error), self.location.address).partition("\n")[0]
            problem = f"the Delta Lake table {self.name} cannot be read ({cause})"
            raise InputError(f"{problem}; fetch it again, or export it to Parquet") from None
