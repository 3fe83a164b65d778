import shutil
import sys

import deltalake
import openpyxl
import polars as pl
import pytest
from reading import read, written

import metafw
from metafw_plugins import File


@pytest.fixture
def delta(tmp_path):
    """Rows 2, 4 and 5 are left after an overwrite, a delete and an append with a new column."""
    path = tmp_path / "table"
    deltalake.write_deltalake(path, pl.DataFrame({"x": [9], "site": ["a"]}), partition_by="site")
    deltalake.write_deltalake(path, pl.DataFrame({"x": [2, 3, 4], "site": ["a", "a", "b c"]}), mode="overwrite")
    deltalake.DeltaTable(path).delete("x = 3")
    deltalake.DeltaTable(path).create_checkpoint()
    deltalake.write_deltalake(path, pl.DataFrame({"x": [5], "site": "a", "z": 1}), mode="append", schema_mode="merge")
    return path


@pytest.mark.parametrize("named", [str, lambda path: path.parent, lambda path: path.as_uri()])
def test_a_delta_table_is_read_through_its_log(delta, named):
    found = read(named(delta), "x", "site", "z")
    assert sorted(zip(*found.columns.values(), strict=True)) == [(2, "a", None), (4, "b c", None), (5, "a", 1)]
    assert found.warnings == []


def test_a_delta_table_has_a_new_version_after_a_delete(delta):
    before = File(path=[str(delta)]).open(delta)
    deltalake.DeltaTable(delta).delete("site = 'a'")
    after = File(path=[str(delta)]).open(delta)
    assert (before.rows, after.rows) == (3, 1)
    assert before.version != after.version


@pytest.mark.parametrize("part", ["site=a", "*/*.parquet", "*"])
def test_part_of_a_delta_table_is_refused(delta, part):
    with pytest.raises(metafw.InputError, match=r"Delta Lake table .* name the table's folder"):
        read(delta / part, "x")
    with pytest.raises(metafw.InputError, match=r"Delta Lake table .* name the table's folder"):
        read(f"{delta.as_uri()}/{part}", "x")


def test_a_delta_table_that_cannot_be_read_is_refused(delta, monkeypatch):
    with pytest.raises(metafw.InputError, match="unzip it first"):
        read(shutil.make_archive(delta, "zip", delta), "x")
    shutil.rmtree(delta / "site=a")
    with pytest.raises(metafw.InputError, match="Delta Lake table table cannot be read"):
        read(delta, "x")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(metafw.InputError, match=r"metafw\[delta\]"):
        read(delta, "x")


@pytest.mark.parametrize("part", ["", "data", "data/*.csv"])
@pytest.mark.parametrize(
    ("log", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")]
)
def test_other_tables_with_a_log_are_refused_by_name(tmp_path, part, log, name):
    written(tmp_path, "{}", log)
    written(tmp_path, "x\n1\n", "data/0.csv")
    with pytest.raises(metafw.InputError, match=name):
        read(tmp_path / part, "x")


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("known", [False, True])
def test_files_are_judged_by_their_content(tmp_path, known, zipped):
    folder = tmp_path / "in"
    written(folder, "x,y\n1,0\n", "000000_0")
    pl.DataFrame({"y": [0], "x": [2]}).write_parquet(folder / ("1.parq" if known else "1.c000"))
    book = openpyxl.Workbook()
    for row in (["x", "y"], [3, 0]):
        book.active.append(row)
    book.save(folder / ("2.xlsm" if known else "2"))
    for name in ["_SUCCESS", ".1.crc", "README.md", "Thumbs.db", "_committed_12", "~$2.xlsm", "000001_0"]:
        written(folder, "", name)
    others = {"0-notes.txt": "Ask Ann, or Bo\n", "a.png": bytes(range(256)) * 9, "b.csv.bak": "x,y\n1,0\n"}
    others["_temporary/c.csv"] = "x,y\n1,0\n"
    for name, content in others.items():
        written(folder, content, name)
    found = read(shutil.make_archive(folder, "zip", folder) if zipped else folder, "x")
    assert sorted(found["x"]) == [1, 2, 3]
    (warning,) = found.warnings
    assert warning.startswith("4 files")
    assert all(name in warning for name in others)


def test_a_folder_without_a_table_is_refused(tmp_path):
    written(tmp_path, "x\n1\n", "a.csv.bak")
    written(tmp_path, bytes(range(256)) * 9, "b.npz")
    written(tmp_path, bytes(range(256)) * 9, "c.png")
    with pytest.raises(metafw.InputError, match=r"no data files, only a\.csv\.bak, b\.npz, c\.png"):
        read(tmp_path, "x")


def test_links_are_followed_and_no_file_is_read_twice(tmp_path):
    written(tmp_path, "x\n1\n", "in/2024/a.csv")
    written(tmp_path, "x\n2\n", "elsewhere/b.csv")
    for link, target in {"2025": "elsewhere", "0-latest": "in/2024", "2024/up": "in", "gone.csv": "nothing"}.items():
        (tmp_path / "in" / link).symlink_to(tmp_path / target)
    found = read(tmp_path / "in", "x")
    assert found.partitions == {"2024/a.csv": {"x": [1]}, "2025/b.csv": {"x": [2]}}
    assert "not read: gone.csv" in found.warnings[0]


def test_markers_apply_to_the_value_in_a_folder_name(tmp_path):
    for wave in ("1", "-30.0", "NA"):
        written(tmp_path, "x\n1\n", f"wave={wave}/a.csv")
    assert read(tmp_path, "wave", "x", missing=["-30", "NA"])["wave"] == [1, None, None]
    assert read(tmp_path, "wave", "x")["wave"] == [1, -30, None]
