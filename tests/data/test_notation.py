import csv
import datetime
import io
import random

import pandas as pd
import pytest
from reading import read, written

import metafw
from metafw_plugins.sources.delimited import share as delimited

DAY = (datetime.date(2022, 2, 2) - datetime.date(1970, 1, 1)).days


def table(tmp_path, separator=",", **columns):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([columns, *zip(*columns.values(), strict=True)])
    return written(tmp_path, text.getvalue())


def column(tmp_path, cells, **options):
    return read(table(tmp_path, row=range(len(cells)), x=cells), "x", **options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([" $-   ", " $1,625.00 ", " $(1,055.50)", "($3.00)", "-$4", "$ -5"], [0, 1625, -1055.5, -3, -4, -5]),
        (["$1,234", "$12"], [1234, 12]),
        ([" -   € ", "1.234,50 €", "-2,00 €"], [0, 1234.5, -2]),
        (["R$ 1.234,56", "-R$ 2,00", "R$ -"], [1234.56, -2, 0]),
        (["CHF 1'234.50", "CHF -2.00"], [1234.5, -2]),
        (["1 234,50 zł", "3 zł"], [1234.5, 3]),
        (["₹1,23,456.00"], [123456]),
        (["USD1,234.50", "5.00 USD"], [1234.5, 5]),
        (["02FEB2022", "02feb2022", "2FEB22"], [DAY] * 3),
        (["02FEB2022:06:00:00", "02FEB22:12:00:00.000", "02feb2022 18:00:00"], [DAY + 0.25, DAY + 0.5, DAY + 0.75]),
        (["Wednesday, February 2, 2022", "Wed, 02 Feb 2022 06:00:00 GMT", "2-Feb-22"], [DAY, DAY + 0.25, DAY]),
        (["Wed Feb  2 06:00:00 2022", "Feb. 2nd, 2022", "20220202T060000"], [DAY + 0.25, DAY, DAY + 0.25]),
        (["2022-02-02 07:00:00 CET", "2022-02-02 01:00:00 EST", "2022-02-02 08:00:00 CEST"], [DAY + 0.25] * 3),
        (["2022年2月2日", "2. 2. 2022", "2/2/2022, 6:00:00 p.m."], [DAY, DAY, DAY + 0.75]),
        (["6:00:00", "54:00:00", "120:00:00", "-3:00:00"], [0.25, 2.25, 5, -0.125]),
        (["22:30.0", "45:00.0"], [1 / 64, 1 / 32]),
        (["1 day, 6:00:00", "6:00:00", "-1 day, 18:00:00"], [1.25, 0.25, -0.25]),
        (["1.5 hours", "45.0 mins", "-2.0 weeks"], [1 / 16, 1 / 32, -14]),
        (["2700s", "21600s (~6 hours)", "2700S", "45M 0S"], [1 / 32, 0.25, 1 / 32, 1 / 32]),
        (["P1DT6H0M0S", "PT45M", "21600s (~6 hours)", "1d 6H 0M 0S"], [1.25, 1 / 32, 0.25, 1.25]),
    ],
)
def test_exported_forms(tmp_path, cells, expected):
    found = column(tmp_path, cells)
    assert (found["x"], found.warnings) == (expected, [])


@pytest.mark.parametrize("days", [[0.25, 30.5, -0.125, 1 / 2**14], [0, 1, 2], list(range(2, 12))])
def test_durations_that_pandas_wrote(tmp_path, days):
    pd.DataFrame({"x": pd.to_timedelta(days, unit="D")}).to_csv(tmp_path / "data.csv")
    assert read(tmp_path, "x")["x"] == pytest.approx(days)


def test_long_durations_after_many_short_ones(tmp_path):
    assert column(tmp_path, ["06:00:00"] * 6000 + ["120:00:00"])["x"][-2:] == [0.25, 5]


@pytest.mark.parametrize(
    "cells", [["7 days", "14 days"], ["R1", "R2"], ["20s", "30s"], ["$", "$$"], ["2022Q1", "2022Q2"], ["P", "PT"]]
)
def test_labels_that_resemble_quantities_stay(tmp_path, cells):
    found = column(tmp_path, cells)
    assert (found["x"], found.warnings) == (cells, [])


@pytest.mark.parametrize("form", ["{} février 2022", "2022w{}", "{}-Feb", "{}.50 DR (est.)", "{}h 30m"])
def test_many_dates_or_amounts_in_an_unknown_form_are_warned_of(tmp_path, form):
    (warning,) = column(tmp_path, [form.format(k) for k in range(1, 29)]).warnings
    assert '"x" is treated as categories' in warning


def test_serial_dates_are_warned_of_under_the_name_of_a_date(tmp_path):
    path = table(tmp_path, visit_date=[44594, 44600], income=[44594, 44600], day=[1, 31])
    (warning,) = read(path, "visit_date", "income", "day").warnings
    assert '"visit_date"' in warning
    found = read(path, "visit_date", derive={"visit_date": "visit_date - 25569"})
    assert (found["visit_date"], found.warnings) == ([DAY, DAY + 6], [])


