"""The dates, times and text of Stata, SPSS and SAS files."""

import datetime

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from reading import read, written

import metafw
from metafw_plugins.sources.file import File

WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}
DAY = 86_400


def days(*moment):
    return (datetime.datetime(*moment) - datetime.datetime(1970, 1, 1)) / datetime.timedelta(days=1)


def stored(folder, suffix, displays, values):
    """A column for each display format."""
    formats = {f"v{k}": display for k, display in enumerate(displays.split())}
    frame = pd.DataFrame({name: [*values, None] for name in formats}, dtype=float).assign(row=1.0)
    WRITERS[suffix](frame, path := folder / f"a.{suffix}", variable_format=formats)
    return path, list(formats)


# 1 January 2020 is Stata's and SAS's day 21915, and SPSS's second 13,797,216,000.
@pytest.mark.parametrize(
    ("suffix", "displays", "value", "expected"),
    [
        ("dta", "%td %tdnn/dd/CCYY %-tdDD_Mon_YY %d %dM_d,_CY", 21915, days(2020, 1, 1)),
        ("dta", "%tc %tcCCYY.NN.DD_HH:MM %tcHH:MM:SS", 21915.5 * DAY * 1000, days(2020, 1, 1, 12)),
        ("dta", "%tC", (21915 * DAY + 27) * 1000, days(2020, 1, 1)),
        ("dta", "%tcHH:MM %tchh:MM:SS.sss_am", 30 * 3_600_000, 1.25),
        ("dta", "%tw", -1, days(1959, 12, 24)),
        ("dta", "%tm %tmMon_CCYY", 722, days(2020, 3, 1)),
        ("dta", "%tq", -1, days(1959, 10, 1)),
        ("dta", "%th", 121, days(2020, 7, 1)),
        ("dta", "%ty %tg %9.0g", 2020, 2020),
        ("sav", "DATE11 ADATE10 EDATE8 JDATE7 SDATE10 QYR8 MOYR8 WKYR10", 13_797_216_000, days(2020, 1, 1)),
        ("sav", "DATETIME23.2 YMDHMS20", 13_797_216_000.25, days(2020, 1, 1, 0, 0, 0, 250_000)),
        ("sav", "TIME8 DTIME11 MTIME8.2", 200 * 3600, 200 / 24),
        ("sav", "TIME8", -5400, -1 / 16),
        ("sav", "DATE11", 13_797_216_000 + 20 * 146_097 * DAY, days(2020, 1, 1) + 20 * 146_097),
        ("sav", "WKDAY3 MONTH3 F8.2", 3, 3),
        ("xpt", "DATE9. YYMMDDC10. MONYY7. YYQ6. WORDDATE. YEAR4. NLDATE. EURDFDD10.", 21915, days(2020, 1, 1)),
        ("xpt", "DATETIME20. DTDATE9. E8601DZ25. E8601DN. NLDATM. TOD8.", 21915.5 * DAY, days(2020, 1, 1, 12)),
        ("xpt", "TIME8. HHMM5. MMSS8. HOUR5. E8601TM.", 30 * 3600, 1.25),
        ("xpt", "BEST12. DAYS. TIMEPT. 8.2", 3, 3),
    ],
)
def test_the_family_of_a_display_format_decides_the_type(tmp_path, suffix, displays, value, expected):
    path, names = stored(tmp_path, suffix, displays, [value])
    assert read(path, *names).columns == {name: [pytest.approx(expected, abs=1e-10)] for name in names}


def test_times_of_day_are_compared_with_a_clock_and_durations_with_days(tmp_path):
    assert read(stored(tmp_path, "sav", "TIME8", [3600, DAY / 2])[0], "v0", where="v0 > '08:30'")["v0"] == [0.5]
    assert read(stored(tmp_path, "sav", "TIME8", [3600, DAY * 1.5])[0], "v0", where="v0 > 1")["v0"] == [1.5]


def test_what_cannot_be_a_date_is_named_and_may_be_a_marker(tmp_path):
    path, _ = stored(tmp_path, "dta", "%td", [3653, 999_999_999])
    with pytest.raises(metafw.InputError, match=r'row 2: column "v0" .* 999999999.* source\.missing'):
        read(path, "v0")
    assert read(path, "v0", missing=["999999999"])["v0"] == [0]


