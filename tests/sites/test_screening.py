"""`lp` at sites: what would send a small cell is left out with a note, and the rest is as on the pooled rows."""

import json

import numpy as np
import polars as pl
import pytest
from by_hand import Study
from helpers import fit, study

import metafw
from metafw.sites.files import digest
from metafw_plugins.mappers.lp.questions import CountValues

ROWS = study(2400).with_columns(
    visit=pl.when(pl.col("w") > 1).then("visit"), ward=pl.col("id") % 200, few=pl.when(pl.col("id") > 0).then("w")
)
MAPPER = {"kind": "lp", "response": "binary", "order": 2, "cluster": "id", "missingness": True}


def numbers(result, table, **where):
    return result.to_polars(table).filter(**where).select(pl.selectors.numeric()).to_numpy()


def finished(sites):
    outcome = 0
    while isinstance(number := outcome, int):
        for site in ("east", "north", "west"):
            try:
                sites.files.append(sites.map(site, number))
            except metafw.InputError:
                sites.files.append(sites.folder / f"{site}-{number}-refusal.json")
        outcome = sites.reduce(sites.files)
    return outcome


def test_large_cells_give_the_pooled_answer_and_small_ones_a_note(tmp_path):
    mapper = {**MAPPER, "predictors": ["visit", "group"], "categorical": ["group"]}
    expected = fit(ROWS, mapper, "exact", "site")
    with_wards = {**mapper, "predictors": ["visit", "group", "ward"], "categorical": ["group", "ward"]}
    result = finished(Study(tmp_path, with_wards, rows=ROWS, strict=True))
    for name in ("visit", "missing(visit)", "group"):
        np.testing.assert_allclose(*(numbers(one, "variables", term=name)[:, :5] for one in (result, expected)))
    np.testing.assert_allclose(*(numbers(one, "shapes", variable="visit") for one in (result, expected)))
    assert "Left out, because a site would have sent small counts: ward." in result.notes
    assert not result.warnings


def test_first_summaries_serve_without_their_small_cells(tmp_path):
    mapper = {**MAPPER, "predictors": ["x", "few", "ward"], "categorical": ["ward"]}
    sites = Study(tmp_path, mapper, "fixed_effects", rows=ROWS, strict=True)
    result, expected = sites.finish(), fit(ROWS, mapper, {"kind": "fixed_effects", "check": False}, "site")
    assert result.rounds == 0
    for name in ("x", "few", "ward"):
        np.testing.assert_allclose(*(numbers(one, "variables", term=name)[:, :5] for one in (result, expected)))
    assert np.isfinite(expected["LP1(missing(few))"].estimate)
    assert json.loads(sites.files[0].read_text())["summary"]["estimate"]["LP1(missing(few))"] is None
    assert "Site east left out missing(few), for a small cell." in result.notes
    assert any("shapes are left out" in note for note in result.notes)


def test_a_rare_events_count_is_not_sent(tmp_path):
    rows = ROWS.with_columns(binary=pl.when(site="east").then(pl.col("id") == 0).otherwise("binary"))
    result = Study(tmp_path, {**MAPPER, "predictors": ["x"]}, "random_effects", rows=rows).finish()
    assert "The response is binary." in result.summary()


def test_the_response_alone_is_not_sent_value_by_value(tmp_path):
    sites = Study(tmp_path, {"kind": "lp", "response": "y", "predictors": ["x"]}, strict=True)
    sites.round(0)
    content = json.loads(sites.request.read_text())
    assert (content["question"], content.pop("checksum") is None) == (CountValues.__name__, False)
    content["requests"][0]["predictors"] = []
    sites.request.write_text(json.dumps(content | {"checksum": digest(content)}))
    with pytest.raises(metafw.InputError, match=r"fewer than 5 rows.* the values of y"):
        sites.map("east", 1)
