"""The `analyses` block: what each analysis takes from the top level and through `like`, and where its faults are."""

import jsonschema
import pytest
import yaml
from reading import written

import metafw
from metafw.spec.json_schema import spec_schema
from metafw.spec.loading import load_any
from metafw_plugins import GLM

SPEC = """\
source: {path: a.csv, derive: {late: delay > 15}, where: month < 7}
reducer: {kind: dlsa, level: 0.9}
mapper: {kind: glm, cluster: id}
analyses:
  young:
    like: main
    where: age < 45
    mapper: {link: probit, cluster: null}
  main:
    derive: {z: x / 2}
    mapper: {family: binomial, formula: late ~ z}
    tests: {z: z}
  screen: {like: young, where: null, tests: null, reducer: exact, mapper: {kind: lp, response: late}}
"""


def members(tmp_path, *settings, text=SPEC):
    return load_any(written(tmp_path, text, "s.yaml"), settings).members


def test_a_mapper_is_changed_key_by_key_and_any_other_key_replaced(tmp_path):
    young, main, screen = members(tmp_path).values()
    assert [(one.mapper.link, one.mapper.cluster) for one in (main, young)] == [("logit", "id"), ("probit", None)]
    assert (young.mapper.formula, young.tests, young.reducer.level) == ("late ~ z", {"z": ("z",)}, 0.9)
    assert (screen.mapper.kind, screen.mapper.cluster, screen.tests, screen.reducer.level) == ("lp", None, {}, 0.95)
    source = young.to_mapping()["source"]
    assert (source["derive"], source["where"]) == ({"late": "delay > 15", "z": "x / 2"}, "(month < 7) AND (age < 45)")
    assert screen.to_mapping()["source"]["where"] == "month < 7"


def test_a_setting_reaches_the_copies(tmp_path):
    found = members(tmp_path, "analyses.main.mapper.levels.a.b=[u, v]", "analyses.screen=null", "mapper.weights=w")
    assert list(found) == ["young", "main"]
    assert (found["young"].mapper.levels, found["young"].mapper.weights) == ({"a.b": ("u", "v")}, "w")


def test_the_top_level_stays_the_default_of_an_empty_analysis_and_of_another_kind(tmp_path):
    text = "mapper: {response: y}\nanalyses:\n  a: {mapper: glm}\n  b: {like: a, mapper: lp}\n"
    assert [one.mapper.response for one in members(tmp_path, text=text).values()] == ["y", "y"]
    assert list(members(tmp_path, text="mapper: {kind: glm, response: y}\nanalyses:\n  all:\n")) == ["all"]


def test_analyses_can_be_written_in_python():
    spec = metafw.Spec(mapper=GLM(response="y"), analyses={"all": {}, "some": {"mapper": {"predictors": ["x"]}}})
    assert [one.mapper.predictors for one in load_any(spec).members.values()] == [None, ("x",)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("like: main", "like: mian", r'^\S+:6: analyses.young.like: no analysis "mian"; did you mean "main"\?$'),
        ("like: main", "like: screen", r":\d+: analyses.\w+.like: it goes in a circle \(\w+ → \w+ → \w+\)"),
        ("family: binomial", "family: binomal", r'^\S+:11: analyses.main.mapper.family: [^\n]*"binomial"\?$'),
        ("link: probit", "link: probt", r"^\S+:8: analyses.young.mapper.link: "),
        ("reducer: exact, ", "", r'^\S+:2: reducer.kind: "dlsa" needs .* \(in screen\)$'),
        ("level: 0.9", "level: 9", r"^\S+:2: reducer.level: [^\n]*$"),
        ("where: age", "were: age", r':7: analyses.young.were: .* did you mean "where"'),
        ("where: age < 45", "source: b.csv", r":7: analyses.young.source: .* put it at the top level"),
        ("{z: x / 2}", "{Late: x}", r"^\S+:10: analyses.main.derive.Late: the source computes a column of that name"),
        ("{z: x / 2}", "[z]", r"^\S+:10: analyses.main.derive: expected a mapping"),
        ("tests: {z: z}", "predict: {p: young}", r"analyses.young.predict: it goes in a circle \(young → young\)"),
        ("  screen:", "  ../up:", r':13: analyses.../up: "../up" cannot be an analysis\'s name'),
        ("  screen:", "  Main:", r':13: analyses.Main: its folder and that of "main"'),
    ],
)
def test_a_fault_is_reported_once_where_it_is_written(tmp_path, old, new, message):
    with pytest.raises(metafw.InputError, match=message):
        members(tmp_path, text=SPEC.replace(old, new))


def test_the_schema_takes_a_part_of_a_mapper_only_among_analyses():
    validator, spec = jsonschema.Draft202012Validator(spec_schema()), yaml.safe_load(SPEC)
    validator.validate(spec)
    assert not validator.is_valid({"mapper": {"link": "probit"}})
    assert not validator.is_valid({**spec, "analyses": {"a": {"mapper": {"lnik": "probit"}}}})
