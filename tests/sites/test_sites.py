import json

import polars as pl
import pytest
from by_hand import LEVELS, MAPPERS, Study, periods
from helpers import REGRESSIONS, assert_same_answer, study
from models import MODELS

import metafw
from metafw.sites.by_hand import map_site
from metafw.sites.files import digest
from metafw.spec.loading import load_spec
from metafw.spec.registry import registry

REDUCERS = ["fixed_effects", "random_effects", "dlsa", "rao_cd", "exact", "average", "vote"]
GRID = [
    (mapper, reducer)
    for mapper in MAPPERS
    for reducer in REDUCERS
    if registry().find("reducer", reducer).needs <= registry().find("mapper", MAPPERS[mapper]["kind"]).provides
    and (mapper not in MODELS or MODELS[mapper].reducer(reducer) == reducer)
]


@pytest.fixture
def begun(tmp_path):
    """A study after its summaries and round 1."""
    sites = Study(tmp_path)
    assert (sites.round(0), sites.round(1)) == (1, 2)
    return sites


def refused(pattern):
    return pytest.raises(metafw.InputError, match=pattern)


@pytest.mark.parametrize(("mapper", "reducer"), GRID)
def test_sites_reach_the_answer_of_one_run(tmp_path, unsaved, mapper, reducer):
    Study(tmp_path, MAPPERS[mapper], reducer).assert_pooled_answer()


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "amount", "weighting": "sampling", "cluster": "id", "small_sample": True},
        {"response": "share", "weights": "w", "dispersion": "pearson"},
        {"response": "share", "weights": "amount", "standardize": True, "intercept": False},
    ],
    ids=["survey", "quasi", "warned"],
)
def test_sites_agree_on_weights_and_dispersion(tmp_path, unsaved, options):
    rows = study().with_columns(share=pl.when(site="east").then("binary").otherwise(pl.col("grade") / 3))
    Study(tmp_path, {**MAPPERS["glm"], **options}, rows=rows).assert_pooled_answer()


@pytest.mark.parametrize(
    "mapper",
    [
        {**MAPPERS["cox"], "baseline": "common", "ph_test": True, "cluster": "id"},
        {"kind": "mixed", "formula": "y ~ x", "group": "id"},
        {"kind": "mixed", "family": "binomial", "formula": "binary ~ x", "group": "site"},
        {"kind": "multinomial", "formula": "group ~ x", "levels": LEVELS},
        {"kind": "glm", "family": "negative_binomial", "formula": "count ~ z"},
        {"kind": "glm", "family": "binomial", "formula": "binary ~ x", "firth": True},
        {"kind": "glm", "formula": "y ~ x", "absorb": "id", "cluster": "id"},
        {"kind": "glm", "formula": "y ~ log(z) + ns(x, knots = 0, Boundary.knots = c(-2, 2))", "effects": "x"},
    ],
    ids=lambda mapper: " ".join(list(mapper)[1:]),
)
def test_further_models_reach_the_pooled_fit(tmp_path, unsaved, mapper):
    result = Study(tmp_path, mapper, rows=periods()).finish()
    expected = metafw.run({"mapper": mapper, "partitioner": {"count": 1}}, periods())
    assert_same_answer(result, expected.estimate, expected.std_error)
    assert (result.fit, "absorbed" in result.model) == (pytest.approx(expected.fit, rel=1e-5, abs=1e-9), False)


@pytest.mark.parametrize(
    ("mapper", "words"),
    [
        ({**MAPPERS["cox"], "baseline": "common"}, r'events at one time.*source.derive: \{time: "ceil'),
        ({"kind": "glm", "formula": "y ~ ns(x, 3)"}, "give them"),
        ({"kind": "glm", "formula": "y ~ x", "absorb": ["id", "visit"]}, "ids"),
        ({"kind": "mixed", "formula": "y ~ x", "group": "id"}, "groups of one size"),
    ],
)
def test_what_would_give_rows_away_is_refused(tmp_path, mapper, words):
    with refused(words):
        Study(tmp_path, mapper, rows=study()[1:]).finish()


def test_a_factor_that_may_span_sites_is_doubted(tmp_path, unsaved):
    result = Study(tmp_path, {"kind": "glm", "formula": "y ~ x", "absorb": "visit"}).finish()
    assert result.warning_codes == ["absorbed-by-site"]


def test_the_guard_counts_a_sampled_row_once(tmp_path):
    mapper = {**MAPPERS["glm"], "weights": "z", "weighting": "sampling"}
    with refused("only 4 usable rows"):
        Study(tmp_path, mapper, rows=study(12)).map("east")


@pytest.mark.parametrize("mapper", [*REGRESSIONS, "lp"])
def test_a_site_may_lack_a_level(tmp_path, unsaved, mapper):
    rows = study().filter((pl.col("site") != "east") | (pl.col("group") != "a"))
    Study(tmp_path, MAPPERS[mapper], None, rows).assert_pooled_answer()


def test_categories_need_levels(tmp_path):
    with refused('must give the levels of "group"'):
        Study(tmp_path, REGRESSIONS["glm"]).map("east")
    with refused("max_levels"):
        Study(tmp_path, {**MAPPERS["glm"], "max_levels": {"group": 2}}).map("east")


def test_a_repeated_or_missing_site_is_refused(begun):
    with refused(r'site "east" is repeated in round 0.*east-0\.json'):
        begun.reduce([*begun.files, begun.files[0]])
    with refused('round 1 is missing the file of site "west"'):
        begun.reduce(begun.files[:-1])
    with refused('first summary of site "east" is missing'):
        begun.reduce(begun.files[1:])
    with refused("same rows under two names"):
        begun.reduce([*begun.files[:3], begun.map("east", name="twin")])
    with refused('not "south"'):
        begun.map("east", 2, name="south")


