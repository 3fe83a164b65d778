"""Files that ReadStat and pandas wrote, and JSON Lines beside them."""

import datetime
import gzip
import lzma
import os
import sys

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from helpers import REGRESSIONS, ROOT, assert_same_answer, command, fit, study
from polars.testing import assert_frame_equal
from reading import read, written

import metafw
from metafw_plugins.sources.file import File

WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "packed.sav": lambda frame, path: pyreadstat.write_sav(frame, path, row_compress=True),
    "old.dta": lambda frame, path: frame.to_stata(path, version=114, write_index=False),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True, double_precision=15),
}
ARMS = {1: "placebo", 2: "low", 3: "high"}


def saved(folder, suffix, frame, **options):
    WRITERS[suffix](frame, path := folder / f"data.{suffix}", **options)
    return path


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_read_in_batches_gives_the_answer_of_its_rows(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("metafw_plugins.sources.statistical.share._CELLS_A_FRAME", 1)
    monkeypatch.setattr("metafw_plugins.sources.jsonlines.share._CHUNK_BYTES", 50_000)
    path, expected = saved(tmp_path, suffix, study(3000).to_pandas()), fit(study(3000), REGRESSIONS["glm"])
    for own in (path, written(tmp_path, gzip.compress(path.read_bytes(), 1), "unnamed")):
        assert_same_answer(fit(own, REGRESSIONS["glm"], partitioner=3), expected.estimate, expected.std_error)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    path = saved(tmp_path, suffix, study().to_pandas())
    path.write_bytes(path.read_bytes()[:-20_001])
    with pytest.raises(metafw.InputError, match=path.name):
        fit(path, REGRESSIONS["glm"])


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_dates_are_days(tmp_path, suffix):
    frame = pd.DataFrame({"day": [datetime.date(1970, 1, 3)], "moment": [datetime.datetime(1970, 1, 2, 12)]})
    assert read(saved(tmp_path, suffix, frame), "day", "moment").columns == {"day": [2], "moment": [1.5]}


def test_declared_and_extended_missing_values_are_missing(tmp_path):
    spss = saved(tmp_path, "sav", pd.DataFrame({"v": [1, 99, 2, -5]}), missing_ranges={"v": [99, {"lo": -9, "hi": -1}]})
    stata = saved(tmp_path, "dta", pd.DataFrame({"v": [1, "a", 2, "z"]}), missing_user_values={"v": ["a", "z"]})
    for path in (spss, stata):
        found = read(path, "v")
        assert (found["v"], found.rows) == ([1, 2], 4)


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    frame = study().to_pandas().assign(arm=lambda rows: rows["id"] % 3 + 1)
    return saved(tmp_path, request.param, frame, variable_value_labels={"arm": ARMS, "count": {0: "none"}})


def test_categories_are_named_by_their_labels_in_the_order_of_the_codes(labelled):
    result = fit(labelled, {"kind": "glm", "formula": "y ~ factor(arm)"})
    assert ([own.term for own in result.terms[1:]], list(result.warnings)) == (["arm[low]", "arm[high]"], [])


def test_codes_used_as_numbers_get_a_warning_only_if_all_are_labelled(labelled):
    result = fit(labelled, {"kind": "glm", "formula": "y ~ arm + count"})
    assert [(own.code, '"arm"' in own) for own in result.warnings] == [("labelled-codes", True)]


def test_init_lists_labelled_codes_as_categories(labelled):
    assert any("categorical" in line and "arm" in line for line in command("init", labelled).stdout.splitlines())


def test_the_extra_is_named(labelled, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(metafw.InputError, match=r"pip install .*\[stats\]"):
        read(labelled, "y")


def frames_of(path, *names, **options):
    return list(File(path=[str(path)], **options).open(path.parent).shares[0].frames(metafw.Scan(names)))


@pytest.fixture
def small_parts(monkeypatch):
    """Gives the sizes of the files that ReadStat is handed for their rows, and the rows that it must skip in them."""
    monkeypatch.setattr("metafw_plugins.sources.statistical.programs.BYTES_A_FRAME", 4_000)
    monkeypatch.setattr("metafw_plugins.sources.statistical.share.BYTES_A_FRAME", 4_000)
    handed = []

    def spying(reader):
        def spy(file, **options):
            if "row_offset" in options:
                handed.append((file.seek(0, os.SEEK_END), options["row_offset"]))
            file.seek(0)
            return reader(file, **options)

        return spy

    for name in ("read_sav", "read_xport", "read_sas7bdat"):
        monkeypatch.setattr(pyreadstat, name, spying(getattr(pyreadstat, name)))
    return handed


@pytest.mark.parametrize("suffix", ["sav", "packed.sav", "zsav", "xpt"])
def test_each_row_is_decoded_once(tmp_path, suffix, small_parts, monkeypatch):
    monkeypatch.setattr("metafw_plugins.sources.statistical.spss._BLOCK", 1001)
    rows = study(500).select("x", "count", "group", gap=pl.when(pl.col("x") > 0).then(pl.col("w")).cast(pl.Float64))
    rows = rows.with_columns(long=pl.col("group").str.pad_start(300, "-"))
    found = pl.concat(frames_of(saved(tmp_path, suffix, rows.to_pandas()), *rows.columns))
    assert_frame_equal(found, rows, check_dtypes=False, rel_tol=1e-14)
    assert len(small_parts) > 30
    assert all(size < 8_000 and not skipped for size, skipped in small_parts)


@pytest.mark.parametrize("suffix", ["sav", "packed.sav", "zsav"])
def test_an_spss_file_need_not_state_its_rows(tmp_path, suffix, small_parts):
    content = bytearray(saved(tmp_path, suffix, study().to_pandas()).read_bytes())
    content[80:84] = b"\xff" * 4
    assert read(written(tmp_path, content, "a.sav"), "x")["x"] == study()["x"].to_list()
    with pytest.raises(metafw.InputError, match="it ends"):
        read(written(tmp_path, content[:-1001], "a.sav"), "x")


def sas_file(name, suffix="sas7bdat"):
    """ReadStat's C library wrote these, since pyreadstat cannot. It was built with pages of 4 KiB."""
    return bytearray(lzma.decompress((ROOT / f"tests/fixtures/sas/{name}.{suffix}.xz").read_bytes()))


@pytest.mark.parametrize("name", ["plain", "compressed"])
def test_each_page_of_a_sas_file_is_decoded_once(tmp_path, name, small_parts):
    path = written(tmp_path, sas_file(name), "a.sas7bdat")
    assert pl.concat(frames_of(path, "v0", "v1", "v2")).rows() == [(k, k / 7 * (k % 3 > 0), k % 5) for k in range(700)]
    assert len(small_parts) > 3
    assert all(size < path.stat().st_size and skipped < 200 for size, skipped in small_parts)


def test_sas_labels_come_from_the_catalogue_whatever_the_width_of_their_format(tmp_path):
    written(tmp_path, sas_file("formats", "sas7bcat"), "formats.sas7bcat")
    found = read(written(tmp_path, sas_file("labelled"), "a.sas7bdat"), "a", "b", role="category")
    assert found["a"] == found["b"] == ["placebo", "élevé"]


def test_a_deleted_sas_row_is_left_out(tmp_path, small_parts):
    content = sas_file("plain")
    page = len(content) - int.from_bytes(content[204:208], "little")
    rows = int.from_bytes(content[page + 34 : page + 36], "little")
    # No unused bytes before the bits of the deleted rows, the page's mark for them, one bit, and the file's count.
    content[page + 24 : page + 32] = bytes(8)
    content[page + 32] |= 0x80
    content[page + 40 + 24 * rows] = 0b0100_0000
    content[content.index(b"\xf7" * 4) + 56] = 1
    found = read(written(tmp_path, content, "a.sas7bdat"), "v0")
    assert found["v0"] == [k for k in range(700) if k != 701 - rows]
    assert all(size < len(content) for size, _ in small_parts)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_may_hold_several_tables(tmp_path, version):
    def table(name, **columns):
        return saved(tmp_path, "xpt", pd.DataFrame(columns), table_name=name, file_format_version=version).read_bytes()

    path = written(tmp_path, table("VISITS", x=[1, 2, 3]) + table("LABS", t=["a", "", "b"], x=[7, 8, 9])[240:], "a.xpt")
    first, second = read(path, "x"), read(path, "x", sheet="LABS")
    assert (first["x"], second["x"], second.warnings) == ([1, 2, 3], [7, 8, 9], [])
    assert [(own.code, "LABS" in own) for own in first.warnings] == [("sheets-not-read", True)]


def test_a_portable_file_has_labels_and_text(tmp_path):
    frame = pd.DataFrame({"arm": [3, 1, 2], "town": ["Oslo", "Rome", "Oslo"]})
    text = "".join((path := saved(tmp_path, "por", frame)).read_text().splitlines())
    # pyreadstat writes no labels, so their record is put before that of the rows.
    text = text.replace("/F3/", "/D1/3/ARM3/1/7/placebo2/3/low3/4/highF3/")
    path.write_text("".join(f"{text[k : k + 80]:Z<80}\n" for k in range(0, len(text), 80)))
    assert read(path, "arm", "town", role="category").columns == {
        "arm": ["high", "placebo", "low"],
        "town": ["Oslo", "Rome", "Oslo"],
    }


def test_what_proc_cport_wrote_is_named(tmp_path):
    with pytest.raises(metafw.InputError, match="PROC CPORT"):
        read(written(tmp_path, "**COMPRESSED** " * 5 + "********LIB CONTROL", "a.xpt"), "x")


@pytest.mark.parametrize("suffix", ["old.dta", "sav", "xpt"])
def test_rows_that_became_nul_bytes_get_a_warning(tmp_path, suffix):
    content = saved(tmp_path, suffix, study().to_pandas()).read_bytes()
    found = read(written(tmp_path, content[: len(content) // 2].ljust(len(content), b"\0"), "a"), "x")
    assert [own.code for own in found.warnings] == ["nul-bytes"]