def test_single_precision_is_kept(tmp_path):
    pd.DataFrame({"x": [0.3]}, dtype="float32").to_stata(path := tmp_path / "a.dta")
    assert next(File(path=[str(path)]).open(tmp_path).shares[0].frames(metafw.Scan(("x",))))["x"].dtype == pl.Float32


def old_stata(folder, texts, encoding, **options):
    """pandas writes old files in Latin-1, which lets any bytes through."""
    raw = [text.encode(encoding).decode("latin-1") for text in texts]
    frame = pd.DataFrame({"text": raw, "label": pd.Categorical(raw), "x": 1.0})
    frame.to_stata(path := folder / "a.dta", **{"version": 114, **options})
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_old_stata_file_is_in_the_encoding_that_its_text_shows(tmp_path, encoding):
    towns = ["Bogotá", "Oslo", "Besançon"]
    found = read(old_stata(tmp_path, towns, encoding), "text", "label", role="category")
    assert (found["text"], found["label"], found.warnings) == (towns, towns, [])


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "ISO-8859-2", "mac_roman", "utf8"])
def test_an_encoding_has_any_of_its_names(tmp_path, encoding):
    assert read(old_stata(tmp_path, ["Bogotá"], encoding), "text", encoding=encoding)["text"] == ["Bogotá"]


def test_a_weak_guess_gets_a_warning_only_where_it_matters(tmp_path):
    path = old_stata(tmp_path, ["да", "нет"], "cp1251")
    assert read(path, "x").warnings == []
    for name in ("text", "label"):
        assert [own.code for own in read(path, name, role="category").warnings] == ["weak-encoding"]


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_stray_byte_matters_only_in_what_is_used(tmp_path, suffix):
    frame = pd.DataFrame({"town": ["Köln", "Åre", "Ümit"], "odd": ["aQQb", "aQZb", "çéñüöå"]})
    WRITERS[suffix](frame, path := tmp_path / "a", column_labels=["QQ?", "odd"])
    path.write_bytes(path.read_bytes().replace(b"QQ", b"\x81Q").replace(b"QZ", b"\x8dQ"))
    clean, odd = read(path, "town"), read(path, "odd")
    assert (clean["town"], clean.warnings) == (list(frame["town"]), [])
    assert (len(set(odd["odd"])), [own.code for own in odd.warnings]) == (3, ["weak-encoding"])
    stated = read(path, "odd", encoding="utf-8")
    assert (len(set(stated["odd"])), [own.code for own in stated.warnings]) == (3, ["mixed-encoding"])


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_stray_byte_in_a_label_that_no_row_has_does_no_harm(tmp_path, suffix):
    labels = {"town": {1: "Bogotá", 2: "QQ"}}
    WRITERS[suffix](pd.DataFrame({"town": [1]}), path := tmp_path / "a", variable_value_labels=labels)
    found = read(written(tmp_path, path.read_bytes().replace(b"QQ", b"\x81Q"), "a"), "town", role="category")
    assert (found["town"], found.warnings) == (["Bogotá"], [])


def test_spss_may_cut_text_within_a_character(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"größe": ["abcdefgQ", "ñ"]}), path := tmp_path / "a.sav")
    found = read(written(tmp_path, path.read_bytes().replace(b"fgQ", b"fg\xc3"), "a.sav"), "größe")
    assert (found["größe"], found.warnings) == (["abcdefg", "ñ"], [])


@pytest.mark.parametrize("version", [117, 118, 119])
def test_long_strings_are_read_beside_the_other_columns(tmp_path, version, monkeypatch):
    monkeypatch.setattr("metafw_plugins.sources.statistical.programs.BYTES_A_FRAME", 100)
    frame = pd.DataFrame({"x": range(20), "note": ["Bogotá", "", "b" * 3000, "c"] * 5, "other": "c"})
    frame.to_stata(path := tmp_path / "a.dta", version=version, convert_strl=["note", "other"])
    expected = {"x": list(range(20)), "note": [note or None for note in frame["note"]], "other": ["c"] * 20}
    assert read(path, *expected).columns == expected
