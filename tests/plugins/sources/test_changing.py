"""Files that change while they are read, or that a crash has left with holes."""

import io
import os

import polars as pl
import pyreadstat
import pytest
from reading import read, written

import metafw
from metafw_plugins.sources.file import File

ROWS = pl.DataFrame({"x": range(30_000)}, {"x": pl.Float64})
WRITERS = {
    "csv": ROWS.write_csv,
    "jsonl": ROWS.write_ndjson,
    "parquet": lambda path: ROWS.write_parquet(path, row_group_size=1000),
    "arrow": ROWS.write_ipc,
    "sav": lambda path: pyreadstat.write_sav(ROWS, path),
}


def cut(path):
    os.truncate(path, path.stat().st_size // 2)


def rewritten(path):
    before = path.stat()
    path.write_bytes(path.read_bytes())
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + 10**9))


@pytest.mark.parametrize("change", [cut, rewritten])
@pytest.mark.parametrize("begun", [False, True])
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_changes_ends_the_run(tmp_path, suffix, begun, change, monkeypatch):
    for reader in ("delimited", "jsonlines"):
        monkeypatch.setattr(f"metafw_plugins.sources.{reader}.share._CHUNK_BYTES", 10_000)
    WRITERS[suffix](path := tmp_path / f"a.{suffix}")
    frames = File(path=[str(path)]).open(tmp_path).shares[0].frames(metafw.Scan(("x",)))
    if begun:
        next(frames)
    change(path)
    with pytest.raises(metafw.InputError, match=rf"a\.{suffix} changed while it was read"):
        list(frames)


def test_a_worker_on_another_machine_may_have_its_own_copy(tmp_path, monkeypatch):
    share = File(path=[str(path := written(tmp_path, "x\n1\n"))]).open(tmp_path).shares[0]
    rewritten(path)
    monkeypatch.setattr("socket.gethostname", lambda: "another")
    assert pl.concat(share.frames(metafw.Scan(("x",)))).height == 1
    path.write_text("x\n1\n2\n")
    with pytest.raises(metafw.InputError, match="changed while it was read"):
        list(share.frames(metafw.Scan(("x",))))


@pytest.mark.parametrize("rows", [40, 30_000])
@pytest.mark.parametrize(("start", "stop"), [(0.5, 1), (0.4, 0.6)])
def test_nul_bytes_in_the_place_of_rows_get_a_warning(tmp_path, rows, start, stop):
    content = bytearray(ROWS.head(rows).cast(pl.Int64).write_csv().encode())
    first, last = int(start * len(content)), int(stop * len(content))
    content[first:last] = bytes(last - first)
    assert [own.code for own in read(written(tmp_path, content), "x").warnings] == ["nul-bytes"]


def test_cells_padded_with_nul_get_none(tmp_path):
    found = read(written(tmp_path, "x,name\n" + f"1,{'Ann':\0<40}\n" * 50), "name")
    assert (found["name"], found.warnings) == (["Ann"] * 50, [])


def test_an_arrow_stream_that_ends_in_nul_bytes_gets_a_warning(tmp_path):
    ROWS.write_ipc_stream(buffer := io.BytesIO())
    content = buffer.getvalue()
    found = read(written(tmp_path, content[:9000].ljust(len(content), b"\0"), "a.arrow"), "x")
    assert [own.code for own in found.warnings] == ["nul-bytes"]
