import pytest
from metafw_example import Deviation

import metafw
from metafw.testing import MapperChecks, sample_table


class TestDeviation(MapperChecks):
    mapper = Deviation(column="amount")


def test_sorted_blocks_give_the_deviation_of_all_rows():
    rows = sample_table().sort("amount")
    result = metafw.run({"mapper": Deviation(column="amount"), "partitioner": {"kind": "blocks", "size": 50}}, rows)
    assert result.estimate[0] == pytest.approx((rows["amount"] - rows["amount"].mean()).abs().mean())


def test_its_table_is_in_the_result_and_the_report():
    result = metafw.run({"mapper": Deviation(column="x")}, {"x": [0, 2, 3, 7]})
    assert result.to_polars("sides").rows() == [("below", 2, 2.0), ("above", 1, 4.0)]
    assert "Either side of the mean" in result.to_html()
