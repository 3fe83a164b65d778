import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import fit, study
from reading import read, written

import metafw
from metafw.data import encode

DAY = (datetime.date(2024, 2, 13) - datetime.date(1970, 1, 1)).days


def test_columns_long_enough_for_threads_are_read_alike():
    rows = np.arange(120_000)
    data = pl.DataFrame({"a": rows % 7, "b": rows / 4, "c": np.array(["x", "y", "z"])[rows % 3], "d": rows % 2 == 0})
    assert read(data, *data.columns).columns == data.to_dict(as_series=False)


def column(tmp_path, cells, separator="\t", **options):
    rows = "".join(f"{k}{separator}{cell}\n" for k, cell in enumerate(cells))
    return read(written(tmp_path, f"row{separator}x\n{rows}"), "row", "x", **options)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234.5", "2,000"], {}, [1234.5, 2000]),
        (["1.234,5", "2.000"], {}, [1234.5, 2000]),
        (["1 234,5", "1'000", "−2", "3,5-", "(4)"], {}, [1234.5, 1000, -2, -3.5, -4]),
        (["$1,200.50", "１７．５"], {}, [1200.5, 17.5]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["true", "FALSE", "NA"], {}, [1, 0, None]),
        (["yes", "no"], {}, ["yes", "no"]),
        (["1,234", "red", "blue"], {}, ["1,234", "red", "blue"]),
        (["Zürich", "Zu\u0308rich"], {}, ["Zürich", "Zürich"]),
        (["-999", "-999.0", "5"], {"missing": [-999]}, [None, None, 5]),
        (["-999", "-999.0", "1,000.5", " "], {"missing": [-999]}, [None, None, 1000.5, None]),
        (["-999,00", "1.000,5"], {"missing": [-999]}, [None, 1000.5]),
        (["NA", "ZA", '""'], {"missing": []}, ["NA", "ZA", None]),
        (["2024-02-13", "2024-02-13T12:00:00Z", "2024-02-13 12:00+06:00"], {}, [DAY, DAY + 0.5, DAY + 0.25]),
        (["13/02/2024", "01/02/2024"], {}, [DAY, DAY - 12]),
        (["2/13/24 6:00 PM", "2/1/24"], {}, [DAY + 0.75, DAY - 12]),
        (["13 Feb 2024", "February 1, 2024"], {}, [DAY, DAY - 12]),
        (["01/02/2024"], {"dates": "day_first"}, [DAY - 12]),
        (["06:00", "12:00:00"], {}, [0.25, 0.5]),
        (["007", "7", "7.0"], {"role": "category"}, ["007", "7", "7"]),
        (["9007199254740993", "9007199254740992"], {"role": "category"}, ["9007199254740993", "9007199254740992"]),
    ],
)
def test_values(tmp_path, cells, options, expected):
    assert column(tmp_path, cells, **options)["x"] == expected


@pytest.mark.parametrize(
    ("cells", "separator", "message"),
    [
        (["1,234", "12"], "\t", 'source.decimal: "1,234" in column "x"'),
        (["1.234", "12"], ";", 'source.decimal: "1.234" in column "x"'),
        (["01/02/2024"], ",", "source.dates: .* day_first or month_first"),
        (["13/01/2024"] * 30 + ["01/13/2024"], ",", 'data.csv:32: column "x" holds dates, but has "01/13/2024"'),
        (["1"] * 30 + ["oops"], ",", 'data.csv:32: column "x" holds numbers, but has "oops"'),
        (["1", "inf"], ",", 'data.csv:3: column "x" is inf'),
    ],
)
def test_doubts_and_faults_are_refused(tmp_path, cells, separator, message):
    with pytest.raises(metafw.InputError, match=message):
        column(tmp_path, cells, separator)


def test_lists_in_quotes_do_not_make_the_comma_decimal(tmp_path):
    path = written(tmp_path, 'x,answers\n1.234,"1,2"\n2.125,"2,3"\n0.5,"1,3"\n')
    assert read(path, "x")["x"] == [1.234, 2.125, 0.5]


@pytest.mark.parametrize("cell", ["{}%", "{}.5 kg", "USD {}"])
def test_quantities_with_a_unit_are_warned_of(tmp_path, cell):
    (warning,) = column(tmp_path, [cell.format(k) for k in range(10)]).warnings
    assert '"x" is treated as categories' in warning


def test_numbers_with_many_words_are_warned_of(tmp_path):
    (warning,) = column(tmp_path, ["1", "2", "3", "unknown"]).warnings
    assert '"unknown"' in warning


def test_a_decimal_after_a_million_integers(tmp_path):
    assert read(written(tmp_path, "x\n" + "1\n" * 10**6 + "2.5\n"), "x", where="x > 1")["x"] == [2.5]


@pytest.mark.parametrize(("cell", "value"), [("red", "red"), ("2024-02-13", DAY), ("true", 1), ("1.5", 1.5)])
def test_a_column_that_is_empty_at_first(tmp_path, cell, value):
    assert column(tmp_path, [""] * 6000 + [cell])["x"][-2:] == [None, value]


def test_a_long_id_after_many_short_ones(tmp_path):
    cells = [1] * 6000 + [2**53, 2**53 + 1]
    assert column(tmp_path, cells, where=f"x = {2**53 + 1}")["row"] == [6001]


def test_files_that_disagree(tmp_path):
    written(tmp_path, "n;ok;day;code;id\n1,5;TRUE;13.02.2024;A;9007199254740993\n", "a.csv")
    typed = {"id": [2**53 + 1], "code": [7], "day": [datetime.date(2024, 2, 14)], "ok": [False], "N": [2]}
    pl.DataFrame(typed).write_parquet(tmp_path / "b.parquet")
    found = read(tmp_path, "n", "ok", "day", "code")
    assert found.columns == {"n": [1.5, 2], "ok": [1, 0], "day": [DAY, DAY + 1], "code": ["A", "7"]}
    assert len(set(read(tmp_path, "id", role="key")["id"])) == 1


