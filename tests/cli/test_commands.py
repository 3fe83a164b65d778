import csv
import io
import json
import os

import jsonschema
import polars as pl
import pytest
import yaml
from helpers import SPECS, command, study
from reading import read, written

import metafw


def test_help_imports_no_numpy():
    done = command("--help", env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    assert (done.returncode, "simulate" in done.stdout, "click" in done.stderr) == (0, True, True)
    assert "numpy" not in done.stderr


def test_version(cli):
    assert cli("--version").out == f"metafw {metafw.__version__}\n"


def test_exit_statuses_and_tracebacks(cli, monkeypatch):
    assert "Traceback" not in cli("run", "absent.yaml", status=2).err
    assert "Traceback" in cli("run", "absent.yaml", "--debug", status=2).err
    assert "No such command" in cli("rnu", status=2).err
    monkeypatch.setattr("metafw.spec.loading.load_any", lambda *_, **__: 1 / 0)
    assert cli("run", "absent.yaml", status=1).err.startswith("error: ZeroDivisionError")


def test_check_shows_the_plan(cli):
    plan = cli("check", SPECS / "flights.yaml").out
    assert all(words in plan for words in ("flights.csv.gz", "separator ','", "as category", "carrier"))
    fault = cli("check", SPECS / "flights.yaml", "--set", "mapper.response=lat", status=2).err
    assert 'did you mean "late"' in fault


def test_check_writes_values_as_a_spec_does(cli, tmp_path):
    study(50).write_csv("a.tsv", separator="\t")
    spec = """
    source: {path: a.tsv, derive: {big: "x > 1"}, missing: ["", "-"]}
    mapper: {kind: glm, response: y, predictors: [group], levels: {group: [b, a, c]}}
    """
    plan = " ".join(cli("check", written(tmp_path, spec, "s.yaml")).out.split())
    expected = ["separator tab", "derive: {big: x > 1}", "path: [a.tsv]", "missing: ['', '-']", "intercept: true"]
    assert [words for words in [*expected, "levels: {group: [b, a, c]}", "encoding utf-8"] if words not in plan] == []


def sorted_files(folder):
    """The first file shows only one arm, one site and no follow-up."""
    rows = study(6_000).select("y", "x").with_row_index("row")
    later = pl.col("row") >= 2_900
    rows = rows.with_columns(
        arm=later.cast(pl.Int8),
        site=pl.when(pl.col("row") >= 5_900).then(pl.lit("b")).otherwise(pl.lit("a")),
        follow_up=pl.when(pl.col("row") >= 2_800).then(pl.col("x").abs()),
        same=1,
        x=pl.when(pl.col("row") != 7).then("x"),
    ).drop("row")
    rows[:2_800].write_csv(folder / "part-0.csv")
    rows[2_800:].write_csv(folder / "part-1.csv")
    return "part-?.csv"


def test_init_looks_past_first_rows_that_are_alike(cli, tmp_path):
    spec = cli("init", sorted_files(tmp_path)).out
    assert yaml.safe_load(spec)["mapper"]["predictors"] == ["x", "arm", "site", "follow_up"]
    assert "# - same  # does not vary\n" in spec
    assert "values, under 1% missing" in spec


def test_init_keeps_a_column_that_may_vary_further_on(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("metafw.cli.survey._MOST_ROWS", 100)
    assert "    - site  # text, 1 value in the first 2,800 rows" in cli("init", sorted_files(tmp_path)).out


ODD_NAMES = {"x": "a: b #1", "z": "null", "group": 'é "q"\x1b', "site": "- [s]", "w": "1e3", "count": "😀"}


@pytest.mark.parametrize(
    ("table", "arguments"),
    [
        (study(300), []),
        (study(300), ["--response", "group"]),
        (study(300).rename(ODD_NAMES), ["--response", "binary"]),
        (study(300).select("x", pl.col("binary").replace_strict({0: "no", 1: "yes"})), []),
        (study(300).select("x", pl.col("binary") + 1), []),
        (study(300).select("x", pl.col("id").cast(pl.Date).alias("day"), ok=pl.col("binary") > 0), []),
        (study(300).select("y", empty=None, same=1, name=pl.format("n{}", "x"), g=pl.format("g{}", "time")), []),
        (study(300).select("id", "y"), []),
    ],
)
def test_a_starter_spec_runs_as_it_is(cli, tmp_path, table, arguments):
    table.write_csv("my data.csv", separator="|")
    spec = cli("init", "my data.csv", "--set", "source.separator=|", *arguments).out
    result = json.loads(cli("run", written(tmp_path, spec, "s.yaml"), "--format", "json").out)
    assert result["rows"]["used"] == 300


def test_a_starter_spec_pools_lp_statistics(cli, tmp_path):
    (tmp_path / "rows.csv").write_text("x,grade\n" + "".join(f"{k % 7},{'abc'[k % 3]}\n" for k in range(30)))
    spec = yaml.safe_load(cli("init", tmp_path / "rows.csv", "--response", "grade").out)
    assert (spec["mapper"]["kind"], spec["reducer"]) == ("lp", {"kind": "exact"})


def test_a_starter_spec_finds_the_ids_and_the_cluster(cli, tmp_path):
    cli("simulate", "expedia", "--rows", "3000", "--out", "hotels.csv")
    mapper = yaml.safe_load(spec := cli("init", "hotels.csv").out)["mapper"]
    assert (mapper["kind"], mapper["cluster"], mapper["missingness"]) == ("lp", "srch_id", True)
    assert {"site_id", "prop_country_id"} <= set(mapper["categorical"])
    assert "clusters of srch_id" in cli("run", written(tmp_path, spec, "s.yaml")).out


def test_a_cluster_that_is_not_sure_is_only_suggested(cli):
    study(300).select("x", pl.col("id").alias("school"), "y").write_csv("pupils.csv")
    assert "  # cluster: school  # about 4 rows share each value" in cli("init", "pupils.csv").out


def test_init_refuses_a_header_that_appears_twice(cli, tmp_path):
    written(tmp_path, "note,x,note,y\n" + "".join(f"a,{k},b,{k % 7}\n" for k in range(30)))
    assert '"note" more than once, in columns 1 and 3' in cli("init", "data.csv", status=2).err


def test_init_names_the_option_that_settles_a_doubt(cli, tmp_path):
    written(tmp_path, "x;y\n1,234;1\n2,345;2\n")
    assert "--set source.decimal=" in cli("init", "data.csv", status=2).err


def test_plugins(cli):
    assert all(f"{role}s:" in cli("plugins").out for role in ("source", "partitioner", "mapper", "reducer", "executor"))
    assert "ties: efron | breslow" in cli("plugins", "cox").out
    assert 'did you mean "glm"' in cli("plugins", "gml", status=2).err


def test_the_examples_meet_the_schema(cli):
    schema = json.loads(cli("schema").out)
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    faulty = [path.name for path in SPECS.glob("*.yaml") if not validator.is_valid(yaml.safe_load(path.read_bytes()))]
    assert faulty == []
    assert not validator.is_valid({"mapper": {"kind": "glm", "famly": "gamma"}})


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "arrow"])
def test_a_simulated_file_reads_as_the_simulation(cli, tmp_path, suffix):
    cli("simulate", "expedia", "--rows", 300, "--seed", 3, "--out", f"a.{suffix}")
    source = metafw.spec.loading.load_source({"kind": "simulate", "dataset": "expedia", "rows": 300, "seed": 3}, (), "")
    table = source.open(tmp_path)
    drawn = pl.concat(table.shares[0].frames(metafw.Scan(table.columns)))
    assert read(tmp_path / f"a.{suffix}", *table.columns).columns == read(drawn, *table.columns).columns


def test_simulate_refuses_what_it_cannot_write(cli, tmp_path):
    assert 'did you mean "expedia"' in cli("simulate", "expdia", "--out", "a.csv", status=2).err
    assert ".parquet" in cli("simulate", "expedia", "--out", "a.xlsx", status=2).err
    assert list(tmp_path.iterdir()) == []


def test_examples_are_copied_but_never_over_a_users_edit(cli, tmp_path):
    cli("examples", "copy")
    assert "fits" in cli("check", "copy/berkeley.yaml").out
    written(tmp_path, "mine", "copy/cox.yaml")
    assert "would be overwritten" in cli("examples", "copy", status=2).err


def test_users_text_stays_text(cli, tmp_path):
    study(200).select("y", pl.col("x").alias("=1+1"), pl.col("group") + "\x1b[2J").write_csv("a.csv")
    spec = written(tmp_path, 'name: "\\e[2J"\nsource: a.csv\nmapper: {kind: glm, response: y}', "s.yaml")
    table, cells = cli("run", spec).out, cli("run", spec, "--format", "csv").out
    assert "group[b\\x1b[2J]" in table
    assert "\x1b" not in table + cells
    assert [row[0] for row in csv.reader(io.StringIO(cells))][2] == "'=1+1"
