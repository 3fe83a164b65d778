"""Random expressions give DuckDB's value, differ from it as docs/sql.md says, or are refused.

Both get the same text. Each documented difference is made on DuckDB's side, in `DIFFERENCES` and `for_duckdb`.
METAFW_SQL_DRAWS sets the number of expressions for each seed.
"""

import datetime
import os
import random
import re
from collections import Counter

import duckdb
import numpy as np
import polars as pl
import pytest

import metafw
from metafw.data.expressions import Expression

DRAWS = int(os.environ.get("METAFW_SQL_DRAWS", "250"))
VALUES = {
    "x": [0.0, 1.0, -1.0, 0.5, 2.5, -2.5, 0.3, 49.0, 1e12, -7.25],
    "k": [0.0, 1.0, 2.0, 3.0, -3.0, 18.0, 65.0, 70_000.0],
    "id": [7, -10, 2**53, 2**53 + 1],
    "ok": [True, False],
    "s": ["", "a", "A", "ab", " a b ", "Zürich", "a.b", "50%", "a_b", "it's", "a\nb", "a\\b", "12"],
    "t": ["a", "b", "ab", "B", "ü"],
    "d": [datetime.datetime(*at) for at in [(2020, 1, 1), (2020, 2, 29, 13, 30, 5), (1969, 12, 31, 23), (2021, 1, 3)]],
}
# A capital between braces stands for a number, a whole number, a boolean, a string or a date.
ATOMS = {
    "N": "x; x; k; k; 0; 1; 2; 3; 10; -1; 49; 0.3; 2.5; -.5; 1e3; 100000; 2147483647; 3000000000",
    "W": "0; 1; 2; 3; 12; -1; -2; LENGTH(t); LENGTH(s); 2147483647; CAST(k AS INT)",
    "B": "ok; ok; TRUE; FALSE; x > 0; id = 9007199254740993; id % 2 = 0; id - 1 >= 9007199254740992",
    "S": "s; s; t; t; 'a'; ''; 'b'; 'it''s'; 'ü'; '.'",
    "D": "d; d; d; TIMESTAMP '2020-02-29 12:00:00'",
}
CHOICES = """CASE WHEN {B} THEN @ ELSE @ END; CASE WHEN {B} THEN @ WHEN {B} THEN @ END;
    CASE {N} WHEN {N} THEN @ ELSE @ END; CASE {S} WHEN {S} THEN @ END; IF({B}, @, @); COALESCE(@, @); IFNULL(@, @);
    NULLIF(@, @); COALESCE(NULL, @); CASE WHEN {B} THEN NULL ELSE @ END; GREATEST(@, @); LEAST(@, @, @)"""
RELATIONS = """@ = @; @ <> @; @ < @; @ <= @; @ > @; @ >= @; @ IS NULL; @ IS NOT NULL; @ IS DISTINCT FROM @;
    @ IS NOT DISTINCT FROM @; @ BETWEEN @ AND @; @ NOT BETWEEN @ AND @; @ IN (@, @); @ NOT IN (@, @);
    @ IN (@, NULL); @ NOT IN (@, NULL); @ = NULL"""
