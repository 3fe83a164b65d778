"""The answers that tests/regression/reference/partitions.R wrote."""

import polars as pl
import pytest
from helpers import ROOT

_ANSWERS = pl.read_csv(ROOT / "tests" / "regression" / "reference" / "partitions.csv", infer_schema_length=None)


def every_term(result):
    """The estimate and the standard error of the common terms, and of the partitions' own that have any."""
    rows = result.to_polars().select("term", "estimate", "std_error").rows()
    if "specific" in result.tables:
        rows += result.to_polars("specific").select("term", "estimate", "std_error").rows()
    return {term: (estimate, error) for term, estimate, error in rows if estimate is not None}


def assert_as_in_r(result, case, *, every=True):
    """With `every`, R has no other terms."""
    answers = {term: (estimate, error) for _, term, estimate, error in _ANSWERS.filter(case=case).iter_rows()}
    found, (aic, _) = every_term(result), answers.pop("aic")
    assert found.keys() == answers.keys() or (found and not every)
    for term, (estimate, error) in found.items():
        assert estimate == pytest.approx(answers[term][0], abs=1e-5 * error), term
        assert error == pytest.approx(answers[term][1], rel=1e-5), term
    assert not every or result.fit["aic"] == pytest.approx(aic, abs=1e-4)
