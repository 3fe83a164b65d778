from pathlib import Path

import polars as pl
import pytest
from metafw_example import Weibull

import metafw
from metafw.testing import MapperChecks

ROWS, IN_R = (pl.read_csv(Path(__file__).parent / name) for name in ("lifetimes.csv", "survreg.csv"))
MODEL = Weibull(formula="days ~ age + arm", event="died")


class TestWeibull(MapperChecks):
    mapper = MODEL
    data = ROWS


def test_it_is_survregs_fit():
    result = metafw.run({"mapper": MODEL, "partitioner": {"count": 3}}, ROWS)
    assert result.estimate == pytest.approx(IN_R["estimate"].to_numpy(), rel=1e-6)
    assert result.std_error == pytest.approx(IN_R["std_error"].to_numpy(), rel=1e-5)
    assert result.fit["aic"] == pytest.approx(IN_R["aic"][0])


def test_events_coded_1_and_2_are_refused():
    with pytest.raises(metafw.InputError, match="an event is 0 or 1"):
        metafw.run({"mapper": MODEL}, ROWS.with_columns(pl.col("died") + 1))
