"""The commands that work on stored results."""

import numpy as np
import polars as pl
import pytest
from helpers import fit, study

import metafw

DATA = study(300)


def stored(name, **mapper):
    result = fit(DATA, mapper, source={"derive": {"half": "z / 2"}})
    result.save(f"{name}.json")
    return result


@pytest.mark.parametrize("out", ["out.csv", "out.csv.gz", "out.parquet"])
def test_predictions_keep_the_rows_order_over_several_files(cli, out, monkeypatch):
    monkeypatch.setattr("metafw.cli.predicting._CELLS_A_FRAME", 70)
    result = stored("model", kind="glm", family="poisson", formula="count ~ ns(x, 3) + group + half")
    rows = DATA.sort("group").select("group", "z", x=pl.when(pl.col("id") > 0).then("x"), code=pl.format("00{}", "id"))
    for k, part in enumerate(rows.iter_slices(100)):
        part.write_csv(f"part{k}.csv")
    assert (
        "300 rows"
        in cli("predict", "model.json", "--data", "part*.csv", "--out", out, "--keep", "code", "--interval").err
    )
    found = (
        pl.read_parquet(out) if "parquet" in out else pl.read_csv(out, null_values="NA", schema_overrides={"code": str})
    )
    assert (found.columns, found["code"].to_list()) == (["code", "prediction", "low", "high"], rows["code"].to_list())
    np.testing.assert_allclose(found.drop("code").to_numpy(), result.predict(rows, interval="confidence"))


@pytest.mark.parametrize(
    ("mapper", "flags", "columns"),
    [
        (
            {"kind": "cox", "formula": "Surv(time, event) ~ x"},
            ["--times", "2,10.5"],
            ["prediction@2", "prediction@10.5"],
        ),
        ({"kind": "multinomial", "formula": "site ~ x"}, ["--scale", "link"], ["prediction@north", "prediction@west"]),
        ({"kind": "glm", "formula": "y ~ 1"}, [], ["prediction"]),
    ],
)
def test_the_columns_are_named(cli, mapper, flags, columns):
    stored("model", **mapper)
    DATA.write_csv("new.csv")
    cli("predict", "model.json", "--data", "new.csv", "--out", "out.csv", *flags)
    assert (pl.read_csv("out.csv").columns, pl.read_csv("out.csv").height) == (columns, 300)


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
@pytest.mark.parametrize(("last", "words"), [("1,d", '"d"'), ("many,a", "many")])
def test_a_bad_row_is_refused_and_leaves_no_file(cli, tmp_path, out, last, words):
    stored("model", kind="glm", formula="y ~ x + group")
    (tmp_path / "a.csv").write_text("x,group\n1,a\n")
    (tmp_path / "b.csv").write_text(f"x,group\n2,b\n{last}\n")
    assert words in cli("predict", "model.json", "--data", "a.csv", "--data", "b.csv", "--out", out, status=2).err
    assert not (tmp_path / out).exists()


def test_the_data_is_never_overwritten(cli):
    stored("model", kind="glm", formula="y ~ x")
    DATA.write_csv("new.csv")
    assert "the data itself" in cli("predict", "model.json", "--data", "new.csv", "--out", "new.csv", status=2).err


@pytest.mark.parametrize(
    ("form", "text"),
    [("table", "LR df"), ("csv", "LR df,,,1,"), ("markdown", "| LR df |  | 1 |"), ("latex", "LR df &  & 1")],
)
def test_compare(cli, form, text):
    stored("small", kind="glm", formula="y ~ x")
    stored("large", kind="glm", formula="y ~ x + z")
    assert text in cli("compare", "small.json", "large.json", "--format", form).out


def test_kept_text_stays_text_in_a_csv_file(cli):
    stored("model", kind="glm", formula="y ~ x")
    notes = ["=1+1", "@SUM(A1)", "\x1b[31mred", "-1.5e-3", "+7", "plain", None]
    pl.DataFrame({"x": range(7), "=note": notes}).write_parquet("new.parquet")
    for out in ("out.csv", "out.parquet"):
        cli("predict", "model.json", "--data", "new.parquet", "--out", out, "--keep", "=note")
    safe = ["'=1+1", "'@SUM(A1)", r"\x1b[31mred", *notes[3:]]
    assert pl.read_csv("out.csv", null_values="NA")["'=note"].to_list() == safe
    assert pl.read_parquet("out.parquet")["=note"].to_list() == notes


def test_a_damaged_result_is_named(cli, tmp_path):
    stored("model", kind="glm", formula="y ~ x")
    (tmp_path / "model.json").write_text((tmp_path / "model.json").read_text().replace('"centre"', '"middle"'))
    DATA.write_csv("new.csv")
    printed = cli("predict", "model.json", "--data", "new.csv", "--out", "out.csv", status=2)
    assert 'model.json seems to be damaged (it lacks "centre")' in " ".join(printed.err.split())


def test_a_folder_of_analyses_gives_a_papers_table_and_figures(cli, tmp_path):
    formulas = {"crude": "count ~ x", "other": "count ~ z", "full": "count ~ x + group"}
    results = {name: fit(DATA, {"kind": "glm", "family": "poisson", "formula": own}) for name, own in formulas.items()}
    metafw.Results(results=results).save("all.json")
    choices = ["--ratios", "--term", "x", "--label", "x", "Dose", "--measure", "rows", "--decimals", "1"]
    lines = cli("compare", "all.json", *choices, "--plot", "forest.svg").out.splitlines()
    assert [line.split()[:2] for line in lines[:3:2]] == [
        ["term", "crude"],
        ["Dose", f"{np.exp(results['crude']['x'].estimate):.1f}"],
    ]
    assert lines[0].split()[2:] == ["full"]
    assert "Dose" in (tmp_path / "forest.svg").read_text("utf-8")
    printed = cli("compare", "all.json/crude", "all.json/other", "--format", "html")
    assert printed.out.startswith("<table")
    assert "not nested" in printed.err
    assert "| Dose |" in cli("table", "all.json/full", "--label", "x", "Dose", "--format", "markdown").out
    assert "name one" in cli("table", "all.json", status=2).err
    cli("plot", "all.json/full", "--out", "figure.pdf")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    assert ".pdf, .svg or .png" in cli("plot", "all.json/full", "--out", "figure.doc", status=2).err
