"""Tables and the forest plot, as they go into a paper."""

import csv
import html
import io
import re
import shutil
import subprocess

import attrs
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import fit, study

import metafw
from metafw.results.comparing.cells import Interval
from metafw.results.labels import Labels
from metafw.results.sheet import Sheet

DATA = study(400)
HOSTILE = ["<script>alert(1)</script>", '"><img src=x>', "価格"]


def model(formula, kind="glm", **options):
    return fit(DATA, {"kind": kind, "formula": formula, **options})


@pytest.fixture(scope="module")
def models():
    formulas = {"crude": "binary ~ x", "adjusted": "binary ~ x + group + ns(z, 2)"}
    return {name: model(formula, family="binomial") for name, formula in formulas.items()}


@pytest.fixture(scope="module")
def with_table_one(models):
    rows = [
        ("age[mean (SD)]", "63.1 (10.4)"),
        ("age[missing]", "3"),
        ("stage[I]", "5 (50%)"),
        ("stage[a:b]", "5 (50%)"),
    ]
    table = metafw.Findings.of(
        [{"term": term, "all": cell} for term, cell in rows],
        heading="Who took part",
        headline="",
        caption="SD, standard deviation.",
        shown=[metafw.Shown("term", "", "text"), metafw.Shown("all", "all\n(n = 10)", "text")],
    )
    return attrs.evolve(models["crude"], tables={"one": table, "raw": attrs.evolve(table, shown=(), heading="Raw")})


def cells(comparison):
    return {row[0].strip(): list(row[1:]) for row in comparison.sheet.rows if row}


def test_ratios_and_intervals_are_those_of_statsmodels(models):
    theirs = smf.logit("binary ~ x", DATA.to_pandas()).fit(disp=0)
    expected = np.exp([theirs.params["x"], *theirs.conf_int().loc["x"]])
    comparison = metafw.compare(models, ratios=True)
    assert cells(comparison)["x"][0] == "{:.2f} ({:.2f}, {:.2f})".format(*expected)
    assert "(Intercept)" not in cells(comparison)
    row = next(csv.DictReader(io.StringIO(comparison.to_csv())))
    assert [float(row[key]) for key in ("crude", "crude low", "crude high")] == pytest.approx(expected)
    assert comparison.to_polars().select("ratio", "ratio_low", "ratio_high").row(0) == pytest.approx(expected)
    assert comparison.to_pandas()["result"].tolist() == ["crude", *["adjusted"] * 5]


@pytest.mark.parametrize(
    ("values", "is_ratio", "text"),
    [
        ((0.7829, 0.7210, 0.8502), True, "0.78 (0.72, 0.85)"),
        ((1.00312, 1.00208, 1.00416), True, "1.003 (1.002, 1.004)"),
        ((0.021, 0.0012, 0.37), True, "0.021 (0.001, 0.370)"),
        ((3.0, 1e-30, np.inf), True, "3.00 (1.00e-30, ∞)"),
        ((-1234.56, -1500.1, -969.02), False, "-1235 (-1500, -969)"),
        ((0.04106, 0.03698, 0.04514), False, "0.0411 (0.0370, 0.0451)"),
        ((0.5, np.nan, np.nan), False, "0.500"),
        ((np.nan, np.nan, np.nan), True, "not estimable"),
    ],
)
def test_an_interval_has_the_digits_that_its_width_calls_for(values, is_ratio, text):
    assert Interval(*values, is_ratio).text() == text


def test_terms_are_chosen_ordered_and_named_and_the_rest_are_acknowledged(models):
    labels = {"group": "Arm", "group[a]": "Placebo", "x": "Dose", "rows": "Patients", "adjusted": "Model 2"}
    comparison = metafw.compare(models, ratios=True, terms=["group", "x"], labels=labels, measures="rows")
    assert list(cells(comparison)) == ["Arm", "Placebo", "b", "c", "Dose", "Patients"]
    assert cells(comparison)["Placebo"] == ["", "reference"]
    assert comparison.sheet.note == "OR, odds ratio; CI, confidence interval. Also in Model 2: ns(z, 2)."


@pytest.mark.parametrize(
    ("term", "label"),
    [
        ("arm[a:b]:x", "Arm: a:b \N{MULTIPLICATION SIGN} Dose"),
        ("arm[b]@north", "Arm: b @ north"),
        ("arm[a@b]", "Arm: a@b"),
        ("x | site=east", "Dose | site=east"),
        ("log(x):z", "log(x):z"),
    ],
)
def test_a_variables_label_holds_in_all_its_terms(term, label):
    assert Labels({"arm": "Arm", "x": "Dose"})(term) == label


@pytest.mark.parametrize("unit", ["1e9", "1e-4"])
def test_a_ratio_that_its_unit_makes_illegible_is_pointed_out(unit):
    comparison = metafw.compare(model(f"binary ~ z + I(x * {unit})", family="binomial"), ratios=True)
    assert comparison.sheet.remarks[0].startswith("The ratio of I(x")