def test_keys_tell_ids_apart_that_a_double_would_not(tmp_path):
    keys = column(tmp_path, ["007", "7", "7.0", 2**53, 2**53 + 1], role="key")["x"]
    assert [keys.index(key) for key in keys] == [0, 1, 1, 3, 4]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.Series(["a", None, np.nan], dtype=object), ["a", None, None]),
        (pd.Series([1, 2.5, "3"], dtype=object), [1, 2.5, 3]),
        (pd.Series([True, None, False], dtype=object), [1, None, 0]),
        (pd.Series([decimal.Decimal("1.25"), None], dtype=object), [1.25, None]),
        (pd.Series([datetime.date(2024, 2, 13), None]), [DAY, None]),
        (pd.Series([1, None], dtype="Int64"), [1, None]),
        (pd.Series([True, None], dtype="boolean"), [1, None]),
        (pd.Series(["a", None], dtype="string"), ["a", None]),
        (pd.Series([1.5, None], dtype="float16"), [1.5, None]),
        (pd.Series([1.5, None], dtype="Sparse[float]"), [1.5, None]),
        (pd.Series([2, None, 1], dtype="category"), ["2", None, "1"]),
        (pd.cut(pd.Series([1, 7, None]), [0, 5, 10]), ["(0, 5]", "(5, 10]", None]),
        (pd.Series(["2024-02-13", None], dtype="datetime64[s]"), [DAY, None]),
        (pd.Series(["2024-02-13 07:00", None], dtype="datetime64[ns, Europe/Paris]"), [DAY + 0.25, None]),
        (pd.Series(["2024-02", None], dtype="period[M]"), ["2024-02", None]),
        (pd.Series(pd.to_timedelta(["36h", None])), [1.5, None]),
    ],
    ids=lambda value: str(getattr(value, "dtype", "")),
)
def test_pandas_columns(values, expected):
    assert read(pd.DataFrame({"x": values, "row": 1}), "row", "x")["x"] == expected


def test_an_ordered_category_keeps_its_order():
    values = pd.Categorical(["low", "high", "mid"], ["none", "low", "mid", "high"], ordered=True)
    assert read(pd.DataFrame({"x": values}), "x").levels == {"x": ("low", "mid", "high")}


@pytest.mark.parametrize("make", [dict, pa.table, pl.LazyFrame, type("Own", (pd.DataFrame,), {})])
def test_kinds_of_table(make):
    columns = {"x": [1.0, 2.5], "g": ["a", "b"]}
    assert read(make(columns), "x", "g").columns == columns


@pytest.mark.parametrize("data", [{"x": [1], "y": [1, 2]}, np.zeros((2, 2)), pl.DataFrame({"x": [[1]]})])
def test_what_is_not_a_table_of_values_is_refused(data):
    with pytest.raises(metafw.InputError, match="table"):
        read(data, "x")


def test_a_marker_matches_in_single_precision():
    found = read(pl.DataFrame({"x": pl.Series([-999.9, 1], dtype=pl.Float32)}), "x", missing=[-999.9])
    assert found["x"] == [1]


def test_each_dropped_row_has_one_cause():
    nulled = {name: pl.when(pl.int_range(pl.len()) >= first).then(name) for name, first in [("y", 3), ("x", 5)]}
    data = study(100).with_columns(**nulled, row=pl.int_range(pl.len())).with_columns(w=(pl.col("row") != 9) * 1)
    mapper = {"kind": "glm", "response": "y", "predictors": ["x"], "weights": "w"}
    rows = fit(data, mapper, source={"where": "row > 0"}).rows
    assert (rows.read, rows.used) == (100, 94)
    assert rows.dropped == {"where": 1, "missing y": 2, "missing x": 2, "zero weight": 1}


def test_an_id_as_a_predictor_is_refused():
    data = study(100).with_columns(name=pl.format("p{}", pl.int_range(pl.len())))
    with pytest.raises(metafw.InputError, match=r'"name" has 100 levels .* id column.* max_levels.* exclude'):
        fit(data, {"kind": "glm", "response": "y", "predictors": ["name"]})


def test_too_many_labels_are_refused(monkeypatch):
    monkeypatch.setattr(encode, "MOST_LABELS", 2)
    with pytest.raises(metafw.InputError, match="over 2 distinct values"):
        read(study(100), "group")


def test_too_many_terms_are_refused():
    data = study(1200).with_columns(a=pl.col("id") % 70, b=pl.col("id") % 71)
    with pytest.raises(metafw.InputError, match="past 4,000 terms"):
        fit(data, {"kind": "glm", "response": "y", "predictors": ["a:b"], "categorical": ["a", "b"]})


def test_a_partition_too_large_for_memory_is_refused():
    mapper = {"kind": "glm", "response": "y", "predictors": ["x", "z"]}
    with pytest.raises(metafw.InputError, match=r"executor\.memory.*more partitions"):
        fit(study(100_000), mapper, executor={"kind": "serial", "memory": "1MB"})


def test_max_levels_pools_the_rare_ones_last():
    data = study(12).with_columns(g=pl.Series(list("dddccbbaaaef")))
    result = fit(data, {"kind": "glm", "response": "y", "predictors": ["g"], "max_levels": {"g": 3}})
    assert result.names == ("(Intercept)", "g[b]", "g[d]", "g[(other)]")
