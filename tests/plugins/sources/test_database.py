import json
import sqlite3
from urllib.parse import quote

import pytest
from helpers import REGRESSIONS, assert_same_answer, command, fit, study
from servers import postgres_folder, postgres_server
from troubled import require_engine

import metafw

PASSWORD = "hunter2@home/x"


def executed(url, *statements):
    from adbc_driver_postgresql import dbapi

    with dbapi.connect(with_password(url), autocommit=True) as connection, connection.cursor() as cursor:
        for statement in statements:
            statement(cursor) if callable(statement) else cursor.execute(statement)


def with_password(url, password=PASSWORD):
    return url.replace("ann@", f"ann:{quote(password, safe='')}@")


@pytest.fixture(scope="module")
def server():
    require_engine(postgres_folder(), "PostgreSQL")
    with postgres_server(PASSWORD) as url:
        executed(url, lambda cursor: cursor.adbc_ingest("visits", study().to_arrow()))
        yield url


@pytest.fixture
def postgres(server, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    return server


@pytest.fixture
def sqlite(tmp_path):
    with sqlite3.connect(tmp_path / "trial.db") as connection:
        study().to_pandas().to_sql("visits", connection, index=False)
    return f"sqlite:///{tmp_path / 'trial.db'}"


@pytest.fixture(params=["postgres", "sqlite"])
def url(request):
    return request.getfixturevalue(request.param)


def fit_sql(url, mapper=REGRESSIONS["glm"], **source):
    return fit(None, mapper, partitioner=4, source={"kind": "sql", "url": url, **source})


def mean(url, query, column):
    return fit_sql(url, {"kind": "glm", "formula": f"{column} ~ 1"}, query=query).estimate[0]


def test_a_table_and_a_query_give_the_answer_of_their_rows(url):
    expected = fit(study(), REGRESSIONS["glm"])
    assert_same_answer(fit_sql(url, table="visits"), expected.estimate, expected.std_error)
    expected = fit(study().filter(site="east"), REGRESSIONS["glm"])
    found = fit_sql(url, query="SELECT * FROM visits WHERE site = 'east' -- one site\n;")
    assert_same_answer(found, expected.estimate, expected.std_error)


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM visits RETURNING *",
        "WITH gone AS (DELETE FROM visits RETURNING *) SELECT * FROM gone",
        "SELECT * FROM visits; DELETE FROM visits",
        "SELECT * FROM visits) AS a; COMMIT; DELETE FROM visits; SELECT * FROM (SELECT 1",
    ],
)
def test_a_query_cannot_write(url, query):
    with pytest.raises(metafw.InputError, match="must be one SELECT statement"):
        fit_sql(url, query=query)
    assert fit_sql(url, table="visits").rows.read == 1200


def test_a_missing_table_is_named(url):
    with pytest.raises(metafw.InputError, match="visit"):
        fit_sql(url, table="visit")


def test_a_function_cannot_write(postgres):
    executed(postgres, "CREATE SEQUENCE counter")
    with pytest.raises(metafw.RunError, match="read-only"):
        mean(postgres, "SELECT nextval('counter') AS n FROM visits", "n")


def test_unused_columns_are_not_fetched(postgres):
    assert mean(postgres, "SELECT w, 1 / (w - w) AS broken FROM visits", "w") == pytest.approx(study()["w"].mean())


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("(k + 0.125)::numeric(8, 3)", 10.625),
        ("(k + 1000)::numeric::money", 1010.5),
        ("k::smallint", 10.5),
        ("k > 15", 0.25),
        ("DATE '1970-01-01' + k", 10.5),
        ("TIMESTAMPTZ '1970-01-01 14:00+02' + k * INTERVAL '1 day'", 11),
        ("k * INTERVAL '12 hours'", 5.25),
        ("NULLIF(k, 20)", 10),
        ("CASE WHEN k > 10 THEN TIME '24:00' ELSE TIME '12:00' END", 0.75),
        ("(k + 3e9)::bigint::oid", 3e9 + 10.5),
        ("CASE WHEN k = 20 THEN 'NaN' ELSE k::numeric END", 10),
    ],
)
def test_postgres_types(postgres, cell, expected):
    assert mean(postgres, f"SELECT {cell} AS v FROM generate_series(1, 20) AS k", "v") == pytest.approx(expected)


def test_enums_and_uuids_are_labels(postgres):
    executed(postgres, "CREATE TYPE arm AS ENUM ('a', 'b', 'c')")
    query = 'SELECT y, "group"::arm AS arm, md5(site)::uuid AS place FROM visits'
    found = fit_sql(postgres, {"kind": "glm", "formula": "y ~ arm + place"}, query=query)
    assert found.estimate[1:3] == pytest.approx(
        fit(study(), {"kind": "glm", "formula": "y ~ group + site"}).estimate[1:3]
    )


