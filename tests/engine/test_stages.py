"""What spares the run a pass over the rows, or the driver its memory, changes no answer."""

import polars as pl
import pytest
from helpers import REGRESSIONS, fit, study
from models import pairs
from troubled import answer

import metafw
from metafw.engine import archive
from metafw.engine.tasks import View
from metafw_plugins import LP


@pytest.mark.parametrize("reducer", ["exact", "random_effects"])
@pytest.mark.parametrize("options", [{"response": "binary"}, {"response": "y"}, {"response": "binary", "weights": "z"}])
def test_lp_counts_its_values_along_with_the_fits(options, reducer, monkeypatch):
    data = study().with_columns(
        gappy=pl.when(pl.col("z") > 14).then(pl.col("x").round(1)), empty=pl.lit(None, pl.Float64)
    )
    mapper = {"kind": "lp", "predictors": ["x", "gappy", "group", "empty"], "order": 2, **options}
    reply, asked = View.answer, []
    monkeypatch.setattr(View, "answer", lambda *given: asked.append(type(given[1]).__name__) or reply(*given))
    together = fit(data, mapper, reducer, 5)
    assert "CountValues" not in asked
    monkeypatch.setattr(LP, "provides", LP.provides - metafw.Anticipates.provides)
    assert answer(fit(data, mapper, reducer, 5)) == answer(together)
    assert "CountValues" in asked


def test_nothing_is_counted_for_a_reducer_that_will_not_ask(monkeypatch):
    monkeypatch.setattr(LP, "fit_and_answer", None)
    assert fit(study(), {"kind": "lp", "response": "binary"}, {"kind": "fixed_effects", "check": False}, 3).rounds == 0


def test_a_subclass_with_its_own_fit_and_pool_is_fitted_by_them():
    @metafw.plugin
    class Counting(LP):
        def fit(self, data):
            fitted.append(data.name)
            return super().fit(data)

        def pool(self, fits):
            return super().pool(fits)

    fitted = []
    fit(study(), {"kind": Counting, "response": "binary"}, "exact", 3)
    assert sorted(fitted) == ["1", "2", "3"]


@pytest.mark.parametrize(("kind", "reducer"), pairs(["exact", "dlsa", "rao_cd"]))
def test_matrices_in_a_scratch_file_give_the_same_answer(kind, reducer, monkeypatch):
    mapper = {**REGRESSIONS[kind], "standardize": True}
    expected, written = answer(fit(study(), mapper, reducer, 3)), []
    write = archive.Archive._write
    monkeypatch.setattr(archive, "ROOM", 0)
    monkeypatch.setattr(archive.Archive, "_write", lambda *given: written.append(1) or write(*given))
    assert answer(fit(study(), mapper, reducer, 3)) == expected
    assert len(written) >= 6