def test_each_model_marks_its_own_reference():
    pair = model("y ~ group"), model("y ~ group", levels={"group": ["b", "a", "c"]})
    found = cells(metafw.compare(*pair, intervals=True))
    assert [[cell == "reference" for cell in found[level]] for level in "abc"] == [[1, 0], [0, 1], [0, 0]]


def test_the_rows_below_say_what_each_model_was_fitted_to():
    found = cells(
        metafw.compare(
            model("y ~ x", absorb=["site"], cluster="id"),
            model("Surv(time, event) ~ x + strata(site)", "cox", weights="w"),
        )
    )
    assert found["response"] == ["y", "Surv(time, event)"]
    assert found["model"] == ["glm, gaussian, identity", "cox"]
    assert found["rows, as the weights count them"] == ["", f"{DATA['w'].sum():,}"]
    assert found["events"] == ["", f"{(DATA['w'] * DATA['event']).sum():,}"]
    assert found["clusters of id"] == ["100", ""]
    assert [found[name] for name in ("site absorbed", "strata", "weights", "standard errors")] == [
        ["yes", "no"],
        ["", "site"],
        ["", "w"],
        ["clustered", "model"],
    ]


def test_specific_terms_get_a_row_in_a_comparison_and_are_cut_short_in_the_terminal():
    result = fit(DATA, {"kind": "glm", "formula": "y ~ x", "specific": "(Intercept)"}, partitioner="id")
    assert cells(metafw.compare(model("y ~ x"), result))["(Intercept) by partition"] == ["no", "yes"]
    assert "40 more rows are in specific.csv" in result.summary()
    assert len(result.table("specific").rows) == 100


def test_a_logistic_model_has_its_events(models):
    assert cells(metafw.compare(models))["events"] == [str(DATA["binary"].sum())] * 2


def test_remarks_for_the_author_are_not_printed_in_the_paper():
    comparison = metafw.compare(model("y ~ x"), model("y ~ z"))
    assert "not nested" in comparison.summary()
    assert "not nested" in re.sub("<!--.*-->", "", comparison._repr_html_())
    for text in (comparison.to_latex(), comparison.to_markdown(), comparison.to_html()):
        assert "not nested" in text
        assert "not nested" not in re.sub("(?m)^%.*|<!--.*-->", "", text)


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"terms": ["grop"]}, 'did you mean "group"'),
        ({"terms": []}, "one or more names"),
        ({"labels": {"grop": "Arm"}}, 'did you mean "group"'),
        ({"labels": ["Arm"]}, "labels map"),
        ({"measures": ["event"]}, 'did you mean "events"'),
        ({"decimals": -1}, "from 0 to 15"),
    ],
)
def test_a_wrong_choice_is_refused(models, choices, words):
    with pytest.raises(metafw.InputError, match=words):
        metafw.compare(models, **choices)


def test_ratios_are_refused_where_there_are_none(models):
    with pytest.raises(metafw.InputError, match="ask for intervals"):
        metafw.compare(linear := model("y ~ x"), ratios=True)
    mixed = metafw.compare(linear, models["crude"], ratios=True, names=["linear", "logistic"])
    assert mixed.sheet.headings[1:] == ["linear\nestimate (95% CI)", "logistic\nOR (95% CI)"]
    with pytest.raises(metafw.InputError, match="none in linear"):
        mixed.plot("x")


def test_the_forest_plot_draws_and_writes_each_results_interval(models):
    (axes,) = metafw.Results(results=models).plot().axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["x", "crude", "adjusted"]
    drawn = [lines.get_segments()[0][:, 0] for lines in axes.collections]
    np.testing.assert_allclose(drawn, [np.exp([own["x"].ci_low, own["x"].ci_high]) for own in models.values()])
    assert axes.get_xscale() == "log"
    assert {*cells(metafw.compare(models, ratios=True))["x"], "400"} <= {text.get_text() for text in axes.texts}


def test_the_forest_plot_says_where_one_name_means_different_things():
    results = [model("y ~ group"), model("amount ~ group * x", levels={"group": ["c", "b", "a"]})]
    (axes,) = metafw.compare(*results).plot("group[b]").axes
    written = [text.get_text() for text in axes.texts]
    assert written[:12] == ["response", "", "y", "amount", "against", "", "a", "c", "at", "", "", "x = 0"]


def test_a_models_own_plot_marks_ratios_but_not_for_its_intercept(models):
    slopes, intercept = models["crude"].plot().axes
    marks = [float(label.get_text()) for label in slopes.get_xticklabels()]
    np.testing.assert_allclose(np.exp(slopes.get_xticks()), marks)
    assert (slopes.get_xlabel()[:10], intercept.get_xlabel()[:8]) == ("odds ratio", "estimate")


