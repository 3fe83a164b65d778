import zipfile

import fsspec
import polars as pl
import pytest
from helpers import study
from reading import read, written

import metafw
from metafw.text import without_credentials


@pytest.mark.parametrize("write", ["write_parquet", "write_ipc", "write_ipc_stream"])
def test_a_format_is_known_by_its_content(tmp_path, write):
    getattr(pl.DataFrame({"x": [0.1, 2]}), write)(tmp_path / "data.csv")
    assert read(tmp_path / "data.csv", "x")["x"] == [0.1, 2]


def test_a_damaged_parquet_file_is_named(tmp_path):
    study(50).write_parquet(path := tmp_path / "cut.parquet")
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(metafw.InputError, match=r"cut\.parquet is cut short"):
        read(path, "x")


def test_a_zip_stands_for_its_data_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name, text in {"b.csv": "x\n2\n", "a.csv": "x\n1\n", "README.txt": "hi", "__MACOSX/._a.csv": ""}.items():
            archive.writestr(name, text)
    assert read(tmp_path / "all.zip", "x").partitions == {"all.zip/a.csv": {"x": [1]}, "all.zip/b.csv": {"x": [2]}}


@pytest.mark.parametrize("pattern", ["", "*/*/*"])
def test_hive_folders_are_columns(tmp_path, pattern):
    for name, text in {"New%20York/0.csv": "x\n1\n", "Rome/0.csv": "x\n2\n", "Rome/_SUCCESS": ""}.items():
        written(tmp_path, text, f"year=2020/city={name}")
    found = read(tmp_path / pattern, "x", "year", "city")
    assert found.columns == {"x": [1, 2], "year": [2020, 2020], "city": ["New York", "Rome"]}


def test_a_folder_in_the_path_itself_is_no_column(tmp_path):
    with pytest.raises(metafw.InputError, match='no column "run"'):
        read(written(tmp_path, "x\n1\n", "run=1/data.csv"), "run")


def test_a_misspelt_or_repeated_path_is_refused(tmp_path):
    path = written(tmp_path, "x\n1\n")
    with pytest.raises(metafw.InputError, match=r'did you mean "data\.csv"'):
        read(tmp_path / "dta.csv", "x")
    with pytest.raises(metafw.InputError, match="named twice"):
        read([path, tmp_path], "x")


def test_a_file_url(tmp_path):
    path = written(tmp_path, "x\n1\n")
    assert read(path.as_uri(), "x")["x"] == read(tmp_path.as_uri(), "x")["x"] == [1]


@pytest.mark.parametrize("password", ["hunter2", "hunter2/b+c"])
def test_credentials_stay_out_of_results_and_errors(password):
    url = f"memory://ann:{password}@store/data.csv"
    spec = {"source": url, "mapper": {"kind": "glm", "response": "y", "predictors": ["x"]}}
    with fsspec.open(url, "w") as file:
        file.write(study(40).write_csv())
    result = metafw.run(spec)
    fsspec.filesystem("memory").rm(url)
    with pytest.raises(metafw.InputError) as error:
        metafw.run(spec)
    assert result.spec["source"]["path"] == ["memory://store/data.csv"]
    assert "hunter2" not in result.to_json() + str(error.value)


def test_only_credentials_are_removed_from_a_url():
    assert without_credentials("at x://host:80/a@b.csv?token=1 now") == "at x://host:80/a@b.csv now"
    assert without_credentials("no /ann:pw@host/a", "x://ann:pw@host/a") == "no /host/a"
