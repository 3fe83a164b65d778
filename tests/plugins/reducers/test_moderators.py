"""Meta-regression, and the note on a partition that moves an estimate alone."""

import numpy as np
import polars as pl
import pytest
from by_hand import Study
from helpers import fit, study
from questions import ROWS, assert_as_in_r

import metafw
from metafw.sites import coordinator

LINEAR = {"kind": "glm", "formula": "spread ~ x"}
ESTIMATES = {"kind": "estimates", "estimate": "y", "variance": "v"}


def reducer(moderators, **options):
    return {"kind": "random_effects", "moderators": moderators, "check": False, **options}


def moderated(moderators, rows=ROWS, mapper=LINEAR, by="state", **options):
    return fit(rows, mapper, reducer(moderators, **options), by)


def tables(result):
    return [result.tables[name].rows() for name in ("moderators", "moderator_tests")]


def assert_same_tables(result, expected):
    for ours, theirs in zip(tables(result), tables(expected), strict=True):
        assert ours == [pytest.approx(row) for row in theirs]


@pytest.mark.parametrize("tau2", ["reml", "dl", "pm"])
@pytest.mark.parametrize(("interval", "test"), [("normal", "z"), ("knapp_hartung", "knha")])
def test_against_metafor(tau2, interval, test):
    assert_as_in_r(f"{tau2.upper()} {test}", *tables(moderated(["age", "firm"], tau2=tau2, interval=interval)))


def test_a_category_is_the_shares_of_its_levels():
    assert_as_in_r("category", *tables(moderated("group")))


def test_gaps_drop_no_row_from_the_fit():
    result = moderated("gappy")
    assert_as_in_r("gaps", *tables(result))
    np.testing.assert_array_equal(result.estimate, moderated([]).estimate)
    assert "leave out 2 partitions with no value of gappy (0, 1)" in result.warnings[0]
    assert "A partition's mean leaves out the gaps in gappy (52 rows)." in result.notes


def test_weights_equal_repeated_rows():
    rows = ROWS.with_columns(w=1 + pl.col("age") % 3)
    repeated = rows[np.repeat(np.arange(len(rows)), rows["w"])]
    assert_same_tables(moderated("age", rows, {**LINEAR, "weights": "w"}), moderated("age", repeated))


def test_slopes_follow_a_moderators_units_and_ignore_its_origin():
    far = moderated("age", ROWS.with_columns(pl.col("age") * 1e3 + 1e10))
    (ours, our_tests), (theirs, their_tests) = tables(far), tables(moderated("age"))
    assert 1e3 * ours[-1]["estimate"] == pytest.approx(theirs[-1]["estimate"], rel=1e-7)
    assert our_tests[-1] == pytest.approx(their_tests[-1])


def test_constant_and_collinear_moderators_are_left_empty():
    result = moderated(["age", "tenth", "twice", "firm"], ROWS.with_columns(tenth=0.1, twice=2 * pl.col("age")))
    assert_as_in_r("REML z", *tables(result))
    assert result.warning_codes == ["moderators-incomplete"]
    assert "tenth, twice" in result.warnings[0]


def test_a_moderator_is_no_default_predictor():
    result = moderated("age", ROWS["spread", "x", "age", "state"], {"kind": "glm", "response": "spread"})
    assert result.names == ("(Intercept)", "x")


@pytest.mark.parametrize(
    ("states", "by", "cause"), [(3, "state", "two more partitions than moderators"), (15, 6, "are arbitrary")]
)
def test_the_fit_stands_where_moderators_cannot(states, by, cause):
    result = moderated(["age", "firm"], ROWS.filter(pl.col("state") < states), by=by)
    assert any(cause in warning for warning in result.warnings)
    assert np.isfinite(result.estimate).all()
    assert not result.tables


def test_moderators_spend_the_partitions_that_a_normal_interval_needs():
    rows = ROWS.filter(pl.col("state") < 10)
    assert [moderated(own, rows).warning_codes for own in ([], ["age"])] == [[], ["few-partitions"]]


@pytest.mark.parametrize(("names", "problem"), [(["agee"], 'did you mean "age"'), (["age", "AGE"], "each column once")])
def test_faults_name_the_reducers_option(names, problem):
    with pytest.raises(metafw.InputError, match=f"reducer.moderators: .*{problem}"):
        moderated(names)