def test_a_figure_shows_itself_without_pyplot(models):
    assert models["crude"].plot()._repr_png_()[0].startswith(b"\x89PNG")


def test_effects_and_tests_come_as_frames():
    result = fit(DATA, {"kind": "glm", "formula": "y ~ x + group", "effects": ["x"]}, tests={"arms": "group"})
    assert result.to_polars("effects")["estimate"].to_list() == pytest.approx([result["x"].estimate])
    assert result.to_pandas("tests").loc[0, "p_value"] == result.tests["arms"].p_value
    assert result.table("tests").rows[0][0] == "arms"


def test_a_plugins_written_out_table_is_grouped_and_labelled_in_every_format(with_table_one):
    sheet = with_table_one.table(labels={"age": "Age", "stage[I]": "Early", "all": "Total"})
    assert sheet.summary().splitlines()[:7] == [
        "                   Total",
        "                (n = 10)",
        "Age",
        "  mean (SD)  63.1 (10.4)",
        "  missing              3",
        "stage",
        "  Early          5 (50%)",
    ]
    assert r"\quad{}a:b & 5 (50\%) \\" in sheet.to_latex()
    assert "| &emsp;missing | 3 |" in sheet.to_markdown()
    assert "Total<br>(n = 10)" in sheet.to_html()
    assert "  mean (SD)  63.1 (10.4)" in with_table_one.summary()


@pytest.mark.parametrize("name", ["weight [kg]", "weight[kg]", "day 1: weight"])
def test_brackets_and_colons_in_a_columns_name_stay_part_of_it(name):
    data = DATA.rename({"x": name})
    described = fit(data, {"kind": "describe", "columns": [name]}).table(labels={name: "Weight"})
    assert [row[0].strip() for row in described.rows[:2]] == ["Weight", "mean (SD)"]
    fitted = fit(data, {"kind": "glm", "response": "y", "predictors": [name]})
    assert list(cells(metafw.compare(fitted, intervals=True, measures=[]))) == ["(Intercept)", name]


def test_a_table_that_shows_no_field_is_only_data(with_table_one):
    assert "Raw" not in with_table_one.to_html()
    assert with_table_one.to_polars("raw").height == 4
    with pytest.raises(metafw.InputError, match="it has terms, one"):
        with_table_one.table("raw")


def test_columns_that_do_not_fit_a_terminal_go_underneath():
    sheet = Sheet(["", "a", "b", "c"], [["row", "1" * 8, "2" * 8, "3" * 8]])
    assert list(sheet.lines(24))[1::3] == ["row  11111111  22222222", "row  33333333"]


def test_names_stay_text_in_html():
    text = Sheet(["", *HOSTILE], [[*HOSTILE, "-->"]], HOSTILE[0], remarks=["--><img>"]).to_html()
    assert not re.search("<script|<img", text)
    assert HOSTILE[1] in html.unescape(text)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex on the PATH")
def test_latex_compiles_without_a_package(models, tmp_path):
    names = ["[a]", "*b", r"\&%$#_{}~^|<>`" + '"', "Größe é", "βλμΔ ≥ ≤ ± m² CO₂ 1\N{EN DASH}2"]
    odd = Sheet(["", "χ²\n[b]"], [[name, "-1.98e-05 (<1e-99, ∞)"] for name in names], " ".join(names), remarks=["a\n}"])
    assert r"$-$$1.98\times10^{-5}$" in odd.to_latex()
    body = odd.to_latex() + metafw.compare(models, ratios=True, p_values=True).to_latex()
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8")
    line = ["pdflatex", "-halt-on-error", "-draftmode", "paper"]
    done = subprocess.run(line, cwd=tmp_path, input=b"", capture_output=True, timeout=60)
    assert done.returncode == 0, done.stdout.decode(errors="replace")


def test_one_report_has_every_analysis_and_sets_those_of_one_response_side_by_side(models):
    results = {**models, "other": model("y ~ x")}
    results = {name: attrs.evolve(own, warnings=["For all.", f"For {name}."]) for name, own in results.items()}
    page = metafw.Results(results=results, name="A <study>", failures={"lost": "no <rows>"}).to_html()
    assert re.findall('href="#(.*?)"', page.partition("</nav>")[0]) == re.findall(
        '<h2 class="analysis" id="(.*?)"', page
    )
    assert re.findall('<h2 class="analysis".*?>(.*?)<', page) == [
        "crude",
        "adjusted",
        "The models of binary, side by side",
        "other",
    ]
    assert page.index("lost: no &lt;rows&gt;") < page.index("<nav")
    assert [page.count(f"For {name}.") for name in ("all", *results)] == [1] * 4
    assert page.count(cells(metafw.compare(models, ratios=True))["x"][1]) == 2
    ids = re.findall(' id="(.*?)"', page)
    assert len(ids) == len(set(ids))
