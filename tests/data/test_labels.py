import uuid

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import fit, study
from reading import read, written

import metafw
from metafw_plugins.sources.columnar import share as columnar


def labels(tmp_path, cells, name="data.csv", **options):
    path = written(tmp_path, "row\tx\n" + "".join(f"1\t{cell}\n" for cell in cells), name)
    return read(path, "x", role="category", **options)


@pytest.mark.parametrize(
    "cells",
    [
        ["250.1", "250.10", "250.2"],
        ["250.10", "401.9"],
        ["250", "250.0", "401.9"],
        ["250.0", "250.00"],
        ["038.9", "38.9"],
        ["1,2", "1,10", "2"],
        ["1,234", "12"],
        ["1E3", "1000", "+1", "1", "(1)", "$1"],
    ],
)
def test_codes_stay_as_written(tmp_path, cells):
    assert labels(tmp_path, cells)["x"] == cells
    assert read(pl.DataFrame({"x": cells}), "x", role="category")["x"] == cells


def test_numbers_are_written_as_r_writes_them(tmp_path):
    assert labels(tmp_path, ["10.0", "0.5", "2.0"]).levels == {"x": ("0.5", "2", "10")}


def test_a_stored_number_joins_the_label_of_its_value(tmp_path):
    labels(tmp_path, ["0.50", "1.25"])
    pl.DataFrame({"x": [0.5, 3]}).write_parquet(tmp_path / "more.parquet")
    assert read(tmp_path, "x", role="category")["x"] == ["0.50", "1.25", "0.50", "3"]


@pytest.mark.parametrize(
    ("cells", "levels", "expected"),
    [
        (["250.10"], ["250.1", "250.10"], ["250.10"]),
        (["250.0"], ["250", "250.0", "401.9"], ["250.0"]),
        (["0.50", "1.00"], ["1", "0.5"], ["0.5", "1"]),
        (["250.1", "250.10"], ["250.1", "(other)"], ["250.1", "(other)"]),
    ],
)
def test_declared_levels(tmp_path, cells, levels, expected):
    assert labels(tmp_path, cells, levels={"x": levels})["x"] == expected


def test_codes_are_kept_apart_from_the_spec_to_the_prediction(tmp_path):
    data = study(90).with_columns(code=pl.Series(["250.1", "250.10", "250.2"] * 30))
    data.write_csv(tmp_path / "data.csv")
    mapper = "{kind: glm, response: y, predictors: [code], categorical: [code], levels: {code: [250.2, 250.10, 250.1]}}"
    result = metafw.run(written(tmp_path, f"source: data.csv\nmapper: {mapper}\n", "spec.yaml"))
    assert (result.names[1:], list(result.warnings)) == (("code[250.10]", "code[250.1]"), [])
    assert result.predict({"code": ["250.10"]})[0] == pytest.approx(data.filter(code="250.10")["y"].mean())


@pytest.mark.parametrize(
    "pair", [("Placebo", "placebo"), ("A1", "Ａ１"), ("Inc", "Inc."), ("a  b", "a b"), ("0.5", "0.50")]
)
def test_labels_that_look_alike_are_named(tmp_path, pair):
    found = labels(tmp_path, [*pair, "7"])
    assert len(found.levels["x"]) == 3
    assert ['"{}" and "{}"'.format(*pair) in warning for warning in found.warnings] == [True]
    assert labels(tmp_path, pair, levels={"x": pair}).warnings == []


def test_partitions_that_look_alike_are_named():
    found = read(
        pl.DataFrame({"x": [1, 2], "site": ["Rome", "ROME"]}), "x", partitioner={"kind": "column", "by": "site"}
    )
    assert '"ROME" and "Rome"' in found.warnings[0]


def graded(values, order=("none", "low", "mid", "high")):
    return pd.DataFrame({"x": pd.Categorical(values, order, ordered=True), "plain": pd.Categorical(values, order)})


def to_stream(frame, path):
    with pa.ipc.new_stream(path, (table := pa.table(frame)).schema) as stream:
        stream.write(table)


@pytest.mark.parametrize(
    "save", [lambda frame, path: frame.to_parquet(path, row_group_size=1), pd.DataFrame.to_feather, to_stream]
)
def test_a_stored_order_is_kept(tmp_path, save):
    save(graded(["high", "low", "mid"]), tmp_path / "data")
    found = read(tmp_path / "data", "x", "plain")
    assert found.levels == {"x": ("low", "mid", "high"), "plain": ("high", "low", "mid")}
    assert found["x"] == ["high", "low", "mid"]


def test_an_arrow_table_keeps_its_order():
    assert read(pa.table(graded(["high", "low"])), "x").levels == {"x": ("low", "high")}


@pytest.mark.parametrize(
    ("second", "levels", "warnings"),
    [(["mid", "high"], ("low", "mid", "high"), 0), (["high", "mid", "low"], ("high", "low", "mid"), 1)],
)
def test_the_orders_of_several_files(tmp_path, second, levels, warnings):
    graded(["low", "mid"], ["low", "mid"]).to_parquet(tmp_path / "a.parquet")
    graded(["high"], second).to_parquet(tmp_path / "b.parquet")
    found = read(tmp_path, "x")
    assert (found.levels["x"], len(found.warnings)) == (levels, warnings)


def test_without_pyarrow_a_lost_order_is_named(tmp_path, monkeypatch):
    graded(["low", "high"]).to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(columnar, "find_spec", lambda name: None)
    assert "metafw[arrow]" in read(tmp_path, "x").warnings[0]


IDS = [uuid.uuid5(uuid.NAMESPACE_OID, str(k % 30)) for k in range(90)]


@pytest.mark.parametrize("make", ["parquet", "pandas", "dict"])
def test_uuids_are_their_text(tmp_path, make):
    data = study(90).select("x", "y")
    columns = data.to_dict(as_series=False) | {"who": IDS}
    if make == "parquet":
        pytest.importorskip("pyarrow", minversion="24", reason="older ones cannot write a UUID")
        pd.DataFrame(columns).to_parquet(tmp_path / "a.parquet")
    given = {"parquet": tmp_path / "a.parquet", "pandas": pd.DataFrame(columns), "dict": columns}[make]
    mapper = {"kind": "glm", "response": "y", "predictors": ["x"], "cluster": "who"}
    expected = fit(data.with_columns(who=pl.Series(map(str, IDS))), mapper)
    assert fit(given, mapper).covariance == pytest.approx(expected.covariance)
    assert set(read(given, "x", partitioner={"kind": "column", "by": "who"}).partitions) == set(map(str, IDS))


def test_text_stored_as_bytes_is_text():
    found = read(pl.DataFrame({"x": ["Zürich".encode(), b"sixteen letters!", b"\xff\x00", None], "k": 1}), "k", "x")
    assert found["x"] == ["Zürich", "sixteen letters!", "ff00", None]
