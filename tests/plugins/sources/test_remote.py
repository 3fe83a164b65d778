import base64
import gzip
import io
import socket
import sys
import zipfile
from pathlib import Path

import fsspec
import polars as pl
import pytest
from reading import read, written
from servers import s3_server, web_server
from troubled import Trial, answer

import metafw
from metafw_plugins.sources.file import File

# As text it is larger than the first block that is read.
ROWS = pl.DataFrame({"x": [k * 1.000001 for k in range(2_000)], "filler": "abc" * 50})


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("a.csv", ROWS[:100].write_csv())
        archive.writestr("b.csv", ROWS[100:].write_csv())


CSV = saved(ROWS.write_csv)
FORMATS = {"a.csv": CSV, "a.csv.gz": gzip.compress(CSV), "a.parquet": saved(ROWS.write_parquet), "a.zip": saved(zipped)}


def version(url):
    return File(path=[url]).open(Path()).version


@pytest.fixture
def web():
    with web_server() as server:
        yield server


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("habits", ["length ranges tags", "length", "chunks", "", "length gzip ranges"])
def test_any_format_from_any_server(web, name, habits):
    web.files, web.habits = {**FORMATS, "latest": f"/{name}"}, habits.split()
    assert read(f"{web.url}/latest?raw=1", "x")["x"] == ROWS["x"].to_list()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (404, "answered 404 Not Found; check the URL"),
        (403, "answered 403 Forbidden; check the credentials"),
        (503, "answered 503 Service Unavailable; try again later"),
        ("/a.csv", "keeps redirecting"),
        (b"\n<!DOCTYPE html>\n<p>Sign in</p>", "a web page, not a data file"),
        (b"", "no header and no rows"),
    ],
)
def test_a_failure_is_named_without_credentials(web, content, cause):
    web.files["a.csv"] = content
    with pytest.raises(metafw.InputError, match=rf"a\.csv.*{cause}") as error:
        read(web.url.replace("//", "//ann:hunter2@") + "/a.csv?key=hunter2", "x")
    assert "hunter2" not in str(error.value)


def test_an_absent_server_is_named():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(metafw.InputError, match="cannot connect"):
            read(f"http://127.0.0.1:{deaf.getsockname()[1]}/a.csv", "x")


@pytest.mark.parametrize("habit", ["length", "chunks"])
def test_a_broken_download_is_not_a_shorter_table(web, habit):
    web.files, web.habits = FORMATS, [habit, "tags", "breaks"]
    with pytest.raises(metafw.InputError, match=r"a\.csv: the connection broke"):
        read(f"{web.url}/a.csv", "x")


def test_credentials_and_configured_headers_reach_the_server(web, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "http", {"headers": {"X-Key": "k"}})
    web.files["a.csv"] = b"x\n1\n"
    assert read(web.url.replace("//", "//ann:pw@") + "/a.csv", "x")["x"] == [1]
    sent = {(request["X-Key"], request["Authorization"]) for request in web.requests}
    assert sent == {("k", "Basic " + base64.b64encode(b"ann:pw").decode())}


@pytest.mark.parametrize("habits", ["length tags", "length dates", "chunks"])
def test_the_version_follows_the_content(web, habits):
    web.files["a.csv"], web.habits = b"x\n1\n", habits.split()
    first, again = version(f"{web.url}/a.csv"), version(f"{web.url}/a.csv")
    web.files["a.csv"] = b"x\n2\n"
    assert first == again != version(f"{web.url}/a.csv")


def test_a_large_file_has_a_version_only_with_a_tag_or_a_date(web, monkeypatch):
    monkeypatch.setattr("metafw_plugins.sources.storage.web._MOST_HASHED", 1000)
    web.files, web.habits = FORMATS, ["chunks"]
    assert version(f"{web.url}/a.csv") is None
    web.habits = ["chunks", "dates"]
    assert version(f"{web.url}/a.csv") is not None


