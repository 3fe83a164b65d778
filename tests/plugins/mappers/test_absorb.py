"""Absorbed factors, against the same model with dummies."""

import numpy as np
import polars as pl
import pytest
from by_hand import Study
from helpers import fit, study
from reference import ROWS, in_r

import metafw
from metafw_plugins.mappers.glm.absorb import normal

RNG = np.random.default_rng(1)
DATA = study(400).with_columns(firm=RNG.integers(15, size=400), rare=RNG.poisson(0.4, 400)).sort("x")
DATA = DATA.with_columns(age=pl.col("visit") + pl.col("id") % 5, island=pl.col("firm") + 100 * (pl.col("id") % 2))
BLOCKS = {"kind": "blocks", "size": 70}
MEASURES = ("log_likelihood", "aic", "bic", "deviance", "df_residual", "dispersion", "adjusted_r_squared")


def with_dummies(data, mapper):
    dummies = "".join(f" + factor({name})" for name in mapper["absorb"])
    return fit(data, {**mapper, "absorb": [], "formula": mapper["formula"] + dummies})


def assert_same(result, expected):
    chosen = [expected.names.index(name) for name in result.names]
    np.testing.assert_allclose(result.estimate, expected.estimate[chosen], atol=1e-7)
    np.testing.assert_allclose(result.intervals(), expected.intervals()[chosen], atol=1e-7)
    assert [result.fit.get(name, 0) for name in MEASURES] == pytest.approx(
        [expected.fit.get(name, 0) for name in MEASURES]
    )


@pytest.mark.parametrize(
    "absorb", [["id"], ["firm", "id"], ["id", "island"], ["firm", "visit", "age", "id"]], ids=" ".join
)
@pytest.mark.parametrize("partitioner", [1, BLOCKS, "site"], ids=["one", "crossing", "nested"])
def test_least_squares(absorb, partitioner):
    """`island` splits the levels into two sets that no row links. Age is a sum of an id's and a visit's part."""
    mapper = {"kind": "glm", "formula": "y ~ x * group + z", "absorb": absorb}
    result, expected = fit(DATA, mapper, partitioner=partitioner), with_dummies(DATA, mapper)
    assert_same(result, expected)
    np.testing.assert_allclose(result.predict(DATA), expected.predict(DATA), atol=1e-5)
    assert not result.warnings


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"weights": "amount", "weighting": "precision", "offset": "z"},
        {"cluster": "island", "small_sample": True},
        {"small_sample": True},
        {"family": "poisson", "formula": "I(count + w) ~ x + offset(z / 10)", "weights": "w"},
        {"family": "poisson", "formula": "amount ~ x", "dispersion": "pearson"},
    ],
    ids=" ".join,
)
def test_options(options):
    mapper = {"kind": "glm", "formula": "y ~ x + group", "absorb": ["id", "firm"], **options}
    assert_same(fit(DATA, mapper, partitioner=3), with_dummies(DATA, mapper))


@pytest.mark.parametrize("partitioner", [1, BLOCKS])
def test_levels_with_only_zeros_drop_out_and_are_counted(partitioner):
    mapper = {"kind": "glm", "family": "poisson", "formula": "rare ~ x", "absorb": ["id", "firm"]}
    kept, result = DATA.filter(pl.col("rare").sum().over("id") > 0), fit(DATA, mapper, partitioner=partitioner)
    assert_same(result, with_dummies(kept, mapper))
    lost = len(DATA) - len(kept)
    assert any(f"{lost // 4} levels, with {lost} rows" in note for note in result.notes)


def test_absorbed_predictors_are_named_and_left_empty():
    data = DATA.with_columns(fixed=pl.col("id") ** 2, sum=pl.col("x") + pl.col("firm"))
    mapper = {"kind": "glm", "formula": "y ~ fixed + x + age + sum", "absorb": ["id", "visit", "firm"]}
    result = fit(data, mapper, partitioner=BLOCKS)
    assert result.details["collinear"] == ["fixed", "age", "sum"]
    assert result["x"].estimate == pytest.approx(fit(data, {**mapper, "formula": "y ~ x"})["x"].estimate)


def test_a_stored_result_predicts_and_an_unseen_level_has_no_prediction(tmp_path):
    result = fit(DATA, {"kind": "glm", "formula": "y ~ x", "absorb": ["site", "id"], "standardize": True}, None, 3)
    result.save(tmp_path / "result.json")
    rows = DATA[:2].with_columns(id=pl.Series([DATA["id"][0], -1]))
    expected = fit(DATA, {"kind": "glm", "formula": "y ~ x + factor(id)"}).predict(DATA[:1])[0]
    np.testing.assert_allclose(metafw.load(tmp_path).predict(rows), [expected, np.nan])


def test_a_plain_sandwich_with_small_levels_is_doubted():
    mapper = {"kind": "glm", "formula": "y ~ x", "variance": "robust"}
    assert [fit(DATA, {**mapper, "absorb": name}).warning_codes for name in ("id", "firm")] == [
        ["uncorrected-sandwich"],
        [],
    ]


def test_too_many_levels_point_here():
    with pytest.raises(metafw.InputError, match="under absorb"):
        fit(DATA.with_row_index(), {"kind": "glm", "formula": "y ~ factor(index)"})


