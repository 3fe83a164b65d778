"""Wherever a stored result is damaged, using it works or says so."""

import json

import pytest
from helpers import REGRESSIONS, fit, study

import metafw

DATA = study(200)
MAPPERS = {
    "glm": {"kind": "glm", "formula": "y ~ ns(x, 2) + group", "absorb": ["site"]},
    "cox": {**REGRESSIONS["cox"], "baseline": "common"},
}


@pytest.fixture(scope="module")
def results():
    return {name: fit(DATA, mapper, partitioner=2) for name, mapper in MAPPERS.items()}


def test_a_table_without_a_chart_is_no_damage(tmp_path):
    result = fit(DATA, {**MAPPERS["cox"], "ph_test": True}, partitioner=2)
    result.save(tmp_path)
    assert metafw.load(tmp_path).to_json() == result.to_json()


def places(value, place=()):
    """Each key, and the first entry of each list."""
    inner = value.items() if isinstance(value, dict) else enumerate(value[:1]) if isinstance(value, list) else ()
    for key, item in inner:
        yield (*place, key)
        yield from places(item, (*place, key))


def damaged(result, folder, place, *replacement):
    part = document = json.loads(result.to_json())
    for key in place[:-1]:
        part = part[key]
    if replacement:
        (part[place[-1]],) = replacement
    else:
        del part[place[-1]]
    (folder / "result.json").write_text(json.dumps(document))
    return folder


@pytest.mark.parametrize(("name", "fields"), [("glm", None), ("cox", ("model", "details"))])
def test_no_damage_gives_an_error_of_pythons_own(results, tmp_path, name, fields):
    result, refusals = results[name], 0
    uses = [repr, lambda one: one.predict(DATA.head(3), times=[5] if name == "cox" else None)]
    for place in places(json.loads(result.to_json())):
        for replacement in [(), ("text",)] if fields is None or place[0] in fields else []:
            folder = damaged(result, tmp_path, place, *replacement)
            for use in uses:
                try:
                    use(metafw.load(folder))
                except metafw.InputError:
                    refusals += 1
    assert refusals > 30


@pytest.mark.parametrize(
    ("place", "replacement", "message"),
    [
        (("rows",), (), 'it lacks "rows"'),
        (("converged",), ("no",), "converged has the wrong type"),
        (("rows", "used"), (None,), "rows.used has the wrong type"),
        (("fit", "aic"), ("low",), "fit.aic has the wrong type"),
        (("level",), (95,), "the level"),
        (("terms", 1), (), "the covariance does not match"),
    ],
)
def test_damage_to_its_own_fields_is_found_on_loading(results, tmp_path, place, replacement, message):
    with pytest.raises(metafw.InputError, match=f"result.json is damaged .*{message}"):
        metafw.load(damaged(results["glm"], tmp_path, place, *replacement))


@pytest.mark.parametrize(
    "use",
    [
        lambda result: result.summary(),
        lambda result: result.to_html(),
        lambda result: result.predict(DATA),
    ],
)
def test_damage_that_shows_later_names_the_file(results, tmp_path, use):
    result = metafw.load(damaged(results["glm"], tmp_path, ("spec", "mapper")))
    with pytest.raises(metafw.InputError, match=r'result.json seems to be damaged \(it lacks "mapper"\)'):
        use(result)


def test_a_wrong_call_is_not_blamed_on_the_file(results, tmp_path):
    results["glm"].save(tmp_path / "whole.json")
    with pytest.raises(TypeError):
        metafw.load(tmp_path / "whole.json").predict(DATA, level=0.9)
