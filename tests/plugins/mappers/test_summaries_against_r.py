"""describe, kaplan_meier and validate beside the answers that reference/summaries.R wrote."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import fit

FOLDER = Path(__file__).parent / "reference"
ROWS = pl.read_csv(FOLDER / "summaries.csv")
CASES = json.loads((FOLDER / "summaries.json").read_text())


def differences(result, tables, within=1e-7):
    for name, expected in tables.items():
        rows = {row["term"]: row for row in result.to_polars(name).to_dicts()}
        for term, fields in expected.items():
            (row,) = rows.values() if name == "log_rank" else [rows[term]]
            for field, value in fields.items():
                found, wanted = np.array([row[field], value], float)
                if not np.isclose(found, wanted, rtol=within, atol=within / 100, equal_nan=True):
                    yield name, term, field, found, wanted


@pytest.mark.parametrize("name", CASES)
def test_a_case(name):
    case = CASES[name]
    reducer, partitioner = ("random_effects", case["sites"]) if case["sites"] else ("exact", 3)
    result = fit(ROWS, case["mapper"], reducer, partitioner, executor="serial")
    assert list(differences(result, case["tables"], 1e-5 if case["sites"] else 1e-7)) == []
    assert set(result.warning_codes) - {"few-partitions"} == ({"certain-and-wrong"} if "wrong" in name else set())