FORMS = {
    "N": """{N} + {N}; {N} - {N}; {N} * {N}; {N} / {N}; x % {W}; k % x; - {N}; + {N}; {W}; {W}; {W} / {W};
        POWER({N}, {W}); POWER({W}, {W}); POW({N}, {N}); ABS({N}); SIGN({N}); FLOOR({N}); CEIL({N}); TRUNC({N});
        ROUND({N}); ROUND({N}, 1); SQRT({N}); CBRT({N}); EXP({N}); LN({N}); LOG10({N}); LOG2({N}); LOG(10, x);
        LOG(2, k + {W}); MOD(x, k); ATAN({N}); ATAN2({N}, k + 0.5); ACOS({N}); DEGREES({N}); PI();
        CAST({N} AS DOUBLE); CAST({B} AS DOUBLE); TRY_CAST({S} AS DOUBLE); ({N})::DOUBLE""",
    "W": """{W} + {W}; {W} - {W}; {W} * {W}; {W} % {W}; - {W}; ABS({W}); LENGTH({S}); OCTET_LENGTH({S});
        STRPOS({S}, {S}); POSITION(({S}) IN ({S})); CAST({B} AS INT); CAST((+({N})) AS BIGINT); YEAR({D});
        MONTH({D}); DAY({D}); HOUR({D}); QUARTER({D}); WEEK({D}); DAYOFWEEK({D}); DAYOFYEAR({D});
        EXTRACT(MINUTE FROM {D}); EXTRACT(ISODOW FROM {D}); DATE_PART('dow', {D}); DATE_DIFF('day', {D}, {D});
        DATE_DIFF('month', {D}, {D})""",
    "B": """{B} AND {B}; {B} OR {B}; {B} AND {B}; {B} OR {B}; NOT {B}; NOT {B}; {B} IS TRUE; {B} IS NOT TRUE;
        {B} IS FALSE; {B} IS NOT FALSE; {B} = {B}; {B} IS NULL; {N} <= {N} < {N}; {S} LIKE 'a%'; {S} NOT LIKE '%b';
        {S} LIKE '_'; {S} LIKE 'a_b'; {S} LIKE '%.%'; {S} ILIKE '%Ü%'; {S} LIKE {S}; STARTS_WITH({S}, {S});
        ENDS_WITH({S}, {S}); {D} >= '2020-01-01'; {D} = '2020-01-01'; {D} < DATE '2020-02-29';
        {D} BETWEEN '2020-01-01' AND '2020-02-29'; {D} IN ('2020-01-01', '2021-01-03');
        {D} - {D} > INTERVAL '7 days'; CAST({N} AS BOOLEAN); NOT {W}; {W} AND {B}; {N} OR {B}; {N} IN (0, 2.5, -1);
        {W} IN (0.3, 1); {S} NOT IN ('a', '')""",
    "S": """{S} || {S}; {S} || {W}; CONCAT({S}, {S}); CONCAT_WS('-', {S}, {S}); UPPER({S}); LOWER({S}); TRIM({S});
        LTRIM({S}); RTRIM({S}); TRIM(LEADING 'a' FROM {S}); REVERSE({S}); LEFT({S}, {W}); RIGHT({S}, {W});
        SUBSTR({S}, {W}); SUBSTR({S}, {W}, {W}); SUBSTRING({S} FROM 2 FOR 1); REPLACE({S}, {S}, {S});
        LPAD({S}, 3, '0'); RPAD({S}, 1, '.'); REPEAT({S}, 2); SPLIT_PART({S}, ' ', 2); CAST({W} AS VARCHAR);
        STRFTIME({D}, '%Y-%m')""",
    "D": """{D} + INTERVAL '1 day'; {D} - INTERVAL '36 hours'; {D} + INTERVAL '1 month'; {D} - INTERVAL 1 YEAR;
        DATE '2020-03-01' - INTERVAL '90 minutes'; CAST({D} AS DATE)""",
}
DIFFERENCES = """
    -- An undefined value is missing, and LN(0) is minus infinity.
    CREATE MACRO defined(x) AS CASE WHEN NOT isnan(x) THEN x END;
    CREATE MACRO "/"(x, y) AS defined(system.main."/"(x, NULLIF(y, 0)));
    CREATE MACRO "%"(x, y) AS defined(system.main."%"(x, NULLIF(y, 0)));
    CREATE MACRO "*"(x, y) AS defined(system.main."*"(x, y));
    CREATE MACRO mod(x, y) AS x % y;
    CREATE MACRO pow(x, y) AS CASE WHEN x <> 0 OR y >= 0 OR isinf(y::DOUBLE) THEN defined(system.main.pow(x, y)) END;
    CREATE MACRO power(x, y) AS pow(x, y);
    CREATE MACRO sqrt(x) AS CASE WHEN x >= 0 THEN system.main.sqrt(x) END;
    CREATE MACRO acos(x) AS CASE WHEN abs(x) <= 1 THEN system.main.acos(x) END;
    CREATE MACRO ln(x) AS CASE WHEN x > 0 THEN system.main.ln(x) WHEN x = 0 THEN '-inf'::DOUBLE END;
    CREATE MACRO log10(x) AS CASE WHEN x > 0 THEN system.main.log10(x) ELSE ln(x) END;
    CREATE MACRO log2(x) AS CASE WHEN x > 0 THEN system.main.log2(x) ELSE ln(x) END;
    CREATE MACRO log(base, x) AS CASE WHEN x > 0 THEN system.main.log(base, x) ELSE ln(x) END;
    -- A half is rounded to the even digit.
    CREATE MACRO round(x, digits := 0) AS round_even(x::DOUBLE, digits);
    -- Any white space is trimmed.
    CREATE MACRO trim(s) AS system.main.trim(s, ' ' || chr(10));
    CREATE MACRO ltrim(s, cut := ' ' || chr(10)) AS system.main.ltrim(s, cut);
    CREATE MACRO rtrim(s) AS system.main.rtrim(s, ' ' || chr(10));
    -- Positions below 1 lie before the text.
    CREATE MACRO substr(s, start) AS system.main.substr(s, CASE WHEN start < 1 THEN 1 ELSE start END),
        (s, start, n) AS
        left(substr(s, start), CASE WHEN n IS NOT NULL THEN GREATEST(n + LEAST(start - 1, 0), 0) END);
"""