@pytest.mark.parametrize(("options", "reducer"), [({"family": "binomial"}, "exact"), ({}, "dlsa")])
def test_refusals(options, reducer):
    with pytest.raises(metafw.InputError, match=r"mapper\.absorb"):
        fit(DATA, {"kind": "glm", "formula": "binary ~ x", "absorb": "id", **options}, reducer)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("firm within state", {"absorb": "firm"}),
        ("firm within state, and year", {"absorb": ["year", "firm"]}),
        ("firm as cluster", {"absorb": ["firm", "year"], "cluster": "firm"}),
        ("year across states", {"absorb": "year"}),
        ("states drop out", {"absorb": "firm", "family": "poisson", "formula": "count ~ x"}),
    ],
)
@pytest.mark.parametrize("partitioner", [1, 4, "state"])
def test_small_sample_equals_fixest(case, options, partitioner):
    mapper = {"kind": "glm", "formula": "y ~ x", "cluster": "state", "small_sample": True, **options}
    term = fit(ROWS, mapper, partitioner=partitioner)["x"]
    assert (term.estimate, term.std_error) == pytest.approx(in_r(case)["x"], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"variance": "robust"}, "uncorrected-sandwich"),
        ({"cluster": "firm"}, "few-clusters"),
        ({"cluster": "firm", "small_sample": True, "formula": "count ~ x + treated"}, "few-effective-clusters"),
    ],
)
@pytest.mark.parametrize(("absorb", "partitioner"), [(["firm"], 1), (["year", "firm"], 3)])
def test_levels_that_drop_out_hide_no_warning(options, code, absorb, partitioner):
    rows = ROWS.with_columns(
        count=(pl.col("count") + 1) * (pl.col("firm") > 40), treated=(pl.col("firm") < 43) & (pl.col("year") > 2002)
    )
    mapper = {"kind": "glm", "family": "poisson", "formula": "count ~ x", "absorb": absorb, **options}
    result, expected = (fit(own, mapper, partitioner=partitioner) for own in (rows, rows.filter(pl.col("firm") > 40)))
    assert code in result.warning_codes
    assert result.warnings == expected.warnings
    np.testing.assert_allclose(result.intervals(), expected.intervals(), rtol=1e-6)


def test_sites_count_only_the_clusters_that_stay(tmp_path, monkeypatch):
    monkeypatch.setattr("metafw.sites.coordinator.save_folder", lambda result, out: None)
    rows = ROWS.with_columns(site=(pl.col("state") % 3).replace_strict({0: "east", 1: "north", 2: "west"}))
    options = {"family": "poisson", "absorb": "firm", "cluster": "state", "small_sample": True}
    result = Study(tmp_path, {"kind": "glm", "formula": "count ~ x", **options}, rows=rows).finish()
    assert (result["x"].estimate, result["x"].std_error) == pytest.approx(in_r("states drop out")["x"], rel=1e-5)
    assert "Standard errors allow for 11 clusters of state." in result.notes


def ring(firms=150, workers=900):
    """Workers move seldom, and only to the next firm. Nobody joins or leaves the last firms."""
    rng, worker = np.random.default_rng(3), np.arange(4 * workers) // 4
    moves = (rng.random((workers, 4)) < 0.3).cumsum(axis=1).ravel()
    firm = np.where(worker < 20, firms + worker % 3, (worker + moves) % firms)
    effect, x = np.sin(firm / 10) + rng.normal(size=workers)[worker] / 3, rng.normal(size=len(firm))
    columns = {"worker": worker, "firm": firm, "x": x + effect, "size": np.cos(firm) + worker % 7}
    outcomes = {"y": x + effect + rng.normal(size=len(x)), "count": rng.poisson(np.exp(2 + x / 3 + effect))}
    return pl.DataFrame(columns | outcomes | {"year": np.arange(len(x)) % 4, "w": rng.integers(1, 4, len(x))})


@pytest.mark.parametrize(
    "partitioner",
    [{"kind": "random", "count": 3, "by": "worker"}, {"kind": "random", "count": 3}],
    ids=["nested", "not"],
)
@pytest.mark.parametrize(
    ("options", "rounds"),
    [
        ({}, 15),
        ({"absorb": ["worker", "firm", "year"], "weights": "w"}, 15),
        ({"family": "poisson", "formula": "count ~ x + size"}, 80),
    ],
    ids=["linear", "three", "poisson"],
)
def test_weakly_linked_levels_take_few_rounds_and_give_the_same_answer(options, rounds, partitioner, monkeypatch):
    """`size` is a firm's part plus a worker's, so nothing is left of it."""
    data, mapper = ring(), {"kind": "glm", "formula": "y ~ x + size", "absorb": ["worker", "firm"], **options}
    result = fit(data, mapper, partitioner=partitioner, executor={"kind": "serial"})
    monkeypatch.setattr(normal, "MOST_ENTRIES", 10)
    by_rounds = fit(data, mapper, partitioner=partitioner, executor={"kind": "serial"})
    assert result.rounds <= rounds < by_rounds.rounds
    assert np.isnan(result.estimate).tolist() == [False, True]
    assert result.warnings == by_rounds.warnings
    np.testing.assert_allclose(result.intervals(), by_rounds.intervals(), atol=1e-7)
    np.testing.assert_allclose(result.predict(data), by_rounds.predict(data), rtol=1e-3, atol=1e-3)


def test_weakly_linked_levels_equal_their_dummies():
    data, mapper = ring(60, 240), {"kind": "glm", "formula": "y ~ x", "absorb": ["worker", "firm"]}
    assert_same(fit(data, mapper, partitioner=3), with_dummies(data, mapper))
