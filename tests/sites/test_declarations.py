"""A site sends a field only if it says which rows stand behind it; and what `--tight` adds."""

import json
import typing
from types import MappingProxyType
from unittest import SkipTest

import attrs
import numpy as np
import polars as pl
import pytest
from by_hand import Study
from helpers import study

import metafw
import metafw_plugins
from metafw import Floats, InputError, Over, statistic, summed
from metafw.contracts.statistic import rules_of
from metafw.engine.rounds import answer_class
from metafw.regression.questions import SHARED_QUESTIONS
from metafw.sites.files import digest
from metafw.testing import MapperChecks
from metafw_plugins import GLM

LINEAR = {"formula": "y ~ x"}


def rows_in_tails(data):
    return np.bincount(np.digitize(data.y, np.sort(data.y)[[2, -30]]), minlength=3) * 1.0


def asking(record, *, answer=rows_in_tails, cells=None):
    """A regression that asks one more question, whose answer is that record."""

    @attrs.frozen
    class Extra(metafw.Question[record]):
        def answer(self, mapper, data) -> record:
            return record(answer(data))

        def cells(self, mapper, data):
            return {"one group": metafw.tally([cells(data)], None)} if cells else {}

    @metafw.plugin
    class Asks(GLM):
        questions = (Extra,)

        def solve(self, fits, **options):
            yield Extra()
            return (yield from super().solve(fits, **options))

    return Asks(**LINEAR)


def record_over(rows):
    @statistic
    class Counts:
        values: Floats = summed(rows and Over(rows, "the rows in three ranges"))

    return Counts


@attrs.frozen
class Released:
    values: Floats

    def __add__(self, other):
        return Released(self.values + other.values)


def sites_of(folder, mapper, rows=None):
    sites = Study(folder, mapper, rows=study(300) if rows is None else rows, strict=True)
    sites.spec["executor"] = "serial"
    return sites


def kit(mapper):
    type("Checks", (MapperChecks,), {"mapper": mapper, "data": study(300)})().test_declares_its_rows()


@pytest.mark.parametrize(
    ("rows", "cells", "words"),
    [
        (None, None, "Counts.values does not say which rows stand behind it"),
        ("cells", None, "Counts.values is over cells that are not counted"),
        ("cells", lambda data: data.y <= np.sort(data.y)[1], "fewer than 5 rows.* for one group"),
        ("one row", None, "it would send the rows in three ranges"),
    ],
    ids=["silent", "uncounted", "small", "one row"],
)
def test_a_site_refuses_by_the_declaration(tmp_path, rows, cells, words):
    sites = sites_of(tmp_path, asking(record_over(rows), cells=cells))
    sites.round(0)
    with pytest.raises(InputError, match=words):
        sites.map("east", 1)
    assert not (tmp_path / "east-1.json").exists()


def test_a_small_count_goes_as_zero(tmp_path):
    sites = sites_of(tmp_path, asking(record_over("count")))
    sites.round(0)
    assert json.loads(sites.map("east", 1).read_text())["evaluation"] == {"values": [0, 68, 30]}


def test_a_record_in_the_released_style_is_sent_unless_the_site_is_tight(tmp_path):
    sites = sites_of(tmp_path, asking(Released))
    sites.round(0)
    with pytest.raises(InputError, match=r"Released does not say .* as --tight requires"):
        sites.map("east", 1, tight=True)
    assert json.loads(sites.map("east", 1).read_text())["evaluation"] == {"values": [2, 68, 30]}
    with pytest.raises(SkipTest, match="--tight will not send Released"):
        kit(asking(Released))


@metafw.plugin
class Noting(GLM):
    def notes_on(self, sample):
        return {**super().notes_on(sample), "top": sample.y.max(keepdims=True)}


@metafw.plugin
class DeclaresAnother(Noting):
    reveals = MappingProxyType({"mean": Over("rows", "the response's mean")})


@metafw.plugin
class DeclaresIt(Noting):
    reveals = MappingProxyType({"top": Over("one row", "the greatest response")})


