"""Each simulated table has its design's structure, and a fit recovers the coefficients it declares."""

import io
from collections.abc import Callable

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, ndtr

from metafw_plugins.datasets import BLOCK_ROWS, DATASETS, draw_block
from metafw_plugins.datasets.base import Floats

# Standard errors allowed between an estimate and its truth; some tests make hundreds of comparisons.
Z = 4.5


def draw(name: str, total: int, seed: int = 1, **settings: float) -> pl.DataFrame:
    indices = range(-(-total // BLOCK_ROWS))
    return pl.concat(draw_block(name, i, total=total, seed=seed, settings=settings) for i in indices)


def values(frame: pl.DataFrame, column: str) -> Floats:
    return frame[column].to_numpy().astype(np.float64)


def term_column(frame: pl.DataFrame, term: str) -> Floats:
    if term == "(Intercept)":
        return np.ones(frame.height)
    column, _, level = term.removesuffix("]").partition("[")
    return (frame[column].cast(pl.String) == level).to_numpy() * 1.0 if level else values(frame, column)


def design(name: str, frame: pl.DataFrame) -> tuple[Floats, Floats]:
    """The model matrix of the declared coefficients, and the linear predictor that they give."""
    truth = {term: value for term, value in DATASETS[name].truth.items() if "|" not in term}
    x = np.column_stack([term_column(frame, term) for term in truth])
    return x, x @ np.array(list(truth.values()))


def largest_z(scores: Floats) -> float:
    """Rows are independent contributions to a score, which has mean zero at the truth."""
    return float(np.max(np.abs(scores.sum(axis=0)) / np.sqrt((scores**2).sum(axis=0))))


def cox_scores(name: str, frame: pl.DataFrame) -> Floats:
    """Schoenfeld residuals at the truth, with Breslow's risk sets."""
    frame = frame.sort("time", descending=True)
    x, eta = design(name, frame)
    last_at_risk = np.searchsorted(-values(frame, "time"), -values(frame, "time"), side="right") - 1
    risk = np.exp(eta)[:, None]
    mean = (np.cumsum(risk * x, axis=0) / np.cumsum(risk, axis=0))[last_at_risk]
    residuals: Floats = (x - mean)[values(frame, "event") == 1]
    return residuals


@pytest.mark.parametrize("name", DATASETS)
def test_a_table_depends_on_its_seed_alone(name: str) -> None:
    assert draw(name, 203).equals(draw(name, 203))
    assert not draw(name, 203).equals(draw(name, 203, seed=2))


@pytest.mark.parametrize("name", DATASETS)
@pytest.mark.parametrize("rows", [1, 4, 39])
def test_a_short_last_block_has_the_same_schema(name: str, rows: int) -> None:
    last = draw_block(name, 3, total=3 * BLOCK_ROWS + rows, seed=1, settings={})
    assert last.height == rows
    assert last.schema == draw(name, 203).schema


def test_blocks_have_streams_of_their_own() -> None:
    x = values(draw("rao_gee", 2 * BLOCK_ROWS), "x1")
    assert abs(np.corrcoef(x[:BLOCK_ROWS], x[BLOCK_ROWS:])[0, 1]) < Z / np.sqrt(BLOCK_ROWS)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("flights", {}, 'no dataset "flights"'),
        ("logistic", {"sites": 2}, 'no setting "sites"; it has none'),
        ("dlsa_cox", {"sites": 0}, '"sites" must be a whole number'),
        ("dlsa_cox", {"sites": 2.5}, '"sites" must be a whole number'),
        ("dlsa_cox", {"heterogeneous": 2}, '"heterogeneous" must be 0 or 1'),
        ("modac_linear", {"predictors": 9}, "at least 10"),
        ("rao_gee", {"correlation": 1}, "below 1"),
        ("rao_outliers", {"contaminated": 0.5, "concentrated": 1}, "do not fit in a site"),
    ],
)
def test_bad_settings_are_named(name: str, settings: dict[str, float], message: str) -> None:
    with pytest.raises(ValueError, match=message):
        draw_block(name, 0, total=1000, seed=1, settings=settings)


