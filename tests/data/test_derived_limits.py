"""A short spec cannot ask for unbounded memory or time."""

import json

import numpy as np
import polars as pl
import pytest
from capped import capped
from helpers import fit, study
from reading import read

import metafw

DOUBLING = {f"t{k + 1}": f"t{k} || t{k}" for k in range(60)}
LINEAR = {"kind": "glm", "formula": "y ~ x"}


def chain(length):
    return {"c0": "x", **{f"c{k + 1}": f"c{k} + 1" for k in range(length - 1)}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("limits"), np.random.default_rng(0)
    frame = pl.DataFrame({"x": rng.integers(9, size=1_000_000), "y": rng.integers(9, size=1_000_000)})
    frame.with_columns(t0=pl.lit("ab")).write_parquet(folder / "data.parquet")
    return folder


def run_capped(folder, mapper, **source):
    spec = {"source": {"path": "data.parquet", **source}, "mapper": mapper, "executor": "serial"}
    (folder / "spec.yaml").write_text(json.dumps(spec))
    return capped("run", folder / "spec.yaml", megabytes=900)


@pytest.mark.parametrize(
    ("mapper", "source", "message"),
    [
        ({**LINEAR, "kind": "quantile", "tau": [k / 40_001 for k in range(1, 40_001)]}, {}, "200 quantiles at most"),
        (LINEAR, {"derive": DOUBLING, "where": "t60 <> ''"}, "more than 1,000 bytes a row"),
        (LINEAR, {"derive": chain(9_000), "where": "c8999 > 0"}, "1,000 derived columns at most"),
    ],
    ids=["tau", "doubling", "chain"],
)
def test_a_refusal_is_cheap(folder, mapper, source, message):
    done = run_capped(folder, mapper, **source)
    assert (done.returncode, message in " ".join(done.stderr.split())) == (2, True), done.stderr


def test_a_long_chain_is_computed_in_slices(folder):
    """Whole, its columns would take 1.2 GB."""
    done = run_capped(folder, {"kind": "glm", "formula": "y ~ c149"}, derive=chain(150))
    assert (done.returncode, "1,000,000 of 1,000,000" in done.stdout) == (0, True), done.stderr


def test_slices_change_nothing(monkeypatch):
    source = {"derive": {"cell": "site || '-' || \"group\"", "half": "z / 2"}, "where": "x > -1"}
    mapper = {"kind": "glm", "formula": "y ~ cell + half"}
    whole = fit(study(), mapper, partitioner=3, source=source)
    monkeypatch.setattr("metafw.data.batch._DERIVED_BYTES", 500_000)
    assert fit(study(), mapper, partitioner=3, source=source).to_json() == whole.to_json()


@pytest.mark.parametrize(
    "text",
    [
        "REPEAT(t, 100000)",
        "LPAD(t, 100000, 'x')",
        "RPAD(t, n)",
        "CONCAT(" + ", ".join("t" * 600) + ")",
        f"CONCAT_WS('{'x' * 100}', " + ", ".join("t" * 50) + ")",
        "REPLACE(REPEAT(t, 100), 'a', REPEAT(t, 100))",
        f"REGEXP_REPLACE(REPEAT(t, 100), '.', '{'x' * 100}', 'g')",
        "REGEXP_REPLACE(REPEAT(t, 100), '(.*)', '" + r"\1" * 100 + "')",
        "ARRAY_TO_STRING(STRING_TO_ARRAY(REPEAT(t, 100), ''), '" + "x" * 100 + "')",
        "PRINTF('%99999s', t)",
        "FORMAT('{:>99999}', t)",
        "FORMAT('" + "{0}" * 100 + "', REPEAT(t, 100))",
        "STRFTIME(DATE '2020-01-01', '" + "%F" * 400 + "')",
    ],
    ids=lambda text: text[:20],
)
def test_each_way_to_lengthen_text_has_the_limit(text):
    with pytest.raises(metafw.InputError, match="would make text of more than 1,000 bytes a row"):
        read(pl.DataFrame({"t": ["ab"], "n": [100_000]}), "n", "long", derive={"long": text})


def test_long_text_of_the_source_may_be_joined():
    frame = pl.DataFrame({"title": ["a" * 5_000], "body": ["b&" * 50_000]})
    derive = {"all": "title || ' ' || REPLACE(body, '&', ' and ')", "size": "LENGTH(all)"}
    assert read(frame, "size", derive=derive)["size"] == [305_001]


def test_the_expressions_together_have_a_length():
    with pytest.raises(metafw.InputError, match="100,000 characters at most"):
        read(study(), "c0", derive={f"c{k}": "x" + " + x" * 4_000 for k in range(7)})


def test_each_quantile_counts_towards_the_terms():
    mapper = {"kind": "quantile", "formula": "y ~ factor(time)", "tau": [k / 201 for k in range(1, 201)]}
    with pytest.raises(metafw.InputError, match=r"200 quantiles of .* past 4,000 terms"):
        fit(study(), mapper)
