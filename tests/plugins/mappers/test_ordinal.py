import numpy as np
import polars as pl
import pytest
from helpers import REGRESSIONS, assert_same_answer, fit, study
from statsmodels.miscmodels.ordinal_model import OrderedModel

import metafw

DATA, ORDINAL = study(), REGRESSIONS["ordinal"]


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_it_equals_statsmodels(link):
    group = DATA["group"].to_numpy()
    x = np.column_stack([DATA["x"], DATA["z"], group == "b", group == "c"])
    model = OrderedModel(DATA["grade"].to_numpy(), x, distr=link)
    expected, result = model.fit(method="newton", disp=False), fit(DATA, {**ORDINAL, "link": link}, partitioner=5)
    assert result.names[:3] == ("0|1", "1|2", "2|3")
    np.testing.assert_allclose(result.estimate[:3], model.transform_threshold_params(expected.params)[1:-1], atol=1e-5)
    np.testing.assert_allclose(result.estimate[3:], expected.params[:4], atol=1e-5)
    np.testing.assert_allclose(result.std_error[3:], expected.bse[:4], rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"variance": "robust"}, {"cluster": "id"}])
def test_two_grades_are_a_logistic_regression(options):
    expected = fit(DATA, {**REGRESSIONS["glm"], **options})
    result = fit(DATA, {**ORDINAL, "response": "binary", "link": "logit", **options}, partitioner=3)
    assert_same_answer(result, expected.estimate * [-1, 1, 1, 1, 1], expected.std_error)


def test_clusters_of_one_row_give_the_robust_errors():
    expected = fit(DATA, {**ORDINAL, "variance": "robust"})
    assert_same_answer(
        fit(DATA.with_row_index(), {**ORDINAL, "cluster": "index"}), expected.estimate, expected.std_error
    )


@pytest.mark.parametrize("absent", [0, 1, 3])
def test_a_partition_that_lacks_a_grade_has_its_own_slopes_and_counts_in_full(absent):
    data = DATA.filter((pl.col("site") != "east") | (pl.col("grade") != absent))
    expected, result = fit(data, ORDINAL), fit(data, ORDINAL, partitioner="site")
    assert_same_answer(result, expected.estimate, expected.std_error)
    alone = fit(data.filter(site="east"), ORDINAL)
    np.testing.assert_allclose(result.partitions.estimate[0, 3:], alone.estimate[2:], atol=1e-6)
    assert np.isfinite(fit(data, ORDINAL, "dlsa", "site").estimate).all()


def test_partitions_of_one_grade_each():
    expected = fit(DATA, ORDINAL)
    assert_same_answer(fit(DATA, ORDINAL, partitioner="grade"), expected.estimate, expected.std_error)


def test_a_listed_grade_without_rows_is_refused():
    with pytest.raises(metafw.InputError, match='no row has grade = "7"'):
        fit(DATA, {**ORDINAL, "levels": {"grade": [0, 1, 7, 2, 3]}})
