"""The sums over risk sets that a site sends say nothing of any one row."""

import numpy as np
import polars as pl
import pytest
from by_hand import Study, periods

import metafw
from metafw.engine.codec import Codec
from metafw.numerics import Basis
from metafw.sites.files import document_of, write_document
from metafw.spec.loading import load_spec
from metafw_plugins.mappers.cox.questions import SumRisks
from metafw_plugins.mappers.cox.risk_sets import Timeline


@pytest.mark.parametrize("theta", [np.array([0.1, 1e-5]), None])
def test_a_level_is_that_of_the_whole_risk_set(tmp_path, theta):
    """It used to be the largest η, whose digits under such a θ are one row's values."""
    mapper = {"kind": "cox", "formula": "Surv(time, event) ~ x + z + offset(y / 10)", "baseline": "common"}
    rows = periods(1500)
    sites, terms = Study(tmp_path, mapper, rows=rows, strict=True), ["x", "z"]
    sites.map("east")
    question = SumRisks(timeline=Timeline.exact(np.array([1j, 2j, 3j]), 1.0), basis=Basis.raw(2), theta=theta)
    content = {
        "terms": terms,
        "sites": {"east": 0},
        "question": "SumRisks",
        "requests": [Codec(terms).encode(question)],
    }
    write_document(sites.request, document_of(load_spec(sites.spec, at_sites=True), "request", 1, content))
    sent = metafw.foundation.files.read_stored(sites.map("east", 1))["evaluation"]
    at_risk = [rows.filter(pl.col("time") >= time, site="east") for time in (1, 2, 3)]
    etas = [own["y"].to_numpy() / 10 + (0 if theta is None else own[terms].to_numpy() @ theta) for own in at_risk]
    np.testing.assert_allclose(sent["levels"], [np.log(np.exp(eta).sum()) for eta in etas])
    assert [sums[0] for sums in sent["at_risk"]] == [1, 1, 1]