def listed(text):
    return [" ".join(one.split()) for one in text.split(";")]


def forms_of(kind):
    relations = [form.replace("@", f"{{{of}}}") for of in "NNWSD" for form in listed(RELATIONS)] if kind == "B" else []
    return [*listed(FORMS[kind]) * 2, *listed(CHOICES.replace("@", f"{{{kind}}}")), *relations]


def drawn(rng, kind, depth):
    """Parentheses are often left out, so that the two must also agree on what binds first."""
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(listed(ATOMS[kind]))

    def part(found):
        text = drawn(rng, found[1], depth - 1)
        return f"({text})" if " " in text and rng.random() < 0.7 else text

    return re.sub(r"\{(\w)\}", part, rng.choice(forms_of(kind)))


def for_duckdb(text):
    """A number with a point is a double, and a cast to a whole number drops the fraction."""
    text = re.sub(r"\d*\.\d+", r"\g<0>e0", text).replace("CAST((+(", "CAST(TRUNC((")
    # In quotes, it is the macro.
    return re.sub(r"\bTRIM\((?!LEADING)", '"trim"(', text)


def agree(ours, theirs):
    if ours.dtype.is_temporal() or theirs.dtype.is_temporal():
        return ours.cast(pl.Datetime("us")).eq_missing(theirs.cast(pl.Datetime("us"))).to_numpy()
    if pl.String in (ours.dtype, theirs.dtype):
        return np.array([a == b for a, b in zip(ours, theirs, strict=True)])
    return np.isclose(*(one.cast(pl.Float64).to_numpy() for one in (ours, theirs)), 1e-9, 1e-12, equal_nan=True)


def outcome(database, table, text):
    try:
        expression = Expression.of("drawn", text)
        ours = expression.evaluate(table.select(expression.program.columns or "x"))
    except (metafw.InputError, pl.exceptions.PolarsError):
        return "refused"
    try:
        theirs = database.sql(f"SELECT {for_duckdb(text)} FROM drawn").pl().to_series()
    except duckdb.Error:
        return "refused by DuckDB"
    if (same := agree(ours, theirs)).all():
        return "same"
    row = int(np.argmin(same))
    inputs = {name: table[name][row] for name in expression.program.columns}
    return f"{text} is {ours[row]!r}, not {theirs[row]!r}, at {inputs}"


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_random_expressions(seed):
    rng = random.Random(seed)
    table = pl.DataFrame(
        {name: rng.choices([*values, None], k=60) for name, values in VALUES.items()},
        schema_overrides={"id": pl.Int128},
    )
    with duckdb.connect(
        config={"threads": 1, "memory_limit": "500MB", "autoinstall_known_extensions": False}
    ) as database:
        database.register("given", table.cast({"id": pl.Int64}).to_arrow())
        database.execute(f"CREATE TABLE drawn AS FROM given; {DIFFERENCES}")
        counts = Counter(outcome(database, table, drawn(rng, rng.choice("NNWBBSD"), seed)) for _ in range(DRAWS))
    print({kind: counts[kind] for kind in ("same", "refused", "refused by DuckDB")})
    assert sorted(counts.keys() - {"same", "refused", "refused by DuckDB"}, key=len) == []
    assert counts["same"] > 0.7 * DRAWS