@pytest.mark.parametrize(("part", "note"), [(0, "Resumed"), (1, "Started afresh, because the data changed")])
def test_resuming_sees_a_changed_file(web, tmp_path, part, note):
    trial, url = Trial(tmp_path), f"{web.url}/a.csv"
    web.files["a.csv"], order = (trial.data / "part-0.csv").read_bytes(), trial.order("raise")
    with pytest.raises(metafw.RunError):
        trial.run(data=url, out=trial.out)
    order.unlink()
    web.files["a.csv"] = (path := trial.data / f"part-{part}.csv").read_bytes()
    result = trial.run(data=url, out=trial.out, resume=True)
    assert any(one.startswith(note) for one in result.notes)
    assert answer(result) == answer(trial.run(data=path))


def test_the_missing_extra_is_named(web, monkeypatch):
    monkeypatch.delitem(sys.modules, "metafw_plugins.sources.storage.web", raising=False)
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    with pytest.raises(metafw.InputError, match=r'pip install "\.\[http\]"'):
        read(f"{web.url}/a.csv", "x")


@pytest.fixture(scope="module")
def store():
    with s3_server() as put:
        yield put


@pytest.mark.parametrize("name", FORMATS)
def test_any_format_from_s3(store, name):
    store(name, FORMATS[name])
    assert read(f"s3://trial/{name}", "x")["x"] == ROWS["x"].to_list()


@pytest.mark.parametrize(("folder", "pattern"), [("a", ""), ("b", "/"), ("c", "/*/*.csv")])
def test_an_s3_folder_is_listed_afresh_for_each_run(store, folder, pattern):
    url = f"s3://trial/{folder}{pattern}"
    store(f"{folder}/_SUCCESS", b"")
    store(f"{folder}/year=2020/0.csv", b"x\n1\n")
    first, again = version(url), version(url)
    store(f"{folder}/year=2020/0.csv", b"x\n2\n")
    assert first == again != version(url)
    store(f"{folder}/year=2021/0.csv", b"x\n3\n")
    assert read(url, "x", "year").columns == {"x": [2, 3], "year": [2020, 2021]}


@pytest.mark.parametrize("url", ["s3://trial/absent.csv", "s3://no-bucket/a.csv"])
def test_an_absent_object_is_named(store, url):
    with pytest.raises(metafw.InputError, match=f"{url}: it does not exist"):
        read(url, "x")


@pytest.mark.parametrize("pattern", ["*", "*/*", "**", "year=*", "**/*.csv"])
def test_a_glob_takes_the_same_files_on_s3_as_on_disk(store, tmp_path, pattern):
    files = {"_SUCCESS": b"", ".0.crc": b"?", "year=1/_SUCCESS": b"", "year=1/.a.csv": b"x\n9\n"}
    files |= {"year=1/a.csv": b"x\n1\n", "year=2/a.csv": b"x\n2\n", "year=1_$folder$": b""}
    store("spark/year=2/", b"")
    for name, content in files.items():
        store(f"spark/{name}", content)
        written(tmp_path, content, name)
    for root in ("s3://trial/spark", tmp_path):
        found = read(f"{root}/{pattern}", "x", "year")
        assert (found.columns, found.warnings) == ({"x": [1, 2], "year": [1, 2]}, [])


def test_a_remote_file_that_changes_is_refused(store, web):
    web.files["moving.csv"], web.habits = b"x\n1\n", ["length", "tags"]
    store("moving.csv", b"x\n1\n")
    tables = [File(path=[f"{root}/moving.csv"]).open(Path()) for root in (web.url, "s3://trial")]
    web.files["moving.csv"] = b"x\n2\n"
    store("moving.csv", b"x\n2\n")
    for table in tables:
        with pytest.raises(metafw.InputError, match="changed while it was read"):
            list(table.shares[0].frames(metafw.Scan(("x",))))


def test_an_export_may_differ_with_each_request(web):
    web.files["a.csv"] = b"x\n1\n"
    table = File(path=[f"{web.url}/a.csv"]).open(Path())
    web.files["a.csv"] = b"x\n2\n"
    assert pl.concat(table.shares[0].frames(metafw.Scan(("x",))))["x"].to_list() == ["2"]


def test_the_environment_may_name_a_proxy(web, monkeypatch):
    with web_server() as proxy:
        web.files["a.csv"], proxy.files[f"{web.url}/a.csv"] = b"x\n1\n", b"x\n2\n"
        monkeypatch.setenv("http_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", "")
        assert read(f"{web.url}/a.csv", "x")["x"] == [2]
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert read(f"{web.url}/a.csv", "x")["x"] == [1]
