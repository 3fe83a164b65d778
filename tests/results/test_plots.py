import io
import warnings

import attrs
import matplotlib
import numpy as np
import polars as pl
import pytest
from helpers import REGRESSIONS, fit, study

import metafw
from metafw.results.report.figures import sections
from metafw.results.report.svg import svg_of


def row_names(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def segments(axes):
    return np.array(
        [line[:, 0] for lines in axes.collections if hasattr(lines, "get_segments") for line in lines.get_segments()]
    )


def test_estimates_are_ranked_and_drawn_with_their_intervals(screening):
    (axes,) = screening.plot().axes
    assert row_names(axes) == sorted(screening.names, key=lambda name: -abs(screening[name].estimate))
    np.testing.assert_allclose(np.sort(segments(axes), axis=0), np.sort(screening.intervals(), axis=0))


def test_a_term_in_tiny_units_gets_an_axis_of_its_own():
    data = study()
    result = fit(data.with_columns(data["z"] * 1e6), REGRESSIONS["glm"])
    assert sorted(sorted(row_names(axes)) for axes in result.plot().axes) == [
        ["(Intercept)"],
        ["group[b]", "group[c]", "x"],
        ["z"],
    ]


def test_forest_has_each_partition_the_combined_and_the_prediction_interval(screening):
    (axes,), term = screening.plot("forest", "LP1(z)").axes, screening["LP1(z)"]
    assert row_names(axes) == ["east", "north", "west", "Combined", "Prediction interval"]
    np.testing.assert_allclose(segments(axes)[:3].mean(axis=1), screening.partitions.estimate[:, 0])
    np.testing.assert_allclose(segments(axes)[3], [term.extra["prediction_low"], term.extra["prediction_high"]])


def test_a_thinned_forest_keeps_the_extremes(large):
    (axes,) = large.plot("forest", "LP1(z)").axes
    centres, values = segments(axes)[:-1].mean(axis=1), large.partitions.estimate[:, 0]
    assert row_names(axes)[0] == "120 of 2,000 partitions"
    np.testing.assert_allclose(centres[[0, -1]], [values.min(), values.max()])


def test_partitions_that_mean_something_are_named_however_many():
    result = fit(study(), {"kind": "lp", "response": "y", "predictors": ["x"]}, "fixed_effects", "id")
    assert sorted(row_names(result.plot("forest").axes[0])[:-1]) == sorted(map(str, range(300)))


def test_a_categorys_levels_keep_their_order():
    grades = ["low", "mid", "high", "top"]
    data = study().with_columns(level=pl.Series(grades).gather(study()["w"] * (study()["visit"] > 0)))
    data = data.with_columns(y=pl.col("y") + 200 * (pl.col("level") == "high") + (pl.col("level") == "top"))
    result = fit(data, {"kind": "glm", "formula": "y ~ x + level", "levels": {"level": grades}})
    assert row_names(result.plot().axes[0]) == ["level[mid]", "level[high]", "level[top]"]


def test_a_shape_draws_the_means_and_their_intervals(screening):
    (axes,), shape = screening.plot("shape", "x").axes, screening.to_polars("shapes").filter(variable="x")
    np.testing.assert_allclose(axes.lines[1].get_ydata(), shape["estimate"])
    np.testing.assert_allclose(np.array(axes.collections[0].get_segments())[..., 1], shape["ci_low", "ci_high"])
    assert [label.get_text() for label in axes.get_xticklabels()] == shape["label"].to_list()
    with pytest.raises(metafw.InputError, match='no shape plot for "xx"; did you mean "x"'):
        screening.plot("shape", "xx")


def test_the_confidence_curve_crosses_the_level_at_the_interval(logistic):
    curve, term = logistic.plot("confidence", "x").axes[0].lines[0], logistic["x"]
    np.testing.assert_allclose(np.interp([term.ci_low, term.ci_high], *curve.get_data()), 0.95, atol=1e-3)


@pytest.mark.parametrize("name", ["x", "LP2(x)"])
def test_scores_are_found_by_variable_or_term(screening, name):
    (axes,) = screening.plot("scores", name).axes
    assert [list(line.get_ydata()) for line in axes.lines] == screening.details["score_functions"]["x"]["scores"]


def test_dbic_marks_the_selected_model():
    result = fit(study(), REGRESSIONS["glm"], {"kind": "dlsa", "select": "dbic"}, 3)
    path, best = result.plot("dbic").axes[0].lines
    assert best.get_ydata() == min(path.get_ydata())
    assert best.get_xdata() == np.count_nonzero(result.columns["sparse_estimate"][1:])


@pytest.mark.parametrize("steps", [[None, 2.0, 1e-9, 0], [0, 0]])
def test_convergence_draws_every_known_step_including_zero(logistic, steps):
    (axes,) = attrs.evolve(logistic, details={"convergence": steps}).plot("convergence").axes
    assert sum(np.isfinite(line.get_ydata()).sum() for line in axes.lines) == len(steps) - steps.count(None)
    assert row_names(axes)[-1] == "0"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("dbic",), 'no "dbic" plot; it has estimates, forest, heterogeneity, confidence, convergence'),
        (("pie",), 'no "pie" plot; it has estimates'),
        (("forest", "grop[b]"), r'did you mean "group\[b\]"'),
        (("convergence", "x"), "leave out the term"),
    ],
)
def test_what_does_not_apply_is_refused_with_what_does(logistic, arguments, message):
    with pytest.raises(metafw.InputError, match=message):
        logistic.plot(*arguments)


def test_one_partition_has_nothing_to_compare():
    assert not {"forest", "heterogeneity"} & set(sections(fit(study(), REGRESSIONS["cox"])))


def test_dollar_signs_are_not_mathematics(hostile):
    figure = hostile.plot("forest")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(io.BytesIO(), format="png")
    assert r"$\frac{$ costs $5" in row_names(figure.axes[0])


def test_svg_neither_reads_nor_changes_the_callers_settings(screening):
    expected = svg_of(sections(screening)["heterogeneity"])
    with matplotlib.rc_context({"axes.facecolor": "black", "svg.fonttype": "path"}):
        assert svg_of(sections(screening)["heterogeneity"]) == expected
        assert matplotlib.rcParams["svg.fonttype"] == "path"
