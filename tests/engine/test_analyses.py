"""A spec with `analyses`: each one's own rows and columns, failures, and what a folder keeps between runs."""

import numpy as np
import polars as pl
import pytest
import yaml
from helpers import assert_same_answer, fit, study
from troubled import Trial, Troubled, answer

import metafw
from metafw.cli import main
from metafw.data.reading import ShareReader
from metafw.engine.visits import Visitor

ROWS = study(600)
LINEAR = {"kind": "glm", "formula": "y ~ x + group"}


@pytest.fixture(autouse=True)
def without_reports(monkeypatch):
    monkeypatch.setattr(metafw.Results, "to_html", lambda self: "")


@pytest.fixture
def reads(monkeypatch):
    calls, read = [], ShareReader.read
    monkeypatch.setattr(ShareReader, "read", lambda *given: calls.append(1) or read(*given))
    return calls


def spec_of(source=None, **analyses):
    blocks = {"partitioner": {"kind": "random", "count": 3}, "mapper": LINEAR, "executor": "serial"}
    return {"source": source, **blocks, "analyses": analyses}


def test_each_has_its_own_rows_and_its_own_meaning_of_a_name(reads):
    mapper = {"formula": "y ~ v + group", "effects": ["z", "x"]}
    spec = spec_of(
        {"where": "visit < 3"},
        square={"derive": {"v": "x * z * z"}, "mapper": mapper},
        root={"like": "square", "derive": {"v": "x * SQRT(z)"}, "where": "group <> 'b' AND SPLIT(id) < 0.9"},
    )
    results = metafw.run(spec, ROWS)
    assert len(reads) == 1
    for result in results.values():
        alone = metafw.run(result.spec, ROWS)
        assert (result.names, result.rows) == (alone.names, alone.rows)
        assert_same_answer(result, alone.estimate, alone.std_error)
        np.testing.assert_allclose(*([row["estimate"] for row in one.effects] for one in (result, alone)))
    assert ["group[b]" in result.names for result in results.values()] == [True, False]


def test_an_answer_is_the_same_with_or_without_the_others(reads):
    spec = spec_of(
        few={"where": "z > 14", "reducer": "random_effects"},
        all={},
        sites={"partitioner": {"kind": "column", "by": "site"}},
    )
    whole = metafw.run(spec, ROWS)
    assert len(reads) == 2
    assert answer(metafw.run(spec, ROWS, only="few")["few"]) == answer(whole["few"])


def test_a_warning_about_a_column_goes_to_those_that_read_it():
    rows = ROWS.with_columns(date=pl.col("id") + 45_000)
    results = metafw.run(spec_of(plain={}, dated={"mapper": {"formula": "y ~ date"}}), rows)
    assert ["serial-dates" in result.warning_codes for result in results.values()] == [False, True]


@pytest.mark.parametrize(
    ("bad", "message", "passes"),
    [
        ({"mapper": {"formula": "y ~ zz"}}, 'analyses.bad.mapper.formula: no column "zz"', 1),
        ({"where": "zz > 1"}, 'analyses.bad.where: no column "zz"', 1),
        ({"where": "z"}, "analyses.bad.where: it must be a condition", 2),
        ({"where": "z > 99"}, "600 fail where", 1),
        ({"derive": {"visit": "1"}}, "analyses.bad.derive.visit: source.where reads", 1),
        ({"mapper": {"levels": {"group": ["a"]}}}, "analyses.bad.mapper.levels.group: the data also has", 1),
        ({"mapper": {"weights": "x"}}, "a weight cannot be negative", 5),
        ({"tests": {"t": "zz"}}, "analyses.bad.tests.t: ", 1),
    ],
)
def test_one_that_fails_leaves_the_others(bad, message, passes, reads):
    results = metafw.run(spec_of({"where": "visit < 9"}, first={}, bad=bad, last={}), ROWS)
    assert (list(results), list(results.failures), len(reads)) == (["first", "last"], ["bad"], passes)
    assert message in results.failures["bad"]
    assert answer(results["first"]) == answer(results["last"]) == answer(fit(ROWS, LINEAR, partitioner=3))
    with pytest.raises(KeyError, match="failed"):
        results["bad"]


