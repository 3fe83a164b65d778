"""Small files that would expand to gigabytes, and large ones that are honest."""

import io
import zipfile

import numpy as np
import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from capped import capped
from reading import read, written

import metafw
from metafw_plugins.sources.storage.compression import zstd

MIB = 2**20


def repeated(start, block, times=4000):
    """zstd's frames may follow one another."""
    return lambda path: path.write_bytes(zstd.compress(start) + zstd.compress(block * (MIB // len(block))) * times)


def long_texts(writer):
    def write(path):
        table = pa.table({"y": [1.0], "x": ["a" * 8 * MIB]})
        with writer(path, table.schema) as file:
            for _ in range(33):
                file.write_table(table)

    return write


def one_text_for_all_rows(path):
    texts = pa.DictionaryArray.from_arrays(np.zeros(5000, np.int32), ["a" * MIB])
    table = pa.table({"y": np.arange(5000), "x": texts})
    pq.write_table(table, path, compression="zstd", store_schema=False, write_statistics=False)


def equal_rows(path):
    column = pa.chunked_array([pa.nulls(10**6)] * 35)
    pq.write_table(pa.table({"y": column, "x": column}), path, row_group_size=len(column))


def workbook(path, far=None):
    book = openpyxl.Workbook()
    for row in [("y", "x"), (1, "a"), (2, "b")]:
        book.active.append(row)
    if far:
        book.active[far] = 1
    # A style alone does not make a cell count.
    book.active["XFC1000000"].number_format = "0.00"
    book.save(path)


def one_text_in_many_cells(path):
    workbook(buffer := io.BytesIO())
    rows = "".join(f'<row r="{k}"><c r="A{k}" t="s"><v>0</v></c></row>' for k in range(1, 5000))
    changed = {
        "xl/sharedStrings.xml": f"<sst><si><t>{'a' * MIB}</t></si></sst>",
        "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
    }
    with zipfile.ZipFile(buffer) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in ({name: old.read(name) for name in old.namelist()} | changed).items():
            new.writestr(name, content)


def repeated_cells(path):
    cell = '<table:table-cell table:number-columns-repeated="90" office:value-type="float" office:value="1"/>'
    row = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="a">{row}</table:table>')


ZSTD = pa.ipc.IpcWriteOptions(compression="zstd")
EXPANDS = "256 MiB, or 500 times the file's size"
FILES = {
    "line.jsonl": (repeated(b'{"y": 1}\n{"x": "', b"a"), "line.jsonl:2: the line has more than 16,777,216 bytes"),
    "wide.csv": (repeated(b"y,x", b",a", 15), "more than 1,000,000 columns"),
    "wrapped.parquet": (repeated(b"PAR1\x15\x04\x15\x00", b"\0"), EXPANDS),
    "wrapped.dta": (repeated(b"<stata_dta>", b"\0"), EXPANDS),
    "text.parquet": (
        long_texts(lambda *file: pq.ParquetWriter(*file, compression="zstd", write_statistics=False)),
        EXPANDS,
    ),
    "shared.parquet": (one_text_for_all_rows, EXPANDS),
    "rows.parquet": (equal_rows, "smaller row groups"),
    "text.arrow": (long_texts(lambda *file: pa.ipc.new_file(*file, options=ZSTD)), EXPANDS),
    "text.arrows": (long_texts(lambda *file: pa.ipc.new_stream(*file, options=ZSTD)), EXPANDS),
    "far.xlsx": (lambda path: workbook(path, "XFD1048576"), "column XFD and row 1,048,576"),
    "shared.xlsx": (one_text_in_many_cells, EXPANDS),
    "repeated.ods": (repeated_cells, EXPANDS),
}


@pytest.mark.parametrize("name", FILES)
def test_it_is_refused_within_little_memory(tmp_path, name):
    write, message = FILES[name]
    write(tmp_path / name)
    spec = written(tmp_path, f"source: {{path: {name}}}\nmapper: {{kind: glm, formula: y ~ x}}", "spec.yaml")
    outcome = capped("run", spec, megabytes=500)
    assert outcome.returncode == 2
    assert message in outcome.stderr


def test_a_column_that_is_not_used_may_expand(tmp_path):
    FILES["text.parquet"][0](path := tmp_path / "a.parquet")
    assert read(path, "y").rows == 33


def test_an_ordinary_file_may_be_of_any_size(tmp_path, monkeypatch):
    monkeypatch.setattr("metafw_plugins.sources.storage.expansion.check_expansion.__defaults__", (0,))
    for name in ("footer._GROUP_ALLOWED", "footer._FILE_ALLOWED", "share.USUALLY_ALLOWED"):
        monkeypatch.setattr(f"metafw_plugins.sources.columnar.{name}", 0)
    rng = np.random.default_rng(0)
    rows = pl.DataFrame({"y": rng.integers(2, size=50_000), "x": rng.choice(["a long answer " * 9, "no"], 50_000)})
    rows.write_parquet(tmp_path / "a.parquet")
    rows.write_ipc(tmp_path / "b.arrow", compression="zstd")
    rows.write_ipc_stream(tmp_path / "c.arrow", compression="lz4")
    written(tmp_path, zstd.compress((tmp_path / "a.parquet").read_bytes()), "d.parquet.zst")
    workbook(tmp_path / "e.xlsx")
    assert read(tmp_path, "y", "x").rows == 200_002


def test_keys_that_are_data_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("metafw_plugins.sources.jsonlines.share.MOST_COLUMNS", 50)
    with pytest.raises(metafw.InputError, match="more than 50 keys"):
        read(written(tmp_path, "".join(f'{{"id{k}": 1}}\n' for k in range(60)), "a.jsonl"), "id1")
