"""Small partitions are visited in bundles, which changes no answer."""

import numpy as np
import polars as pl
import pytest
from helpers import fit, study
from troubled import answer

import metafw
from metafw.data import spill
from metafw.engine.tasks import View
from metafw_plugins import LP

ROWS = study(3000).with_columns(gappy=pl.when(pl.col("z") > 10).then(pl.col("x").round(1)))
SCREEN = {
    "kind": "lp",
    "response": "binary",
    "predictors": ["x", "gappy", "count", "group"],
    "categorical": ["group"],
    "missingness": True,
    "order": 2,
}


@pytest.fixture
def visited(monkeypatch):
    reply, names = View.answer, []
    monkeypatch.setattr(View, "answer", lambda *given: names.append(given[2].names) or reply(*given))
    return names


@pytest.mark.parametrize(
    ("options", "reducer"),
    [
        ({"cluster": "id"}, "exact"),
        ({}, "random_effects"),
        ({"response": "y", "cluster": "id", "weights": "z", "weighting": "sampling"}, "fixed_effects"),
    ],
)
def test_each_partition_gets_its_own_fit_and_all_the_same_answer(options, reducer, visited, monkeypatch):
    together = fit(ROWS, SCREEN | options, reducer, 100, executor="serial")
    assert max(map(len, visited)) > 2
    monkeypatch.setattr(LP, "provides", LP.provides - metafw.Bundles.provides)
    visited.clear()
    apart = fit(ROWS, SCREEN | options, reducer, 100, executor="serial")
    assert max(map(len, visited)) == 1
    assert (together.warnings, together.notes) == (apart.warnings, apart.notes)
    for read in [
        lambda result: [result.estimate, result.std_error, result.columns["q"]],
        lambda result: [result.partitions.estimate, result.partitions.std_error],
        lambda result: result.tables["variables"].columns["statistic"],
        lambda result: result.tables["shapes"].columns["std_error"],
    ]:
        np.testing.assert_allclose(read(together), read(apart), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("room", [0, 25_000])
def test_bundles_of_several_files_are_read_from_scratch_as_from_memory(room, tmp_path, monkeypatch):
    for k, rows in enumerate(ROWS.iter_slices(1100)):
        rows.write_parquet(tmp_path / f"{k}.parquet")
    spec = {"source": {"path": str(tmp_path / "*.parquet")}, "mapper": SCREEN, "executor": "serial"}
    spec |= {"partitioner": {"kind": "random", "count": 100, "by": "id"}, "reducer": "exact"}
    in_memory, opened, files = metafw.run(spec), spill._opened, []
    np.testing.assert_allclose(in_memory.estimate, fit(ROWS, SCREEN).estimate)
    monkeypatch.setattr("metafw.engine.session._SMALL_JOB", room)
    monkeypatch.setattr(spill, "_opened", lambda path: files.append(path) or opened(path))
    assert answer(metafw.run(spec)) == answer(in_memory)
    assert files


def test_a_run_resumes_inside_a_bundle(tmp_path, monkeypatch):
    monkeypatch.setattr(metafw.Result, "to_html", lambda self: "")
    ROWS.write_parquet(tmp_path / "rows.parquet")
    spec = {"source": {"path": str(tmp_path / "rows.parquet")}, "mapper": SCREEN, "executor": "serial"}
    spec |= {"partitioner": {"kind": "blocks", "size": 20}, "reducer": "exact"}
    with monkeypatch.context() as patch:
        patch.setattr("metafw.engine.journal.Journal.discard", lambda self: None)
        whole = metafw.run(spec, out=tmp_path / "out")
    checkpoint = tmp_path / "out" / ".checkpoint"
    checkpoint.write_bytes(b"".join(checkpoint.read_bytes().splitlines(keepends=True)[:7]))
    resumed = metafw.run(spec, out=tmp_path / "out", resume=True)
    assert any("Resumed" in note for note in resumed.notes)
    assert answer(resumed) == answer(whole)
    np.testing.assert_array_equal(resumed.partitions.estimate, whole.partitions.estimate)


def test_an_analysis_in_bundles_runs_beside_others_and_on_its_own_rows():
    some, model = pl.col("z") > 16, {"kind": "glm", "formula": "y ~ x"}
    analyses = {"all": {"mapper": SCREEN}, "some": {"mapper": SCREEN, "where": "z > 16"}, "model": {"mapper": model}}
    partitioner = {"kind": "random", "count": 100, "by": "id"}
    spec = {"analyses": analyses, "partitioner": partitioner, "reducer": "exact"}
    results = metafw.run(spec, ROWS)
    for name, rows, mapper in [("all", ROWS, SCREEN), ("some", ROWS.filter(some), SCREEN), ("model", ROWS, model)]:
        alone = fit(rows, mapper, "exact", partitioner)
        np.testing.assert_allclose(results[name].estimate, alone.estimate, atol=1e-9)
        np.testing.assert_allclose(results[name].partitions.estimate, alone.partitions.estimate, atol=1e-9)
