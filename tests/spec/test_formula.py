import pytest
from helpers import assert_same_answer, fit, study

import metafw
from metafw.regression.formula import parse_formula


@pytest.mark.parametrize(
    ("text", "terms", "intercept"),
    [
        ("y ~ a + b + a", "a b", None),
        ("y ~ a * b * c - a:b:c", "a b a:b c a:c b:c", None),
        ("y ~ (a + b):c", "a:c b:c", None),
        ("y ~ a:b + b:a", "a:b", None),
        ("y ~ . - b", "a c", None),
        ("y ~ . - B", "a c", None),
        ("y ~ 0 + a", "a", False),
        ("y ~ -1 + a", "a", False),
        ("y ~ a + -1", "a", False),
        ("y ~ 1", "", True),
        ("~ `a-b` + Sepal.Length", "a-b Sepal.Length", None),
    ],
)
def test_terms(text, terms, intercept):
    formula = parse_formula(text, ["a", "b", "c"])
    assert (" ".join(map(":".join, formula.terms)), formula.intercept) == (terms, intercept)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y", 'expected "~"'),
        ("y ~ a +", "not the end"),
        ("y ~ (a", r'expected "\)"'),
        ("y ~ a b", 'not "b"'),
        ("y ~ log(a)", "source.derive"),
        ("y ~ " + "(" * 30 + "a" + ")" * 30, "20 deep"),
        ("y ~ " + "*".join("abcdefghijklmnop"), "5,000 terms"),
        ("y ~ a" + " + a" * 6000, "20,000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(metafw.OptionError, match=message):
        parse_formula(text)


def test_a_formula_fits_as_its_predictors_do():
    listed = {"response": "y", "predictors": ["x", "visit", "x:visit"], "categorical": "visit"}
    expected, found = (fit(study(), {"kind": "glm", **m}) for m in (listed, {"formula": "y ~ x * C(visit)"}))
    assert found.names == expected.names
    assert_same_answer(found, expected.estimate, expected.std_error)