def test_a_stored_result_draws_each_study_by_its_weight(tmp_path):
    rows = pl.DataFrame({"y": [0.1, 0.9, 0.3, 1.5, 1.2], "v": [0.02, 0.1, 0.05, 0.01, 0.3], "dose": [1, 2, 3, 4, 5]})
    metafw.run({"mapper": ESTIMATES, "reducer": reducer("dose")}, rows).save(tmp_path / "result.json")
    result = metafw.load(tmp_path / "result.json")
    (axes,), ((intercept, slope), _) = result.plot("moderators").axes, tables(result)
    bubbles, (along, line) = axes.collections[-1], axes.lines[0].get_data()
    order = np.argsort(bubbles.get_offsets()[:, 0])
    np.testing.assert_allclose(bubbles.get_offsets()[order], rows["dose", "y"].to_numpy())
    assert np.ptp(bubbles.get_sizes()[order] * (rows["v"].to_numpy() + slope["tau2"])) < 1e-9
    np.testing.assert_allclose(line, intercept["estimate"] + slope["estimate"] * along)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Drawing the coordinator's report would take most of the time."""
    monkeypatch.setattr(coordinator, "save_folder", lambda result, out: None)
    return tmp_path


def at_sites(folder, column, strict=False):
    rows = study().with_columns(m=column)
    return Study(folder, {"kind": "glm", "formula": "y ~ x"}, reducer("m"), rows, strict)


def test_sites_send_their_means(folder):
    sites = at_sites(folder, pl.col("z"), strict=True)
    assert_same_tables(sites.finish(), fit(sites.rows, **sites.spec, partitioner="site"))


@pytest.mark.parametrize(
    "column",
    [pl.when(pl.col("id") < 3).then("z"), pl.when(pl.col("id") >= 3).then("z"), (pl.col("id") < 3).cast(int)],
    ids=["few values", "few gaps", "a rare flag"],
)
def test_a_site_refuses_a_mean_that_tells_of_few_rows(folder, column):
    sites = at_sites(folder, column)
    sites.round(0)
    for site in ("east", "north", "west"):
        with pytest.raises(metafw.InputError, match=r"fewer than 5 rows.* go on without it"):
            sites.map(site, 1)
    result = sites.reduce([*sites.files, *folder.glob("*-refusal.json")])
    assert ("moderators-incomplete" in result.warning_codes, list(result.tables)) == (True, ["sites"])


def notes_on(estimates, kind):
    rows = pl.DataFrame({"y": estimates, "v": 0.01})
    return metafw.run({"mapper": ESTIMATES, "reducer": kind}, rows).notes


@pytest.mark.parametrize("kind", ["random_effects", "fixed_effects", "average"])
def test_a_partition_that_alone_moves_the_estimate_is_named(kind):
    note = 'Partition "3" alone moves y by more than its standard error: it is 0.6 with it, and 0.25 without.'
    assert notes_on([0.2, 0.3, 2.0, 0.25, 0.25], kind) == [note]


@pytest.mark.parametrize(
    "estimates",
    [[0.2, 2.0], [0.1, 0.15, 0.35], [-2.0, -1.0, 0.0, 1.0, 2.0], [0.0] * 100 + [0.6]],
    ids=["one of two", "by chance", "all differ", "too little weight"],
)
def test_no_partition_is_named_needlessly(estimates):
    assert notes_on(estimates, "fixed_effects") == notes_on(estimates, "random_effects") == []


def test_a_partition_with_nearly_all_the_weight_is_named_though_the_others_differ():
    rows = pl.DataFrame({"y": [0.0, *np.linspace(0.4, 1.6, 8)], "v": [1e-5, *[0.01] * 8]})
    (note,) = metafw.run({"mapper": ESTIMATES, "reducer": "fixed_effects"}, rows).notes
    assert note.startswith('Partition "1" alone')


@pytest.mark.parametrize("kind", ["dlsa", "exact"])
def test_a_regression_is_combined_again_without_the_partition(kind):
    rows = study().with_columns(
        part=pl.col("id") % 6, y=pl.col("y") + 2 * pl.col("x") * (pl.col("id") % 6 == 4) + pl.col("id") % 6
    )
    result, others = (
        fit(own, {"kind": "glm", "formula": "y ~ x"}, kind, "part") for own in (rows, rows.remove(part=4))
    )
    (note,) = [note for note in result.notes if "alone moves" in note]
    assert note.startswith('Partition "4" alone moves x by')
    assert f"{others['x'].estimate:.3g} without" in note