def test_serial_dates_under_another_name_are_told_by_their_narrow_band(tmp_path):
    steps = [k * 37 % 101 for k in range(40)]
    path = table(
        tmp_path,
        visit=[44594 + k for k in steps],
        income=[44594 + 100 * k for k in steps],
        number=range(44594, 44634),
    )
    (warning,) = read(path, "visit", "income", "number").warnings
    assert (warning.code, '"visit"' in warning) == ("serial-dates", True)


def test_two_currencies_are_warned_of(tmp_path):
    assert "Amounts in $, €" in column(tmp_path, ["$5", "€5"]).warnings[0]


@pytest.mark.parametrize(
    ("cell", "warned"), [("01/31/68", True), ("31JAN68", True), ("01/31/69", False), ("2068-01-31", False)]
)
def test_a_two_digit_year_in_the_future_is_warned_of(tmp_path, cell, warned):
    assert [f'"{cell}" in column "x"' in warning for warning in column(tmp_path, [cell]).warnings] == [True] * warned


@pytest.mark.parametrize("separator", ",;\t")
def test_each_column_has_its_own_conventions(tmp_path, separator):
    path = table(
        tmp_path,
        separator,
        a=["1,5", "1.000"],
        b=["1.5", "1,000"],
        c=["13/02/2022", "01/02/2022"],
        d=["02/13/2022", "02/01/2022"],
    )
    days = [DAY + 11, DAY - 1]
    assert read(path, "a", "b", "c", "d").columns == {"a": [1.5, 1000], "b": [1.5, 1000], "c": days, "d": days}


def test_doubtful_cells_follow_used_columns_only(tmp_path):
    path = table(tmp_path, ";", x=["1,250"], shown=["2,5"], day=["01/02/2022"], later=["13/02/2022"])
    found = read(path, "x", "shown", "day", "later")
    assert (found["x"], found["day"], found.warnings) == ([1.25], [DAY - 1], [])
    for name, option in [("x", "source.decimal"), ("day", "source.dates")]:
        with pytest.raises(metafw.InputError, match=option):
            read(path, name)


def test_lists_of_answers_are_not_taken_for_fractions_unremarked(tmp_path):
    path = table(tmp_path, "\t", ticked=["1,2", "2,4"] * 9, dose=["32.400"] * 18, score=["1.5"] * 18)
    found = read(path, "ticked", "dose", "score")
    assert (found["ticked"][0], found["dose"][0]) == ("1,2", 32.4)
    found = read(path, "ticked", "dose")
    assert found["dose"][0] == 32.4
    assert "If they are lists" in found.warnings[0]


def test_a_column_does_not_change_its_mark_midway(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_BYTES", 100)
    monkeypatch.setattr(delimited, "_HEAD_BYTES", 200)
    with pytest.raises(metafw.InputError, match=r'holds numbers, but has "1\.234,5"'):
        column(tmp_path, ["7"] * 100 + ["1.234"] * 100 + ["7"] * 100 + ["1.234,5"])


UNUSED = [
    *(["1,2", "2,4", "1,2,3"], ["1,5", "2,25"], ["1.5", "0.25"], ["1.234,5"], ["1,234.5"], ["1,234"], ["1.234"]),
    *(["13/01/2022"], ["01/13/2022"], ["1.2.2022"], ["01/31/52"], ["", "", "NA"], [""], ["Total"], ["all"]),
    *(
        ["a;b;c;d", "e;f"],
        ["a|b|c|d|e"],
        ["a\tb"],
        ['5" pipe', "two\nlines"],
        ["C:\\", '\\"'],
        ["Zürich", "да"],
        ["# x"],
    ),
]


@pytest.mark.parametrize("seed", range(3 * len(UNUSED)))
def test_an_unused_column_never_changes_what_is_read(tmp_path, seed):
    """That includes the warnings, and a refusal."""
    draw = random.Random(seed)
    rows, separator = draw.choice([3, 12, 40]), draw.choice(",;\t|")
    forms = [["1.250", "32.400"], ["1,250", "32,400"], ["1,5", "2.000"], ["0.5", "7"], ["01/02/2022", "03/04/2022"]]
    used = {
        name: draw.choices(cells, k=rows) for name, cells in [("x", draw.choice(forms)), ("g", "ab"), ("y", "0123")]
    }
    columns = list(used.items())
    columns.insert(draw.randrange(4), ("unused", draw.choices(UNUSED[seed % len(UNUSED)], k=rows)))

    def outcome(columns):
        try:
            return read(table(tmp_path, separator, **columns), *used)
        except metafw.InputError as error:
            return str(error)

    assert outcome(dict(columns)) == outcome(used)