@pytest.mark.parametrize("index", [-1, 1])
def test_a_block_outside_the_table_is_refused(index: int) -> None:
    with pytest.raises(ValueError, match=f"no block {index}"):
        draw_block("logistic", index, total=BLOCK_ROWS, seed=1, settings={})


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("logistic", expit),
        ("airline", expit),
        ("dlsa_linear", np.positive),
        ("dlsa_logistic", expit),
        ("dlsa_poisson", np.exp),
        ("modac_linear", np.positive),
        ("modac_logistic", expit),
        ("modac_poisson", np.exp),
    ],
)
def test_the_score_vanishes_at_the_truth(name: str, mean: Callable[[Floats], Floats]) -> None:
    frame = draw(name, 10_000)
    x, eta = design(name, frame)
    y = values(frame, "Delayed" if name == "airline" else "y")
    assert largest_z(x * (y - mean(eta))[:, None]) < Z
    assert largest_z(x * (y - mean(eta + 0.3))[:, None]) > Z


@pytest.mark.parametrize("name", ["heavy_tails", "rao_median"])
def test_the_truth_is_the_median(name: str) -> None:
    frame = draw(name, 20_000)
    x, eta = design(name, frame)
    assert largest_z(x * np.sign(values(frame, "y") - eta)[:, None]) < Z


@pytest.mark.parametrize("name", ["survival", "dlsa_cox"])
def test_the_partial_score_vanishes_at_the_truth(name: str) -> None:
    assert largest_z(cox_scores(name, draw(name, 20_000))) < Z


def test_survival_times_are_tied_and_positive() -> None:
    time = draw("survival", 20_000)["time"]
    assert time.n_unique() < len(time) / 4
    assert (time > 0).all()


def test_two_baseline_hazards_bias_only_the_pooled_fit() -> None:
    frame = draw("rao_cox", 40_000, sites=2)
    assert largest_z(np.vstack([cox_scores("rao_cox", site) for site in frame.partition_by("site")])) < Z
    assert largest_z(cox_scores("rao_cox", frame)) > Z
    assert values(frame, "event").mean() == pytest.approx(0.7, abs=0.01)


def test_mixed_baselines_make_the_sites_alike() -> None:
    first, second = draw("rao_cox", 40_000, sites=2, mixed=1).partition_by("site")
    assert np.median(values(first, "time")) == pytest.approx(np.median(values(second, "time")), rel=0.05)


@pytest.mark.parametrize("level", [1, 2, 3])
def test_ordered_levels_follow_the_probit_model(level: int) -> None:
    frame = draw("dlsa_probit", 20_000, heterogeneous=1)
    x, eta = design("dlsa_probit", frame)
    cut = DATASETS["dlsa_probit"].truth[f"{level}|{level + 1}"]
    residual = (values(frame, "y") <= level) - ndtr(cut - eta)
    assert largest_z(np.column_stack([residual, x * residual[:, None]])) < Z


def test_clusters_are_dependent_around_a_logistic_mean() -> None:
    frame = draw("clustered", 50_000)
    x, eta = design("clustered", frame)
    residual = values(frame, "y") - expit(eta)
    assert largest_z((x * residual[:, None]).reshape(10_000, 5, -1).sum(axis=1)) < Z
    pairs = np.asarray(np.corrcoef(residual.reshape(-1, 5).T))[np.triu_indices(5, 1)]
    assert pairs.min() > 0.15
    assert np.ptp(pairs) < 0.06


def test_visits_have_autoregressive_errors_and_one_id_each() -> None:
    frame = draw("rao_gee", BLOCK_ROWS + 500, correlation=0.8)
    errors = (values(frame, "y") - design("rao_gee", frame)[1]).reshape(-1, 5)
    np.testing.assert_allclose(np.cov(errors.T)[0], 0.8 ** np.arange(5), atol=0.04)
    visits = frame.group_by("id").agg("visit")["visit"]
    assert visits.to_list() == [[1, 2, 3, 4, 5]] * len(errors)


@pytest.mark.parametrize("concentrated", [0, 1])
def test_an_exact_share_of_subjects_has_one_outlier(concentrated: int) -> None:
    frame = draw("rao_outliers", 150_000, concentrated=concentrated)
    ratio = frame["y"] / draw("rao_outliers", 150_000, contaminated=0)["y"]
    spoilt = frame.filter(ratio != 1)
    np.testing.assert_allclose(ratio.filter(ratio != 1), 100)
    assert spoilt.height == spoilt["id"].n_unique() == 0.002 * 30_000
    assert (spoilt["site"] == 1).all() == bool(concentrated)


