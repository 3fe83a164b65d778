import pytest
from reading import read, written

import metafw

TABLE = """row,x,ok,day,city,zip,id,clock
1,-3,true,2020-01-01,Zürich,02134,9007199254740993,08:30
2,1,false,2020-01-02,Bern,10001,9007199254740992,13:00
3,2.5,TRUE,2020-03-01,Basel,02139,7,23:59
4,,,,,,,
"""


@pytest.fixture
def table(tmp_path):
    return written(tmp_path, TABLE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x / 3.0", [-1, 1 / 3, 2.5 / 3, None]),
        ("1.0 / 3.0 + 0 * row", [1 / 3] * 4),
        ("row * 0.1234567890123456", [row * 0.1234567890123456 for row in (1, 2, 3, 4)]),
        ("row * 1e-3 + 2E+1", [row * 1e-3 + 20 for row in (1, 2, 3, 4)]),
        ("1 / 2", [0.5] * 4),
        ("x % 2", [-1, 1, 0.5, None]),
        ("CAST(row AS INT) / 2", [0.5, 1, 1.5, 2]),
        ("x IN (1, 2.5)", [0, 1, 1, None]),
        ("COALESCE(x, -1)", [-3, 1, 2.5, -1]),
        ("LN(x - 0) < 9", [None, 1, 1, None]),
        ("(x - 1) / (row - 2) > 1", [1, None, 1, None]),
        ("CASE WHEN SQRT(x) / ABS(row) > 0 THEN 1 ELSE 0 END", [0, 1, 1, 0]),
        ('1 / "row" / -row', [-1, -1 / 4, -1 / 9, -1 / 16]),
        ("ROUND(x / 3, 2)", [-1, 0.33, 0.83, None]),
        ("CASE WHEN x > 0 THEN 'up' ELSE 'down' END", ["down", "up", "up", "down"]),
        ("CASE WHEN x > 0 THEN 100 ELSE 0 END * 100000000", [0, 1e10, 1e10, 0]),
        ("ok + ok - 1", [1, -1, 1, None]),
        ("day - DATE '2020-01-01'", [0, 1, 60, None]),
        ("MONTH(day)", [1, 1, 3, None]),
        ("LEFT(zip, 2) || '-' || row", ["02-1", "10-2", "02-3", None]),
        ("SUBSTR(city, LENGTH(city) - 1)", ["ch", "rn", "el", None]),
        ("CAST(x AS VARCHAR)", ["-3", "1", "2.5", None]),
        ("id - 9007199254740990", [3, 2, 7 - 9007199254740990, None]),
        ("id % 10", [3, 2, 7, None]),
        ("x -- as it is", [-3, 1, 2.5, None]),
    ],
)
def test_derived_values(table, text, expected):
    close = [pytest.approx(value, rel=1e-15) if isinstance(value, float) else value for value in expected]
    assert read(table, "row", "new", derive={"new": text})["new"] == close


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("x > 0", [2, 3]),
        ("NOT x > 0", [1]),
        ("x IS NULL", [4]),
        ("ok", [1, 3]),
        ("(x > 0) & (row < 3)", [2]),
        ("CITY LIKE 'B%'", [2, 3]),
        ("city = 'Zu\u0308rich'", [1]),
        ("city NOT IN ('Bern', 'max(1.5) & co')", [1, 3]),
        ("zip = '02134'", [1]),
        ("zip = 2134", [1]),
        ("zip LIKE '02%'", [1, 3]),
        ("\"zip\" IN ('02139', '2134')", [3]),
        ("id = 9007199254740993", [1]),
        ("id = '9007199254740992'", [2]),
        ("id IN (9007199254740992, 7)", [2, 3]),
        ("day >= '2020-01-02'", [2, 3]),
        ("day = '2020-01-02'", [2]),
        ("day IN ('2020-01-01', '2020-03-01')", [1, 3]),
        ("day BETWEEN '2020-01-01 12:00' AND DATE '2020-02-01'", [2]),
        ("day + INTERVAL '1 day' > '2020-01-02'", [2, 3]),
        ("STRFTIME(day, '%Y-%m-%d') = '2020-01-02'", [2]),
        ("clock < '13:00'", [1]),
    ],
)
def test_where(table, condition, rows):
    found = read(table, "row", where=condition)
    assert (found["row"], found.dropped) == (rows, {"where": 4 - len(rows)})


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("x > AVG(x)", "one row at a time"),
        ("LAG(x) OVER (ORDER BY row) > 0", "one row at a time|not an SQL"),
        ("x IN (SELECT 1)", "one row at a time|not an SQL"),
        ("row > x y", "not an SQL expression"),
        ("row > 1 & ok", "write AND and OR"),
        ("day > 2020-01-02", "is a date, not a number"),
        ("2020 < day", "is a date, not a number"),
        ("x ^ 2 > 1", "POWER"),
        ("log(x) > 1", "LN"),
        ("x + 1", "must be a condition"),
        ("city > 1", 'city is text, such as "Zürich"'),
        ("citty = 'Bern'", 'did you mean "city"'),
        ("x > 99", "none of the 4 rows .* 4 fail where"),
        ("x" + " + x" * 6000, "20,000 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_refused_conditions(table, condition, message):
    with pytest.raises(metafw.InputError, match=message):
        read(table, "row", where=condition)


def test_a_derived_column_shadows_its_source_for_what_follows(table):
    found = read(table, "x", "z", derive={"X": "x * 2", "z": "x + 1"}, where="x > 2")
    assert found.columns == {"x": [5], "z": [6]}


def test_codes_that_are_mostly_numerals_can_be_compared_as_text(tmp_path):
    path = written(tmp_path, "row,code\n" + "1,250\n" * 99 + "2,V45\n")
    assert read(path, "row", where="code LIKE 'V%'")["row"] == [2]
