"""Several analyses share one read of the source and each visit, with their own rows and levels."""

import numpy as np
import polars as pl
import pytest
from helpers import fit, study

from metafw.data.reading import ShareReader
from metafw.engine import run
from metafw.engine.visits import Visitor
from metafw.regression.formula.knots import Histogram

# The site west and the level c have no `lab`.
ROWS = study().with_columns(lab=pl.when(pl.col("site") != "west", pl.col("group") != "c").then("z"))
ANALYSES = [
    ({"kind": "glm", "family": "binomial", "formula": "binary ~ ns(x, 2) + group"}, "exact"),
    ({"kind": "glm", "formula": "y ~ lab + group", "cluster": "id"}, "rao_cd"),
    ({"kind": "lp", "response": "binary", "predictors": ["lab", "x"], "missingness": True}, "exact"),
    ({"kind": "lp", "response": "lab", "predictors": ["group", "w"]}, "random_effects"),
]


def together(analyses, executor):
    named = {f"a{k}": {"mapper": mapper, "reducer": reducer} for k, (mapper, reducer) in enumerate(analyses)}
    spec = {"partitioner": {"kind": "column", "by": "site"}, "executor": executor, "analyses": named}
    return list(run.run(spec, ROWS).values())


@pytest.mark.parametrize("executor", ["serial", {"kind": "process", "workers": 2}], ids=["serial", "processes"])
def test_each_gets_the_answer_that_it_would_alone(executor):
    results = together(ANALYSES, executor)
    for result, (mapper, reducer) in zip(results, ANALYSES, strict=True):
        alone = fit(ROWS, mapper, reducer, "site")
        assert (result.names, result.rows, result.warnings) == (alone.names, alone.rows, alone.warnings)
        np.testing.assert_array_equal([result.estimate, result.std_error], [alone.estimate, alone.std_error])
    assert [len(result.partitions) for result in results] == [3, 2, 3, 2]
    assert ["group[c]" in result.names for result in results[:2]] == [True, False]


def test_they_share_the_read_and_the_visits(monkeypatch):
    calls, read, visit = [], ShareReader.read, Visitor._visit
    monkeypatch.setattr(ShareReader, "read", lambda *given: calls.append("read") or read(*given))
    monkeypatch.setattr(Visitor, "_visit", lambda *given: calls.append("visit") or visit(*given))
    together(ANALYSES[:1] * 2, "serial")
    twice, calls[:] = list(calls), []
    together(ANALYSES[:1] * 5, "serial")
    assert calls == twice
    assert calls.count("read") == 1


def test_a_resumed_run_does_not_survey_again(tmp_path, monkeypatch):
    ROWS.write_parquet(path := tmp_path / "rows.parquet")
    spec = {"mapper": ANALYSES[0][0], "partitioner": {"kind": "random", "count": 2}}
    with monkeypatch.context() as patch:
        patch.setattr(run, "save_folder", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run.run(spec, path, out=tmp_path)
    expected = run.run(spec, path)
    monkeypatch.setattr(run, "save_folder", lambda *_: None)
    monkeypatch.setattr(Histogram, "__add__", None)
    np.testing.assert_array_equal(run.run(spec, path, out=tmp_path, resume=True).estimate, expected.estimate)