def test_the_notes_of_a_summary_go_by_their_declarations(tmp_path):
    def notes(cls, **options):
        return json.loads(sites_of(tmp_path, cls(**LINEAR)).map("east", **options).read_text())["summary"]["notes"]

    assert "top" in notes(Noting)
    assert "top" not in notes(DeclaresIt, tight=True)
    for cls, tight in [(Noting, True), (DeclaresAnother, False)]:
        with pytest.raises(InputError, match=r'Summary.notes\["top"\] does not say'):
            notes(cls, tight=tight)


def below(limit):
    return lambda data: np.array([np.sum(data.y < limit), np.sum(data.y >= limit)], float)


LOW = float(study(300)["y"].sort()[3])


@pytest.mark.parametrize(
    ("mapper", "words"),
    [
        (asking(record_over(None)), "does not say which rows"),
        (asking(record_over("rows"), answer=below(LOW)), 'over "rows", but a number there rests on only 3 rows'),
        (asking(record_over("cells"), answer=below(LOW), cells=lambda data: data.y < 0), "rests on only 3 rows"),
        (asking(record_over("rows"), answer=lambda data: np.array([data.y.max() ** 2])), "rests on only 1 row"),
        (asking(record_over("no row"), answer=lambda data: np.sort(data.y)[[50]]), "holds one row's y"),
    ],
    ids=["silent", "a small cell", "other cells", "an extreme", "a quantile"],
)
def test_the_kit_fails_a_false_declaration(mapper, words):
    with pytest.raises(AssertionError, match=words):
        kit(mapper)


def test_the_kit_passes_a_true_one():
    kit(asking(record_over("cells"), answer=below(LOW), cells=lambda data: data.y < LOW))


def silent_fields(cls):
    hints = typing.get_type_hints(cls)
    for field in (field for field in attrs.fields(cls) if not field.metadata.get(Over)):
        if inner := list(statistics_in(hints[field.name])):
            yield from (name for own in inner for name in silent_fields(own))
        else:
            yield f"{cls.__name__}.{field.name}"


def statistics_in(hint):
    if isinstance(hint, type) and attrs.has(hint) and rules_of(hint):
        yield hint
    for argument in typing.get_args(hint):
        yield from statistics_in(argument)


def test_every_built_in_is_declared():
    plugins = [own for name in dir(metafw_plugins) if hasattr(own := getattr(metafw_plugins, name), "questions")]
    questions = {metafw.Request, *SHARED_QUESTIONS, *(cls for own in plugins for cls in own.questions)}
    assert len(questions) > 30
    # A mapper's `reveals` names the entries of those two, which the kit's check of each built-in finds.
    assert {name for cls in questions for name in silent_fields(answer_class(cls))} == {
        "Evaluation.sums",
        "Evaluation.maxima",
    }


def cohort():
    """Five at the east site are exposed, and one of those died. One patient there has no BMI."""
    rng, k = np.random.default_rng(1), np.arange(600)
    exposed, died = (k < 5) | ((k >= 200) & (k % 4 == 0)), (k == 0) | ((k >= 5) & (rng.random(600) < 0.3))
    columns = {"exposed": exposed * 1, "died": died * 1, "age": rng.integers(30, 90, 600), "time": k % 4 + 1}
    rows = pl.DataFrame({**columns, "bmi": rng.normal(26, 4, 600), "site": np.repeat(["east", "north", "west"], 200)})
    return rows.with_columns(bmi=pl.when(pl.int_range(600) != 7).then("bmi"), arm=pl.col("exposed").cast(str) + "a")


def logistic(formula):
    return {"kind": "glm", "family": "binomial", "formula": formula}


@pytest.mark.parametrize(
    "mapper",
    [
        logistic("died ~ exposed"),
        {**logistic("died ~ age + arm"), "levels": {"arm": ["0a", "1a"]}},
        {"kind": "cox", "formula": "Surv(time, died) ~ exposed"},
        {"kind": "lp", "response": "died", "predictors": ["age", "exposed"]},
    ],
    ids=["number", "category", "cox", "lp"],
)
def test_one_death_among_five_exposed(tmp_path, mapper):
    sites = sites_of(tmp_path, mapper, cohort())
    with pytest.raises(InputError, match=r'--tight: the table of "(exposed|arm)" by "died" has a small cell'):
        sites.map("east", tight=True)
    assert not (tmp_path / "east-0.json").exists()
    assert sites.map("north", tight=True).exists()
    assert sites.map("east").exists()
    assert [own for own in sites.warnings if "With --tight this would be refused: the table" in own]


