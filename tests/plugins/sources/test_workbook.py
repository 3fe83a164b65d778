import datetime

import openpyxl
import pytest
from reading import read

import metafw


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([0.1234567890123456, 1e-12, 0, 123456789012345], [0.1234567890123456, 1e-12, 0, 123456789012345]),
        ([datetime.date(1970, 1, 11), datetime.datetime(1970, 1, 2, 6)], [10, 1.25]),
        ([datetime.time(6), datetime.time(18)], [0.25, 0.75]),
        ([datetime.timedelta(hours=6), datetime.timedelta(hours=36)], [0.25, 1.5]),
        ([True, False], [1, 0]),
        ([1, "#DIV/0!", "#N/A", None, "NA"], [1, None, None, None, None]),
        (["2,5", "987.654", 1.125], [2.5, 987654, 1.125]),
        (["None", "some", "NA"], ["None", "some", None]),
    ],
)
def test_cells(tmp_path, cells, expected):
    path = workbook(tmp_path, data=[["row", "x"], *enumerate(cells)])
    assert read(path, "row", "x")["x"] == expected


def test_the_decimal_mark_of_one_column_holds_for_the_others(tmp_path):
    path = workbook(tmp_path, data=[["a", "b", "c"], [1.125, "1.250", "2,5"]])
    assert read(path, "a", "b", "c").columns == {"a": [1.125], "b": [1250], "c": [2.5]}


def test_a_fault_below_a_title_has_its_row(tmp_path):
    path = workbook(tmp_path, data=[[], [None, "Title"], [], [None, "x", "y"], *[[None, 1, 2]] * 30, [None, "oops", 2]])
    with pytest.raises(metafw.InputError, match='sheet data, row 35: column "x" holds numbers, but has "oops"'):
        read(path, "x")


def test_choosing_a_sheet(tmp_path):
    path = workbook(tmp_path, cover=[["Notes"]], first=[["x", "y"], [1, 1]], second=[["x", "y"], [2, 2]])
    assert 'Only sheet "first"' in read(path, "x").warnings[0]
    assert read(path, "x", sheet="second")["x"] == read(path, "x", sheet=3)["x"] == [2]
    with pytest.raises(metafw.InputError, match='did you mean "second"'):
        read(path, "x", sheet="secnd")
    with pytest.raises(metafw.InputError, match="separator: it does not apply"):
        read(path, "x", separator=";")