def test_a_site_keeps_its_covariate_mean_across_blocks() -> None:
    frame = draw("dlsa_linear", 120_000, sites=3, heterogeneous=1)
    assert frame["site"].to_list() == np.repeat([1, 2, 3], 40_000).tolist()
    means = values(frame, "x1").reshape(3, 2, -1).mean(axis=2)
    np.testing.assert_allclose(means[:, 0], means[:, 1], atol=0.05)
    assert np.ptp(means) > 0.2
    site = frame.head(40_000)
    assert 0.28 < np.corrcoef(site["x3"], site["x4"])[0, 1] < 0.42


def test_modac_predictors_are_compound_symmetric() -> None:
    x = draw("modac_linear", 20_000, predictors=12).drop("y").to_numpy()
    np.testing.assert_allclose(np.cov(x.T), 0.8 + 0.2 * np.eye(12), atol=0.04)


def test_metalp_response_is_quadratic_in_x1() -> None:
    frame = draw("metalp", 20_000)
    x = np.column_stack([values(frame, "x1") ** 2, frame.drop("y", "x1").to_numpy()])
    residual = values(frame, "y") - expit(x[:, :3] @ [2, -1.5, 3])
    assert x.shape[1] == 50
    assert largest_z(x * residual[:, None]) < Z


def test_metalp_sites_grow_until_the_rows_run_out() -> None:
    assert draw("metalp_unequal", 2000)["site"].unique_counts().to_list() == [500, 650, 800, 50]


def test_airline_has_182_terms() -> None:
    frame = draw("airline", 20_000)
    levels = frame.select(pl.col("Month", "DayofWeek", "Carrier", "Origin", "Dest").n_unique()).row(0)
    assert levels == (12, 7, 8, 76, 76)
    assert len(DATASETS["airline"].truth) == 182


@pytest.fixture(scope="module")
def expedia() -> pl.DataFrame:
    return draw("expedia", 250_000)


def test_searches_are_runs_of_5_to_38_rows_with_at_most_one_booking(expedia: pl.DataFrame) -> None:
    searches = expedia.group_by("srch_id").agg(pl.len(), pl.sum("booking_bool"))
    assert len(expedia["srch_id"].rle()) == searches.height
    assert searches["len"].is_between(5, 38).all()
    assert values(searches, "len").mean() == pytest.approx(24.8, abs=0.1)
    assert searches["booking_bool"].max() == 1
    assert expedia.select("srch_id", "position").is_unique().all()


def test_a_short_last_block_divides_into_legal_searches() -> None:
    for rows in (5, 9, 24, 25, 38, 39, 49, 50, 76, 77):
        last = draw_block("expedia", 1, total=BLOCK_ROWS + rows, seed=rows, settings={})
        assert last["srch_id"].unique_counts().is_between(5, 38).all()


def test_search_columns_are_constant_within_a_search(expedia: pl.DataFrame) -> None:
    columns = expedia.select("^srch_.*$", "^visitor_.*$", "site_id", "date_time", "random_bool")
    assert columns.drop("srch_query_affinity_score").n_unique() == expedia["srch_id"].n_unique()


def test_unrounded_amounts_have_no_ties_and_still_belong_to_their_searches() -> None:
    plain, unrounded = draw("expedia", 5_000), draw("expedia_unrounded", 5_000)
    np.testing.assert_allclose(values(unrounded, "price_usd"), values(plain, "price_usd"), rtol=1e-3)
    assert unrounded["price_usd"].is_unique().all()
    assert unrounded.select("srch_id", "orig_destination_distance").n_unique() == plain["srch_id"].n_unique()


def test_only_a_clicked_hotel_is_booked_and_billed(expedia: pl.DataFrame) -> None:
    assert values(expedia, "booking_bool").mean() == pytest.approx(0.0279, abs=0.0007)
    assert (expedia["click_bool"] >= expedia["booking_bool"]).all()
    assert (expedia["gross_bookings_usd"].is_not_null() == (expedia["booking_bool"] == 1)).all()


