"""A site that divides its own rows sends what it would have sent undivided."""

import numpy as np
import pytest
from by_hand import MAPPERS, Study, periods
from helpers import assert_same_answer

import metafw
from metafw.engine.stages import Stages
from metafw.foundation.files import read_stored

SMALL = {"kind": "serial", "memory": "250kB"}
MODELS = {
    "survey": {
        **MAPPERS["glm"],
        "weights": "amount",
        "weighting": "sampling",
        "cluster": "id",
        "standardize": True,
        "intercept": False,
    },
    "linear": {"kind": "glm", "formula": "y ~ x + offset(z)", "effects": "x"},
    **{kind: MAPPERS[kind] for kind in ("ordinal", "gee", "quantile", "lp")},
    "negative binomial": {"kind": "glm", "family": "negative_binomial", "formula": "count ~ z"},
    "absorb": {"kind": "glm", "formula": "y ~ x", "absorb": "id"},
    "mixed": {"kind": "mixed", "formula": "y ~ x", "group": "id"},
    "cox": {**MAPPERS["cox"], "baseline": "common"},
}


@pytest.mark.parametrize("model", MODELS)
def test_the_answer_is_the_same(tmp_path, unsaved, monkeypatch, model):
    reducer = "exact" if model in ("absorb", "mixed", "cox", "linear") else "fixed_effects"
    whole, pieces, fit = Study(tmp_path, MODELS[model], reducer, periods(6000)), [], Stages.summaries
    expected, notes = whole.finish(), read_stored(whole.files[0])["summary"]["notes"]
    monkeypatch.setattr(Stages, "summaries", lambda own, **how: pieces.append(len(own.names)) or fit(own, **how))
    divided = Study(tmp_path, MODELS[model], reducer, periods(6000))
    divided.spec["executor"] = SMALL
    result = divided.finish()
    assert min(pieces) > 3
    assert_same_answer(result, expected.estimate, expected.std_error, 0.05 if model == "quantile" else 1e-4)
    assert (result.fit, result.warnings, result.rows) == (pytest.approx(expected.fit), expected.warnings, expected.rows)
    assert read_stored(divided.files[0])["summary"]["notes"].keys() == notes.keys()


def test_a_term_that_rests_on_few_clusters_is_still_found(tmp_path, unsaved):
    rows = periods(6000)
    rows = rows.with_columns(x=np.where(rows["id"] < 3, 40, rows["x"]) + 100)
    sites = Study(tmp_path, {"kind": "glm", "formula": "y ~ x", "cluster": "id"}, rows=rows)
    sites.spec["executor"] = SMALL
    assert sites.finish().warnings[0] == metafw.run({"mapper": sites.spec["mapper"]}, rows).warnings[0]