def test_two_models_that_differ_by_one_incomplete_row(tmp_path):
    def ages(formula, site="east", **options):
        sent = json.loads((sites := sites_of(tmp_path, logistic(formula), cohort())).map(site, **options).read_text())
        return sent["summary"]["n"] * sent["summary"]["local"]["basis"]["centre"]["age"], sites.warnings

    crude, _ = ages("died ~ age", tight=True)
    with pytest.raises(InputError, match="--tight: its rows differ by only a few"):
        ages("died ~ age + bmi", tight=True)
    assert not ages("died ~ age + time", tight=True)[1]
    assert not [own for formula in ("died ~ age", "died ~ age + bmi") for own in ages(formula, "north", tight=True)[1]]
    adjusted, (warning,) = ages("died ~ age + bmi")
    assert "differ by only a few" in warning
    assert crude - adjusted == pytest.approx(cohort()["age"][7])


def test_rows_are_compared_by_their_values_and_not_their_number(tmp_path):
    def send(rows):
        return sites_of(tmp_path, logistic("died ~ age"), rows.with_columns(site=pl.lit("east"))).map(
            "east", tight=True
        )

    send(cohort()[:200])
    send(cohort()[200:399])
    with pytest.raises(InputError, match="differ by only a few"):
        send(cohort()[1:201])


@pytest.mark.parametrize("options", [{}, {"specific": ["(Intercept)", "bmi"]}], ids=["common", "specific"])
def test_a_few_dropped_rows_go_as_a_range(tmp_path, unsaved, options):
    rows = cohort().with_columns(age=pl.when(pl.int_range(600) % 20 != 10).then("age"))
    result = sites_of(tmp_path, {**logistic("died ~ age + bmi"), **options}, rows).finish()
    for sent in (json.loads((tmp_path / f"east-{number}.json").read_text()) for number in (0, 1)):
        assert sent["rows"] == {"read": 199, "used": 189, "dropped": {"missing age": 10}}
        assert sent["few_dropped"] == {"missing bmi": [1, 4]}
        assert "missing bmi" not in sent.get("summary", {"notes": {}})["notes"]
    assert (result.rows.read, result.rows.used) == (599, 569)
    assert any("1 to 4 at east (missing bmi)" in note for note in result.notes)


def test_a_release_s_summary_with_exact_counts_is_still_answered(tmp_path, unsaved):
    sites = sites_of(tmp_path, logistic("died ~ age + bmi"), cohort())
    sites.files = [sites.map(site, min_rows=1) for site in ("east", "north", "west")]
    assert json.loads(sites.files[0].read_text())["rows"]["dropped"] == {"missing bmi": 1}
    for file in sites.files:
        sent = {key: own for key, own in json.loads(file.read_text()).items() if key not in ("witness", "checksum")}
        file.write_text(json.dumps({**sent, "checksum": digest(sent)}))
    outcome = sites.reduce(sites.files)
    while isinstance(outcome, int):
        outcome = sites.round(outcome)
    assert (outcome.rows.read, outcome.rows.used) == (600, 599)


def test_weights_from_a_prediction_cannot_rest_on_one_row(tmp_path):
    metafw.run({"mapper": {"kind": "glm", **LINEAR}, "executor": "serial"}, study(300)).save(tmp_path / "model")
    sites = sites_of(tmp_path, {"kind": "glm", "formula": "z ~ visit", "weights": "v", "weighting": "sampling"})
    sites.spec["source"] = {"predict": {"p": str(tmp_path / "model")}, "derive": {"v": "exp(p)"}}
    assert sites.map("east").exists()
    sites.spec["source"]["derive"] = {"v": "exp(40 * p)"}
    with pytest.raises(InputError, match="its weights leave too few effective rows"):
        sites.map("east")
