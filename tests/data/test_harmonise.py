"""A source's own units and codes, and what is expected of them."""

import numpy as np
import polars as pl
import pytest

import metafw

AGES = np.arange(20.0, 80.0)
ROWS = pl.DataFrame({"age": AGES, "sex": ["f", "m", "m"] * 20, "y": np.sin(AGES) + AGES / 10})
OWN = ROWS.with_columns(age=pl.col("age") * 12, sex=pl.col("sex").replace_strict({"m": 1, "f": 2}))
HARMONISE = {"age": "age / 12", "sex": "CASE sex WHEN 1 THEN 'm' WHEN 2 THEN 'f' END"}
EXPECT = {"age": {"min": 20, "max": 79}, "sex": ["f", "m"]}
MAPPER = {"kind": "glm", "formula": "y ~ decade + sex"}


def fit(data, mapper=MAPPER, **source):
    return metafw.run({"source": {"derive": {"decade": "age / 10"}, **source}, "mapper": mapper}, data=data)


@pytest.fixture
def path(tmp_path):
    OWN.write_csv(tmp_path / "own.csv")
    return tmp_path / "own.csv"


def test_harmonised_rows_give_the_answer_and_predictions_of_the_usual_ones(path):
    usual, own = fit(ROWS, where="age > 30"), fit(path, harmonise=HARMONISE, expect=EXPECT, where="age > 30")
    assert own.names == usual.names
    assert own.estimate == pytest.approx(usual.estimate)
    assert own.warnings == usual.warnings
    assert np.array(own.predict(OWN)) == pytest.approx(np.array(usual.predict(ROWS)))


def test_a_model_under_predict_reads_the_harmonised_columns(path):
    analyses = {
        "main": {"mapper": MAPPER},
        "again": {"predict": {"p": "main"}, "mapper": {"kind": "glm", "formula": "y ~ p"}},
    }
    source = {"path": str(path), "harmonise": HARMONISE, "derive": {"decade": "age / 10"}}
    assert metafw.run({"source": source, "analyses": analyses})["again"].estimate == pytest.approx([0, 1], abs=1e-9)


@pytest.mark.parametrize(
    ("expect", "message"),
    [
        (EXPECT, r'own.csv.*2.*: column "age" has "240.0", but source.expect asks for at least 20 and at most 79'),
        ({"SEX": [2, 3]}, r'own.csv.*3.*: column "SEX" has "1", but source.expect asks for one of "2", "3"'),
        ({"decade": {"max": 90}}, '"decade" has "91.2"'),
        ({"aeg": {"min": 0}}, r'expect.aeg: no column "aeg"'),
        ({"age": {"minimum": 0}}, 'a range has no "minimum"'),
        ({"age": {"min": 2, "max": 1}}, "its min is above its max"),
        ({"age": {"min": "young"}}, "a range ends at numbers, or at dates"),
        ({"age": []}, "list the values"),
    ],
)
def test_what_is_not_expected_is_refused_with_its_place(path, expect, message):
    with pytest.raises(metafw.InputError, match=message):
        fit(path, expect=expect)


def test_values_are_expected_however_they_are_written(tmp_path):
    lines = [f"{k},5;{k % 2},0;{'TRUE' if k % 3 else ''};{k + 1:02}.03.2020;007" for k in range(20)]
    (path := tmp_path / "rows.csv").write_text("\n".join(["age;y;flag;day;zip", *lines]))
    mapper = {"kind": "glm", "formula": "y ~ age"}
    expect = {"y": [0, 1], "flag": [True], "day": {"min": "2020-03-01", "max": "2020-03-20"}, "zip": ["007"]}
    assert fit(path, mapper, expect=expect).rows.used == 20
    for name, other in {"zip": [7], "day": {"max": "2020-03-19"}, "age": {"max": 19.4}}.items():
        with pytest.raises(metafw.InputError, match=f'column "{name}" has'):
            fit(path, mapper, expect={name: other})


def test_where_may_drop_strays_but_not_hide_other_units(path):
    assert not fit(path, expect={"age": {"max": 900}}, where="age <= 900").warnings
    assert "mostly-unexpected" in fit(path, expect={"age": {"max": 400}}, where="age <= 400").warning_codes
