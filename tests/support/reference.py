"""The rows and answers that tests/regression/reference/conclusions.R wrote."""

import polars as pl
from helpers import ROOT

_FOLDER = ROOT / "tests" / "regression" / "reference"
ROWS = pl.read_csv(_FOLDER / "rows.csv", infer_schema_length=None)


def in_r(case):
    """Each term's estimate and standard error."""
    answers = pl.read_csv(_FOLDER / "answers.csv", infer_schema_length=None).filter(case=case)
    assert len(answers)
    return {term: (float(estimate), float(error)) for _, term, estimate, error in answers.iter_rows()}
