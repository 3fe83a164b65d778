"""A listed reference level that no row has."""

import pytest
from helpers import REGRESSIONS, fit, study

import metafw

DATA = study(400)
MODELS = {
    "glm": {"kind": "glm", "family": "binomial", "response": "binary"},
    "ordinal": {"kind": "ordinal", "response": "grade"},
    "cox": {key: own for key, own in REGRESSIONS["cox"].items() if key in ("kind", "time", "event")},
}


def with_levels(model, levels):
    return fit(DATA, {**MODELS[model], "predictors": ["x", "group"], "levels": {"group": list(levels)}})


@pytest.mark.parametrize("model", MODELS)
def test_the_warning_and_the_table_name_the_level_that_takes_its_place(model):
    result, meant = with_levels(model, "zabcy"), with_levels(model, "cab")
    assert 'No row has group = "z", the reference, so the other levels are compared with "c"' in result.warnings[-1]
    rows = [
        {" ".join(line.split()) for line in str(metafw.compare(own, intervals=True)).splitlines()}
        for own in (result, meant)
    ]
    assert "c reference" in rows[0]
    assert {row for row in rows[1] if row[:2] in ("a ", "b ")} <= rows[0]
    assert not any(row.startswith("z ") for row in rows[0])


@pytest.mark.parametrize("model", MODELS)
def test_another_absent_level_is_only_collinear(model):
    assert with_levels(model, "azbc").warning_codes == ["collinear"]
