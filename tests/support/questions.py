"""The answers that tests/regression/reference/questions.R wrote, and the rows with the columns that it adds."""

import polars as pl
import pytest
import reference
from helpers import ROOT

ROWS = reference.ROWS.with_columns(
    gappy=pl.when(pl.col("state") >= 2, pl.col("year") != 2002).then("age"),
    spread=pl.col("y") + pl.col("x") * (pl.col("state") % 4 + pl.col("state") / 3),
    era=pl.when(pl.col("year") != 2002).then("year"),
    treat=pl.col("firm") % 2,
)
_ANSWERS = pl.read_csv(ROOT / "tests" / "regression" / "reference" / "questions.csv", infer_schema_length=None)


def assert_as_in_r(case, *tables):
    """Each table is a list of rows."""
    rows, answers = {row["term"]: row for table in tables for row in table}, _ANSWERS.filter(case=case)
    assert len(answers)
    for _, term, field, value in answers.iter_rows():
        assert rows[term][field] == pytest.approx(value, rel=1e-5, abs=1e-10), (term, field)
