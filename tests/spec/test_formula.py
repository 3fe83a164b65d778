import contextlib

import pytest
from helpers import assert_same_answer, fit, study
from hypothesis import given, settings
from hypothesis import strategies as st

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
        ("y ~ (a + b + c)^2", "a b c a:b a:c b:c", None),
        ("y ~ (a + b)/c", "a b a:b:c", None),
        ("y ~ I(a  +  b) + I(a+b) + log(a) - log( a ) + offset(c)", "I(a + b)", None),
        ("y ~ . * B", "a b c a:B c:B", None),
        ("y ~ (a + b) * (a + c)", "a b c a:c b:a b:c", None),
        ("y ~ (a + b):(a + c)", "a a:c b:a b:c", None),
        ("y ~ a/a/b", "a a:b", None),
        ("y ~ .^2", "a b c a:b a:c b:c", None),
        ("y ~ a:a * b", "a:a b a:a:b", None),
        ("y ~ ns(a, 2) * ns(a, 2)", "ns(a, 2)[1] ns(a, 2)[2]", None),
        ("y ~ ns(a, 2)/b", "ns(a, 2)[1] ns(a, 2)[2] ns(a, 2)[1]:b ns(a, 2)[2]:b", None),
        ("y ~ +a - (b - 1)", "a", True),
        ("y ~ a - (1)", "a", False),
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
        ("y ~ poly(a, 2)", "log, .* ns, .* source.derive"),
        ("y ~ __import__('os')", "not known"),
        ("y ~ a^2", r"write I\(a\^2\)"),
        ("y ~ b + (a == 1)", r"as in I\(a == 1\)"),
        ("y ~ b + log(a) > -2", r"as in I\(log\(a\) > -2\)"),
        ("y ~ a + (1 | b)", "kind: mixed"),
        ("y ~ a:offset(b)", "on its own"),
        ("y ~ ns(a)", "needs either knots or a whole df"),
        ("Surv(a) ~ b", "takes"),
        ("y ~ I(" + "-" * 500 + "a)", "20 deep"),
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


WORDS = [*"abc.~+-*/:^(),=|&!<`'\"012 ", "==", "1e9", "1e999", "df", "knots", "²", "\n", "'a'", "`a b`"]
CALLS = ["I", "log", "ns", "c", "C", "factor", "offset", "strata", "Surv", "cbind"]
EXPRESSIONS = st.recursive(
    st.sampled_from([*"abc.012", "1e999", "'a'"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from([*"+-*/:^,=|<", "==", ", df = "]), inner)
        | st.builds("{}({})".format, st.sampled_from(["", *CALLS]), inner)
    ),
)


@settings(max_examples=1500, deadline=None, derandomize=True)
@given(
    st.text()
    | st.lists(st.sampled_from(WORDS + CALLS)).map("".join)
    | st.builds("{} ~ {}".format, st.just("y") | EXPRESSIONS, EXPRESSIONS)
)
def test_any_text_gives_a_model_or_a_refusal(text):
    with contextlib.suppress(metafw.OptionError):
        formula = parse_formula(text, ["a", "b", "c"])
        assert {column for term in formula.terms for name in term for column in formula.inputs(name)} <= {
            *formula.mentioned,
            *"abc",
        }


@pytest.mark.parametrize("piece", ["+.", "-.", ":a", "*a", "/a", "*(a+b)", "+(.)^9", "+ns(a,99)", "+I(a+a)"])
def test_the_work_on_a_long_text_is_bounded(piece, monkeypatch):
    """Counted in the terms that are looked at, which is what takes the time."""
    from metafw.regression.formula import parser

    looked = []
    monkeypatch.setattr(
        parser, "sorted", lambda names: looked.append(len(own := list(names))) or sorted(own), raising=False
    )
    with contextlib.suppress(metafw.OptionError):
        parse_formula("y ~ a" + piece * (19_000 // len(piece)), [f"v{k}" for k in range(2_000)])
    assert 0 < sum(looked) < 2_500_000