def test_another_model_is_refused(begun):
    begun.spec["mapper"] = {**begun.spec["mapper"], "link": "probit"}
    with refused(r"east-0\.json is from another model.*link"):
        begun.reduce(begun.files)
    with refused(r"request\.json is from another model"):
        begun.map("east", 2)


def test_another_round_is_refused(begun):
    later = [begun.map(site, 2) for site in ("east", "north", "west")]
    with refused(r"east-2\.json is from round 2, but the files of round 1 are missing"):
        begun.reduce([*begun.files[:3], *later])
    with refused(r"east-1\.json does not answer the request of round 1"):
        begun.reduce([file for file in begun.files if "west" not in file.name])
    with refused(r"request\.json is a request file"):
        begun.reduce([*begun.files, begun.request])


def test_rows_that_change_between_rounds_are_refused_before_anything_is_sent(begun):
    east, file = begun.rows.filter(site="east"), begun.folder / "east.parquet"
    for changed in (east[1:], east.with_columns(x=pl.when(pl.int_range(pl.len()) > 0).then("x").otherwise(0.5))):
        changed.write_parquet(file)
        with refused("rows of site east have changed"):
            begun.map("east", 2)
        assert not (begun.folder / "east-2.json").exists()
    east.reverse().write_parquet(file)
    assert begun.map("east", 2).exists()


@pytest.mark.parametrize(
    ("edit", "problem"),
    [
        (lambda text: text[:-50], "is damaged"),
        (lambda text: text.replace('"n": 400', '"n": 401'), "is damaged or was edited"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "has format 2"),
        (lambda text: "[]", "is not a metafw file"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, edit, problem):
    file = (sites := Study(tmp_path)).map("east")
    file.write_text(edit(file.read_text()))
    with refused(rf"east-0\.json {problem}"):
        sites.reduce([file])


def test_a_file_may_be_saved_again_on_the_way(tmp_path):
    file = (sites := Study(tmp_path)).map("east")
    file.write_text(json.dumps(json.loads(file.read_text()), indent=4, sort_keys=True), "utf-8-sig", newline="\r\n")
    assert sites.reduce([file, sites.map("west")]) == 1


@pytest.mark.parametrize(
    ("rare", "problem"), [(pl.col("site") == "east", "only 4 usable rows"), (pl.col("group") == "c", 'group = "c"')]
)
def test_the_guard_refuses_few_rows_unless_told_otherwise(tmp_path, rare, problem):
    east = study().filter(site="east")
    sites = Study(tmp_path, rows=pl.concat([east.filter(~rare), east.filter(rare)[:4]]))
    with refused(f"{problem}.*--min-rows"):
        sites.map("east")
    assert not list(tmp_path.glob("*.json"))
    assert sites.map("east", min_rows=1).exists()


def test_a_sites_data_is_not_overwritten(tmp_path):
    sites, data = Study(tmp_path), tmp_path / "east.parquet"
    with refused("not overwritten"):
        map_site(load_spec(sites.spec, data=[str(data)]), "east", data)


@pytest.mark.parametrize("response", ["binary", "grade"])
def test_sites_pool_lp_statistics_where_every_cell_is_large(tmp_path, response):
    rows = study(2400).with_columns(visit=pl.when(pl.col("w") > 1).then("visit"))
    mapper = {"kind": "lp", "response": response, "predictors": ["group", "visit"], "levels": LEVELS, "order": 2}
    Study(tmp_path, mapper, rows=rows).assert_pooled_answer()


@pytest.mark.parametrize(
    "column",
    [
        pl.col("z"),
        (pl.col("x") > 0) & ((pl.col("binary") == 1) | (pl.int_range(pl.len()).over("site", "binary") < 4)),
        pl.when(pl.int_range(pl.len()).over("site") > 0).then("visit"),
    ],
    ids=["single values", "a small cell beside the response", "one gap"],
)
def test_a_site_sends_no_small_count_for_pooled_lp(tmp_path, column):
    mapper = {"kind": "lp", "response": "binary", "predictors": ["visit", "told"]}
    sites = Study(tmp_path, mapper, rows=study().with_columns(told=column))
    assert sites.round(0) == 1
    with pytest.raises(metafw.InputError, match=r"exact reducer.* fewer than 5 rows.* told by binary.*random_effects"):
        sites.map("east", 1)
    assert not (tmp_path / "east-1.json").exists()


def test_a_site_answers_no_question_that_its_own_spec_does_not_declare(tmp_path):
    sites = Study(tmp_path)
    sites.round(0)
    content = json.loads(sites.request.read_text()) | {"question": "CountValues"}
    del content["checksum"]
    sites.request.write_text(json.dumps(content | {"checksum": digest(content)}))
    with pytest.raises(metafw.InputError, match=r'"CountValues", which this spec.* do not declare'):
        sites.map("east", 1)


def test_a_refusal_of_the_last_round_may_be_sent_instead_and_keeps_the_fit(tmp_path, unsaved):
    sites = Study(tmp_path, {**MAPPERS["cox"], "ph_test": True}, strict=True)
    expected = sites.finish()
    last = expected.rounds
    del sites.files[-3:]
    assert sites.reduce(sites.files) == last
    with refused(rf"--max-rounds sets that limit. Or send .*east-{last}-refusal.json instead"):
        sites.map("east", last, max_rounds=last - 1)
    others = [tmp_path / f"{site}-{last}.json" for site in ("north", "west")]
    result = sites.reduce([*sites.files, *others, refusal := tmp_path / f"east-{last}-refusal.json"])
    assert (list(result.estimate), "cut-short" in result.warning_codes) == (list(expected.estimate), True)
    sites.reduce(sites.files)
    assert sites.map("east", last).exists()
    assert not refusal.exists()
