import datetime
import pickle
import subprocess
import sys

import polars as pl
import pytest
from reading import read, written

import metafw
from metafw.data.expressions import Expression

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
        ("FLOOR(row * 49 / 49) + FLOOR(row * 49 / (49.0))", [2, 4, 6, 8]),
        ("row * 49 % 49 + MOD(row * 49, 49) + row * 49 // 49 - DIV(row * 49, 49)", [0] * 4),
        ("CASE -row WHEN -1 THEN 1 ELSE 0 END", [1, 0, 0, 0]),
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
        ("x /* it's */ + .5 + 10L", [7.5, 11.5, 13, None]),
        ("(ok + ok) - (ok + ok + ok)", [-1, 0, -1, None]),
        ("x > 0 IS NOT TRUE", [1, 0, 0, 1]),
        ("CAST(row * 1000 AS INT8) + 1", [1001, 2001, 3001, 4001]),
        ("DAY(DATE '2020-03-01' - 1) + (CURRENT_DATE - 1 < CURRENT_DATE)", [30] * 4),
        ("TRIM(LEADING 'B' FROM city) || E'!' || 'a''s'", ["Zürich!a's", "ern!a's", "asel!a's", None]),
        ("STRING_TO_ARRAY(city, 'e')[1]", ["Zürich", "B", "Bas", None]),
        ("row / POWER(10, 12)", [1e-12, 2e-12, 3e-12, 4e-12]),
        ("POWER(1000, LENGTH(city) + 1) / 1e15", [1e6, 1, 1e3, None]),
        ("LEFT(city, 1) || 100000 * 100000", ["Z10000000000", "B10000000000", "B10000000000", None]),
        ("id % POWER(10, 3)", [993, 992, 7, None]),
        ("id * id * id", [2.0**159, 2.0**159, 343, None]),
        ("LOG(3, 3 * POWER(3, row)) + LOG(POWER(3, row), 3)", [3.0, 5.0, 7.0, 9.0]),
        ("FLOOR(LOG10(POWER(1000, row))) + FLOOR(LOG(10, POWER(1000, row)))", [6, 12, 18, 24]),
        ("CAST(row AS DECIMAL(5, 2)) / 3", [1 / 3, 2 / 3, 1, 4 / 3]),
        ("CAST(row / 10 AS REAL) + 0 <= 0.3", [1, 1, 1, 0]),
        ("HOUR(CAST(day AS DATE) + INTERVAL '36 hours')", [12, 12, 12, None]),
        ("COALESCE(day - DATE '2020-01-01', 30)", [0, 1, 60, 30]),
        ("CASE WHEN ok THEN day - DATE '2020-01-01' ELSE 30 END", [0, 30, 60, 30]),
        ("CASE day - DATE '2020-01-01' WHEN 60 THEN 1 ELSE 0 END", [0, 0, 1, 0]),
        ("CAST(day - DATE '2020-01-01' AS INT) + FLOOR((day - DATE '2020-01-01') / 7)", [0, 1, 68, None]),
        ("(day - DATE '2020-01-01') / INTERVAL '12 hours'", [0, 2, 120, None]),
        ("TRY_CAST(SPLIT_PART('dose: ' || row, ':', 2) AS DOUBLE)", [1, 2, 3, 4]),
        ("row + INTERVAL 12 HOUR", [1.5, 2.5, 3.5, 4.5]),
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
        ("clock::time < '13:00'", [1]),
        ("(day - DATE '2020-01-01') > 7", [3]),
        ("(row = 1) | (row = 2) & (x > 0)", [1, 2]),
        ("city ~* '^b' AND NOT city ^@ 'Be'", [3]),
        ("x > 0 = TRUE", [2, 3]),
        ("(x > 0) = (row > 2)", [1, 3]),
        ("x <=> NULL", [4]),
        ("x = ANY([1.0, 2.5])", [2, 3]),
        ("city = 'Bern' OR city = N'x) IN (SELECT 1'", [2]),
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
        ("LOG(row, x) > 1", "differ on LOG's base"),
        ("LOG(2, 8) > x", "differ on LOG's base"),
        ("1 <= row < 3", "join them with AND"),
        ("row = x = 1", "join them with AND"),
        ("0 < x BETWEEN 1 AND 2", "join them with AND"),
        ("COALESCE(day, 0) > 1", "is a date, not a number"),
        ("x > INTERVAL '1 month'", "cannot be computed|not an SQL"),
        ("x IN (UNNEST([1, 2]))", "one row at a time"),
        ("- " * 4000 + "x", "levels deep"),
        ("CASE WHEN " * 1000 + "ok", "levels deep"),
        ("x + 1", "must be a condition"),
        ("city > 1", 'city is text, such as "Zürich"'),
        ("citty = 'Bern'", 'did you mean "city"'),
        ("x > 99", "none of the 4 rows .* 4 fail where"),
        ("x" + " + x" * 6000, "20,000 characters"),
        ("(" * 5000 + "ok" + ")" * 5000, "levels deep"),
        ("NOT " * 4000 + "ok", "levels deep"),
        ("ok" + "::bool" * 3000, "levels deep"),
        ("row IN (" + "x, " * 2000 + "x)", "join several lists with OR"),
        ("(day) > x", "is a date, not a number"),
        ("COUNT(*) > 1", "one row at a time"),
        ("COLUMNS('.*') > 1", "name each column"),
        ("city + x > 1", "column 'city'"),
        ("city = 'Bern", "a quote or a comment is not closed"),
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