@pytest.mark.parametrize(
    ("column", "missing", "quartiles"),
    [
        ("price_usd", 0, (85, 122.07, 185)),
        ("prop_location_score2", 0.22, (0.019, 0.0691, 0.1806)),
        ("prop_review_score", 0.001, (3.5, 4, 4.5)),
        ("srch_query_affinity_score", 0.936, (-31.0851, -20.5149, -13.4057)),
        ("srch_length_of_stay", 0, (1, 2, 3)),
        ("comp1_rate", 0.976, (0, 1, 1)),
        ("comp5_rate_percent_diff", 0.831, (7, 12, 21)),
    ],
)
def test_margins_are_the_published_ones(
    expedia: pl.DataFrame, column: str, missing: float, quartiles: tuple[float, ...]
) -> None:
    assert expedia[column].null_count() / expedia.height == pytest.approx(missing, abs=0.008)
    assert [expedia[column].quantile(p) for p in (0.25, 0.5, 0.75)] == pytest.approx(quartiles, rel=0.03)


def spearman(frame: pl.DataFrame, first: str, second: str) -> float:
    pairs = frame.select(first, second).drop_nulls()
    return float(pairs.select(pl.corr(first, second, method="spearman")).item())


@pytest.mark.parametrize(
    ("first", "second", "published"),
    [
        ("price_usd", "prop_log_historical_price", 0.570),
        ("price_usd", "prop_starrating", 0.552),
        ("prop_location_score1", "prop_location_score2", 0.533),
        ("prop_starrating", "prop_review_score", 0.425),
        ("srch_length_of_stay", "srch_booking_window", 0.339),
    ],
)
def test_rank_correlations_are_the_published_ones(
    expedia: pl.DataFrame, first: str, second: str, published: float
) -> None:
    assert spearman(expedia, first, second) == pytest.approx(published, abs=0.03)


@pytest.mark.parametrize(
    ("column", "sign"),
    [
        ("prop_location_score2", 1),
        ("promotion_flag", 1),
        ("srch_query_affinity_score", 1),
        ("price_usd", -1),
        ("srch_length_of_stay", -1),
        ("srch_booking_window", -1),
    ],
)
def test_effects_on_booking_have_the_published_signs(expedia: pl.DataFrame, column: str, sign: int) -> None:
    assert sign * spearman(expedia, column, "booking_bool") > 2 / np.sqrt(expedia[column].count())


def test_the_csv_is_as_large_as_the_real_file(expedia: pl.DataFrame) -> None:
    middle = draw_block("expedia", 50, total=5_020_000, seed=1, settings={})
    file = io.BytesIO()
    middle.write_csv(file, null_value="NULL", datetime_format="%Y-%m-%d %H:%M:%S")
    assert middle.width == 54
    assert middle.schema == expedia.schema
    assert file.tell() / middle.height * 9_917_530 == pytest.approx(2.36e9, rel=0.015)


def test_panel_workers_move_and_counts_are_overdispersed() -> None:
    frame = draw("panel", 40_000)
    assert [frame[name].n_unique() for name in ("worker", "firm", "year")] == [4_000, 200, 10]
    moved = np.diff(values(frame, "firm").reshape(-1, 10)) != 0
    assert moved.mean() == pytest.approx(0.2, abs=0.01)
    x, eta = design("panel", frame)
    mean, count = np.exp(0.5 + eta), values(frame, "count")
    assert largest_z(x * (count - mean)[:, None]) < Z
    assert np.mean((count - mean) ** 2 / (mean + mean**2 / 2)) == pytest.approx(1, abs=0.05)


def test_the_firms_of_a_market_are_linked_only_to_their_neighbours() -> None:
    frame = draw("markets", 40_000)
    steps = np.diff(values(frame, "firm").reshape(-1, 10))
    assert np.minimum(steps % 400, -steps % 400).max() == 15
    assert np.mean(steps != 0) == pytest.approx(0.05, abs=0.005)


def test_the_airline_doubles_have_every_digit_and_the_same_model() -> None:
    frame = draw("airline_doubles", 30_000)
    assert frame["Year"].n_unique() == frame.height
    x, eta = design("airline_doubles", frame)
    assert largest_z(x * (values(frame, "Delayed") - expit(eta))[:, None]) < Z


def test_the_cohort_has_its_declared_hazard_ratios_and_a_confounded_treatment() -> None:
    frame = draw("cohort", 30_000).rename({"years": "time", "died": "event"})
    assert largest_z(cox_scores("cohort", frame)) < Z
    assert np.corrcoef(values(frame, "treated"), values(frame, "age"))[0, 1] < -0.2