def test_an_enum_keeps_its_order(postgres):
    executed(
        postgres,
        "CREATE TYPE grade AS ENUM ('none', 'severe')",
        "ALTER TYPE grade ADD VALUE 'mild' BEFORE 'severe'",
        "CREATE DOMAIN graded AS grade",
    )
    cases = "CASE WHEN y < 0 THEN 'none' WHEN y < 1.5 THEN 'mild' ELSE 'severe' END"
    query, mapper = f"SELECT x, ({cases})::graded AS pain FROM visits", {"kind": "ordinal", "formula": "pain ~ x"}
    declared = {**mapper, "levels": {"pain": ["none", "mild", "severe"]}}
    expected = fit(study(), declared, source={"derive": {"pain": cases}})
    assert_same_answer(fit_sql(postgres, mapper, query=query), expected.estimate, expected.std_error)
    found = fit_sql(postgres, {"kind": "glm", "formula": "x ~ 1"}, query=query, where="pain >= 'mild'")
    assert found.rows.used == (study()["y"] >= 0).sum()


@pytest.mark.parametrize("kind", ["date", "timestamp", "timestamptz"])
def test_an_infinite_date_is_refused_unless_it_marks_a_missing_one(postgres, kind):
    executed(postgres, f"CREATE DOMAIN open_{kind} AS {kind}", f"CREATE DOMAIN wide_{kind} AS open_{kind}")
    mapper = {"kind": "glm", "formula": "v ~ 1"}
    for far in ("250000-01-01", "infinity", "-infinity"):
        cell = f"CASE WHEN k = 21 THEN '{far}' ELSE DATE '1970-01-01' + k END::wide_{kind}"
        query = f"SELECT {cell} AS v FROM generate_series(1, 21) AS k"
        with pytest.raises(metafw.InputError, match=r'21: column "v" has an infinite date.*source\.missing'):
            fit_sql(postgres, mapper, query=query)
    found = fit_sql(postgres, mapper, query=query, missing=["-infinity"])
    assert (found.rows.used, found.estimate[0]) == (20, pytest.approx(10.5, abs=0.6))


def test_a_database_in_another_encoding(postgres):
    executed(postgres, "CREATE DATABASE old ENCODING 'LATIN1' TEMPLATE template0")
    url = postgres.removesuffix("postgres") + "old"
    cells = "k AS höhe, (ARRAY['Zürich', 'Bern'])[k % 2 + 1] AS city FROM generate_series(1, 20) AS k"
    executed(url, "SET client_encoding = 'UTF8'", f"CREATE TABLE städte AS SELECT {cells}")
    mapper = {"kind": "glm", "formula": "höhe ~ 1"}
    assert fit_sql(url, mapper, table="städte", where="city <> 'Zürich'").estimate[0] == pytest.approx(10)
    assert mean(url, "SELECT * FROM städte WHERE city <> 'Zürich'", "höhe") == pytest.approx(10)


def test_no_type_blocks_a_table(postgres):
    odd = ["'ann=r/ann'::aclitem", "ROW(1, 2)", "ARRAY[INTERVAL '1 day']", "'infinity'::date", "'{}'::json", "NULL"]
    query = (
        f"SELECT w, w AS twice, w AS twice, {', '.join(f'{cell} AS c{k}' for k, cell in enumerate(odd))} FROM visits"
    )
    assert mean(postgres, query, "w") == pytest.approx(study()["w"].mean())
    where = "c0 = 'ann=r/ann' AND c1 = '(1,2)'"
    assert fit_sql(postgres, {"kind": "glm", "formula": "w ~ 1"}, query=query, where=where).rows.used == 1200


def test_single_precision_meets_its_own_bound(postgres):
    query = "SELECT k, (k / 10.0)::real AS level FROM generate_series(1, 9) AS k"
    assert fit_sql(postgres, {"kind": "glm", "formula": "k ~ 1"}, query=query, where="level <= 0.3").rows.used == 3


def test_a_lost_connection_is_no_shorter_table(postgres):
    cell = "CASE WHEN k = 90000 THEN pg_terminate_backend(pg_backend_pid())::int ELSE k END"
    with pytest.raises(metafw.RunError, match="broke off"):
        mean(postgres, f"SELECT {cell} AS v FROM generate_series(1, 100000) AS k", "v")


@pytest.mark.parametrize("password", [PASSWORD, "hunter2-wrong"])
def test_a_password_is_kept_out_of_all_output(server, tmp_path, password):
    source = {"kind": "sql", "url": with_password(server, password), "table": "visits"}
    (tmp_path / "spec.yaml").write_text(json.dumps({"source": source, "mapper": REGRESSIONS["glm"]}))
    done = command("run", tmp_path / "spec.yaml", "--out", tmp_path / "out", "--debug")
    assert done.returncode == (0 if password == PASSWORD else 2)
    stored = b"".join(path.read_bytes() for path in tmp_path.glob("out/*") if path.is_file())
    assert "hunter2" not in done.stdout + done.stderr + stored.decode(errors="replace")


def test_sqlite_columns_may_change_type_late(tmp_path):
    with sqlite3.connect(tmp_path / "loose.db") as connection:
        connection.execute("CREATE TABLE loose (v)")
        connection.executemany("INSERT INTO loose VALUES (?)", [(1,)] * 9000 + [(2.5,)] * 500 + [("4",)] * 500)
    assert mean(f"sqlite:///{tmp_path / 'loose.db'}", "SELECT * FROM loose", "v") == pytest.approx(1.225)