def test_single_precision_is_compared_as_it_was_written(tmp_path):
    levels = pl.Series([0.3, 0.7, 1e11, 123456792, None], dtype=pl.Float32)
    pl.DataFrame({"row": range(5), "level": levels}).write_parquet(path := tmp_path / "single.parquet")
    conditions = {"level <= 0.3": [0], "level IN (0.7, 1e11)": [1, 2], "FLOOR(level * 10) = 7": [1]}
    for condition, rows in {**conditions, "level = 123456792": [3]}.items():
        assert read(path, "row", where=condition)["row"] == rows


def test_a_duration_meets_an_interval_in_days():
    frame = pl.DataFrame({"row": range(3), "t": [datetime.timedelta(hours=hours) for hours in (5, 8, 30)]})
    assert read(frame, "row", where="t >= INTERVAL '8 hours'")["row"] == [1, 2]
    assert read(frame, "hours", derive={"hours": "t / INTERVAL '1 hour'"})["hours"] == pytest.approx([5, 8, 30])


def test_ordered_levels_are_compared_in_their_order():
    order = ["none", "mild", "severe", "fatal"]
    frame = pl.DataFrame({"row": range(4), "grade": pl.Series(order, dtype=pl.Enum(order))})
    assert read(frame, "row", where="grade > 'mild'")["row"] == [2, 3]
    assert read(frame, "row", where="grade BETWEEN 'none' AND 'severe' AND grade NOT LIKE 'm%'")["row"] == [0, 2]
    with pytest.raises(metafw.InputError, match="cannot be computed"):
        read(frame, "row", where="grade > 'moderate'")


ZEROS = "row,x,k\n1,6,0\n2,0,0\n3,-6,0\n4,6,4\n"


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("MOD(x, k)", 2),
        ("x % k", 2),
        ("x / +k", 1.5),
        ("x / /* visits */ - -k", 1.5),
        ("x // k", 1),
        ("DIV(x, k)", 1),
        ("CAST(x AS INT) % CAST(k AS INT)", 2),
        ("x / CASE WHEN row > 0 THEN k END", 1.5),
        ("x / (k > 0)", 6),
        ("x * POWER(k, -1)", 1.5),
        ("COT(k) * TAN(k)", 1),
        ("LOG(5, k + 1) / SIGN(k)", 1),
        ("LN(k) - LN(k)", 0),
        ("ACOS(5 - k)", 0),
        ("SIN(LN(k) - LN(4))", 0),
        ("MOD(x, 0)", None),
        ("x // 0", None),
        ("0 / 0", None),
    ],
)
def test_an_undefined_value_is_missing_wherever_it_goes(tmp_path, text, last):
    derive = {"value": text, "above": f"({text}) > -99", "filled": f"COALESCE({text}, -1)", "null": f"({text}) IS NULL"}
    found = read(written(tmp_path, ZEROS), "row", *derive, derive=derive)
    assert found["value"] == pytest.approx([None] * 3 + [last])
    assert found["above"] == [None] * 3 + [None if last is None else 1]
    assert found["filled"] == pytest.approx([-1] * 3 + [-1 if last is None else last])
    assert found["null"] == [1] * 3 + [last is None]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("LN(k) < 0", [1, 1, 1, 0]),
        ("1 / (1 + EXP(-1000 * x))", [1, 0.5, 0, 1]),
        ("CASE WHEN k = 0 THEN 0 ELSE x / k END", [0, 0, 0, 1.5]),
    ],
)
def test_an_infinite_limit_is_not_undefined(tmp_path, text, expected):
    assert read(written(tmp_path, ZEROS), "new", derive={"new": text})["new"] == expected