def test_if_the_workers_fail_no_analysis_takes_a_part_for_the_whole(monkeypatch):
    def broken(*given, visit=Visitor._visit):
        answers = visit(*given)
        yield next(answers)
        if given[1][0].label.startswith("round"):
            raise metafw.RunError("a worker died")
        yield from answers

    monkeypatch.setattr(Visitor, "_visit", broken)
    logistic = {"mapper": {"family": "binomial", "formula": "binary ~ x"}}
    with pytest.raises(metafw.RunError, match=r"^a, b: a worker died$"):
        metafw.run(spec_of(a=logistic, b=logistic), ROWS)


def test_an_interruption_that_a_library_wraps_ends_the_run(monkeypatch):
    def read(*given):
        calls.append(1)
        try:
            raise KeyboardInterrupt
        except KeyboardInterrupt as error:
            raise OSError("wrapped") from error

    calls = []
    monkeypatch.setattr(ShareReader, "read", read)
    with pytest.raises(OSError, match="wrapped"):
        metafw.run(spec_of(a={}, b={}), ROWS)
    assert len(calls) == 1


def test_resuming_keeps_what_is_finished_and_continues_the_rest(tmp_path):
    trial = Trial(tmp_path)
    spec = {**trial.spec, "mapper": None, "executor": "serial"}
    spec["analyses"] = {"sound": {"mapper": LINEAR}, "shaky": {"mapper": {**trial.spec["mapper"], "kind": Troubled}}}
    expected, order = metafw.run(spec), trial.order("raise")
    assert "partition 4" in metafw.run(spec, out=trial.out).failures["shaky"]
    order.unlink(), (tmp_path / "calls").unlink()
    resumed = metafw.run(spec, out=trial.out, resume=True)
    assert [call["name"] for call in trial.calls("fit")] == ["4", "5", "6"]
    for name in expected:
        assert answer(resumed[name]) == answer(expected[name]) == answer(metafw.load(trial.out / name))
    assert not list(trial.out.rglob(".checkpoint"))


def test_only_replaces_its_own_results_and_those_that_no_longer_hold(tmp_path, reads):
    ROWS.write_parquet(path := tmp_path / "rows.parquet")
    spec, out = spec_of(path, a={}, b={"where": "z > 12"}, c={"where": "z > 13"}), tmp_path / "out"
    metafw.run(spec, out=out)
    spec["analyses"]["c"]["where"] = "z > 15"
    assert list(metafw.run(spec, out=out, only=["a"])) == ["a"]
    assert list(metafw.load(out)) == sorted(path.name for path in out.iterdir() if path.is_dir()) == ["a", "b"]
    assert metafw.run(spec, out=out, resume=True)["c"].rows.used == (ROWS["z"] > 15).sum()
    reads.clear()
    assert (list(metafw.run(spec, out=out, resume=True)), reads) == (["a", "b", "c"], [])
    with pytest.raises(metafw.InputError, match='no analysis "d"'):
        metafw.run(spec, only="d")


def test_one_file_holds_them_all(tmp_path):
    results = metafw.run(spec_of(a={}, b={"where": "z > 99"}), ROWS)
    results.save(file := tmp_path / "all.json")
    assert metafw.load(file).to_json() == results.to_json()
    assert metafw.load(file / "a").to_json() == results["a"].to_json()
    with pytest.raises(metafw.InputError, match='"b" failed'):
        metafw.load(file / "b")
    file.write_text('{"format": 1, "analyses": []}')
    with pytest.raises(metafw.InputError, match="is damaged"):
        metafw.load(file)


def test_the_command_line_prints_the_rest_and_ends_with_the_failures_status(tmp_path, capsys, monkeypatch):
    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([arguments[0], str(tmp_path / "s.yaml"), *arguments[1:]])
        return stop.value.code or 0, *capsys.readouterr()

    monkeypatch.setattr("metafw.cli.app._prepare_process", lambda debug: None)
    monkeypatch.setattr("gc.freeze", lambda: None)
    ROWS.write_csv(tmp_path / "rows.csv")
    later = {"predict": {"p": "a"}, "mapper": {"formula": "y ~ p"}}
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(spec_of("rows.csv", a={}, b={"where": "zz"}, c=later)))
    status, printed, said = command("run", "--format", "csv")
    assert (status, pl.read_csv(printed.encode())["analysis"].to_list()) == (2, [*"aaaacc"])
    assert 'no column "zz"' in said
    assert command("check")[0] == 2
    status, printed, _ = command("check", "--only", "c")
    assert status == 0
    assert "pass 1       a\npass 2       c\n" in printed
