"""A third party's likelihood between sites, under their guards."""

import numpy as np
import polars as pl
import pytest
from by_hand import LEVELS, Study
from helpers import assert_same_answer, fit, study
from likelihoods import ROWS, Tobit, Weibull, in_r, model

import metafw
from metafw.engine.codec import Codec
from metafw.numerics import Basis
from metafw.sites.files import document_of, write_document
from metafw.spec.loading import load_spec


def test_strict_sites_reach_rs_fit_and_its_effect(tmp_path, unsaved):
    result = Study(tmp_path, model("tobit", levels=LEVELS, effects=("x",)), rows=ROWS, strict=True).finish()
    assert_same_answer(result, *in_r("tobit")[:2])
    assert result.fit["log_likelihood"] == pytest.approx(in_r("tobit")[2][0])
    assert result.effects[0]["std_error"] == pytest.approx(in_r("tobit, effect")[1][0], rel=1e-5)


def test_a_site_that_divides_its_rows_sends_the_same_fit(tmp_path, unsaved):
    rows, mapper = study(6000), Tobit(formula="count ~ x")
    sites, expected = Study(tmp_path, mapper, "fixed_effects", rows), fit(rows, mapper, "fixed_effects", "site")
    sites.spec["executor"] = {"kind": "serial", "memory": "250kB"}
    assert_same_answer(sites.finish(), expected.estimate, expected.std_error, 1e-4)


@pytest.mark.parametrize(
    ("shrink", "slopes", "words"), [(1, [-12], "effective row"), (1e-6, [0, 0.1], "differ from an earlier one")]
)
def test_a_request_that_singles_out_a_row_is_refused(tmp_path, shrink, slopes, words):
    rows = ROWS.with_columns((ROWS["x"] * shrink).scatter(0, 5.0), days=pl.lit(1000.0))
    sites = Study(tmp_path, Weibull(formula="days ~ x"), rows=rows, strict=True)
    sites.map("east")

    def ask(number, slope):
        terms, request = (
            ["(Intercept)", "x", "log(scale)"],
            metafw.Request(theta=np.array([7.0, slope, 0]), basis=Basis.raw(3)),
        )
        content = {
            "terms": terms,
            "sites": {"east": 0},
            "question": "Request",
            "requests": [Codec(terms).encode(request)],
        }
        write_document(sites.request, document_of(load_spec(sites.spec, at_sites=True), "request", 1, content))
        return sites.map("east", number)

    assert all(ask(number, slope).exists() for number, slope in enumerate(slopes[:-1], 1))
    with pytest.raises(metafw.InputError, match=words):
        ask(len(slopes), slopes[-1])