@pytest.mark.parametrize(
    "text",
    [
        "x IN (SELECT secret FROM read_csv('{}'))",
        "x IN (/* ' */ SELECT secret FROM read_csv('{}') /* ' */)",
        "x IN (-- '\nSELECT secret FROM read_csv('{}'))",
        "x IN (FROM read_csv('{}'))",
        "x IN (WITH t AS (FROM read_csv('{}')) TABLE t)",
        "EXISTS(select(secret)from read_csv('{}'))",
        "x > 0; SELECT * FROM read_csv('{}')",
    ],
)
def test_a_subquery_never_reaches_polars(table, tmp_path, monkeypatch, text):
    monkeypatch.setattr("polars.sql_expr", lambda sql: pytest.fail(f"polars was given {sql}"))
    with pytest.raises(metafw.InputError, match=r"subqueries|not an SQL expression"):
        read(table, "row", where=text.format(written(tmp_path, "secret\n1\n", "other.csv")))


@pytest.mark.parametrize("name", ["case", "from", "end", "group", "values", "interval", "any", "date", "cost$", "#n"])
def test_a_keyword_may_name_a_column(tmp_path, name):
    path = written(tmp_path, f"row,{name}\n1,5\n2,\n3,7\n")
    derive = {"new": f"CASE WHEN {name} IS NULL THEN 0 ELSE ABS({name} - 1) + {name} END"}
    assert read(path, "new", derive=derive, where=f"NOT {name} IN (7) OR row = 2")["new"] == [9, 0]


@pytest.mark.parametrize(
    "text",
    [
        "CASE WHEN dose <> 'none' THEN CAST(dose AS DOUBLE) / 2 ELSE 0 END",
        "CASE dose WHEN 'none' THEN 0 ELSE CASE WHEN row > 0 THEN dose::double / 2 END END",
        "IF(dose = 'none', 0, CAST(dose AS DOUBLE) / 2)",
    ],
)
def test_a_branch_is_computed_only_for_its_rows(tmp_path, text):
    assert read(written(tmp_path, "row,dose\n1,3\n2,none\n"), "new", derive={"new": text})["new"] == [1.5, 0]


def test_long_chains_are_computed():
    frame = pl.DataFrame({"x": [2.0, -1.0]})
    assert Expression.of("sum", "+".join("x" * 1_000)).evaluate(frame).to_list() == [2_000, -1_000]
    assert Expression.of("any", " OR ".join(f"x={k}" for k in range(1_900))).evaluate(frame).to_list() == [True, False]


def test_only_a_driver_with_sql_imports_sqlglot(table):
    script = (
        "import metafw, pickle, polars, sys\n"
        f"metafw.run({{'mapper': {{'kind': 'glm', 'formula': 'x ~ row'}}}}, {str(table)!r})\n"
        "values = pickle.loads(sys.stdin.buffer.read()).evaluate(polars.DataFrame({'x': [3.0]}))\n"
        "print(values[0], 'sqlglot' in sys.modules)"
    )
    sent = pickle.dumps(Expression.of("half", "x / 2"))
    assert subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True).stdout == b"1.5 False\n"


def test_rows_are_counted_when_no_column_of_the_source_is_used():
    spec = {"source": {"derive": {"y": "2"}}, "mapper": {"kind": "glm", "formula": "y ~ 1"}}
    result = metafw.run(spec, pl.DataFrame({"a": [1, 2, 3]}))
    assert (result.rows.used, result.estimate.tolist()) == (3, [2.0])
