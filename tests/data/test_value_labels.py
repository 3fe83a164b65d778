"""Labelled codes in expressions, and as levels."""

import pandas as pd
import pyreadstat
import pytest
from reading import read

import metafw

ARMS = {1: "placebo", 2: "18-24 mg", 3: "withdrawn", 4: "withdrawn "}


def labelled(folder, labels, codes=(1, 2, 3, 4, 9, None)):
    frame = pd.DataFrame({"row": range(len(codes)), "arm": codes})
    pyreadstat.write_sav(frame, path := folder / "trial.sav", variable_value_labels={"arm": labels} if labels else None)
    return path


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("arm <> 'withdrawn'", [0, 1, 4]),
        ("'placebo' = (ARM)", [0]),
        ("arm NOT IN ('placebo', '9')", [1, 2, 3]),
        ("arm LIKE 'with%'", [2, 3]),
        ("arm LIKE '18-%'", [1]),
        ("arm ~* '^P'", [0]),
        ("UPPER(TRIM(arm)) = 'PLACEBO'", [0]),
        ("STARTS_WITH(arm, 'pl') OR POSITION('mg' IN arm) > 0", [0, 1]),
        ("arm IS DISTINCT FROM 'withdrawn'", [0, 1, 4, 5]),
        ("NULLIF(arm, 'withdrawn') IS NULL", [2, 3, 5]),
        ("COALESCE(arm, 'unknown') IN ('unknown', 'placebo')", [0, 5]),
        ("CASE arm WHEN 'placebo' THEN FALSE ELSE TRUE END", [1, 2, 3, 4, 5]),
        ("arm < 3", [0, 1]),
        ("arm = '3'", [2]),
        ("arm LIKE '3%'", [2]),
        ("arm || '-x' = '1-x'", [0]),
    ],
)
def test_a_condition_may_name_labels_or_codes(tmp_path, condition, rows):
    path = labelled(tmp_path, ARMS)
    found = read(path, "row", where=condition)
    assert (found["row"], found.warnings) == (rows, [])
    derived = read(path, "row", "new", derive={"new": condition})["new"]
    assert [row for row, value in enumerate(derived) if value] == rows


@pytest.mark.parametrize(
    ("labels", "condition", "message"),
    [
        (ARMS, "arm <> 'Withdrawn'", 'not a label of "arm"; did you mean "withdrawn"'),
        (ARMS, "arm IN ('placebo', '3')", 'is a code of "arm".* write "withdrawn"'),
        (ARMS, "arm = 'placebo' OR arm = 3", "cannot be computed"),
        (ARMS, "arm > 'placebo'", "cannot be computed"),
        (ARMS, "copy <> 'withdrawn'", 'copy of the codes of "arm"'),
        ({1: "2", 2: "4"}, "arm = '2'", "the label of .* code 1.* without quotes"),
    ],
)
def test_a_condition_that_could_mislead_is_refused(tmp_path, labels, condition, message):
    with pytest.raises(metafw.InputError, match=message):
        read(labelled(tmp_path, labels), "row", derive={"copy": "COALESCE(arm, 0)"}, where=condition)


def test_a_word_among_numbers_without_labels_gets_a_warning(tmp_path):
    found = read(labelled(tmp_path, None), "row", where="arm <> 'withdrawn'")
    assert [warning.code for warning in found.warnings] == ["word-among-numbers"]


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        ({1: "9"}, ["9", "2", "9 (no label)"]),
        ({1: "9.0"}, ["9.0", "2", "9 (no label)"]),
        ({1: "2", 2: "1"}, ["2", "1", "9"]),
        ({1: "5", 2: "5.0"}, ["5 (1)", "5.0 (2)", "9"]),
        ({1: "a", 2: "a", 9: "a (1)"}, ["a (1) (1)", "a (2)", "a (1)"]),
    ],
)
def test_codes_stay_apart_whatever_their_labels(tmp_path, labels, levels):
    found = read(labelled(tmp_path, labels, (1, 2, 9)), "arm", role="category")
    assert found["arm"] == list(found.levels["arm"]) == levels
