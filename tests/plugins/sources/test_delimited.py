import bz2
import csv
import gzip
import io
import lzma

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import read, written

import metafw
from metafw_plugins.sources.delimited import share as delimited

EXPECTED = {"x": [1.5, -2], "city": ["Zürich", "São Paulo"]}
CLEAN = "x,city\n1.5,Zürich\n-2,São Paulo\n"


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_BYTES", 100)
    monkeypatch.setattr(delimited, "_HEAD_BYTES", 200)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.strip() + "\x1a",
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        "sep=;\nx;city\n1,5;Zürich\n-2;São Paulo\n",
        "Sales, 2024\n\n X , City ,n\n\n 1.5 , Zürich ,1\n,\n-2,São Paulo,2\n\n",
        ",x,city\n0,1.5,Zürich\n1,-2,São Paulo\n",
        "x,city\n1.5,Zürich,\n-2,São Paulo,\n",
        '"x" "city"\n"1" 1.5 "Zürich"\n"2" -2 "São Paulo"\n',
        'x,city,note\n1.5,Zürich,5" pipe\n-2,São Paulo\0,a\n',
    ],
)
def test_ways_of_saving(tmp_path, content):
    assert read(written(tmp_path, content), "x", "city").columns == EXPECTED


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(
    rows=st.lists(
        st.tuples(st.integers(-(10**6), 10**6), st.text('abé ,;|"\n\t', max_size=8).map("w{}z".format)),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Report\n\n"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_a_table_saved_any_way_reads_back(
    tmp_path_factory, rows, separator, decimal, encoding, ending, quoting, title, pack
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting)
    writer.writerows([("x", "word"), *((f"{n / 100:.2f}".replace(".", decimal), word) for n, word in rows)])
    path = written(tmp_path_factory.getbasetemp(), pack((title + text.getvalue()).encode(encoding)), "any.csv")
    assert read(path, "x", "word").columns == {"x": [n / 100 for n, _ in rows], "word": [word for _, word in rows]}


def test_what_was_detected_is_recorded(tmp_path):
    path = written(tmp_path, "Bericht\nx;city\n1,5;Zürich\n".encode("cp1252"))
    detected = {"format": "delimited text", "decimal": ",", "encoding": "cp1252", "separator": ";", "skip": 1}
    assert read(path, "x").detected == detected


def test_a_declared_encoding_is_used(tmp_path):
    assert read(written(tmp_path, "x,city\n1,Łódź\n".encode("cp1250")), "city", encoding="cp1250")["city"] == ["Łódź"]


@pytest.mark.usefixtures("small_chunks")
def test_a_code_page_that_shows_late(tmp_path):
    found = read(written(tmp_path, ("x,city\n" + "1,Bern\n" * 200 + "2,Zürich\n").encode("cp1252")), "city")
    assert (found["city"][-1], found.detected["encoding"]) == ("Zürich", "cp1252")


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("late", ["1.5", "3.0", "1e3", "4294967297", "-2147483648", "-128"])
def test_a_column_of_small_integers_takes_any_number_later(tmp_path, late):
    cells = ["7"] * 200 + [late] + ["8"] * 200
    found = read(written(tmp_path, "x,y\n" + "".join(f"{cell},1\n" for cell in cells)), "x", "y")
    assert found["x"] == [float(cell) for cell in cells]


@pytest.mark.usefixtures("small_chunks")
def test_labels_stay_right_as_their_codes_outgrow_a_byte(tmp_path):
    labels = [f"n{k}" for k in range(300)]
    found = read(written(tmp_path, "x,y\n" + "".join(f" {label},1\n" for label in labels)), "x", "y")
    assert found["x"] == labels


def test_one_bad_byte_does_not_turn_utf8_into_a_code_page(tmp_path):
    path = written(tmp_path, (CLEAN + "3,Genève\n").encode() + b"4,B\xffrn\n")
    with pytest.raises(metafw.InputError, match=r"data\.csv:5 is not UTF-8"):
        read(path, "city")


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("rows", [37, 38, 41, 150])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("oops,a", 'column "x" holds numbers, but has "oops"'),
        ("1e999,a", 'column "x" is inf'),
        ("1,a,b", "the row has 3 cells, but the header has 2"),
        ('1,"a', "a quote opens here"),
    ],
)
def test_lines_are_right_across_chunks_and_quoted_breaks(tmp_path, rows, fault, message):
    path = written(tmp_path, "Title\nx,note\n" + '1,"two\nlines"\n\n' * rows + fault + "\n" + "2,b\n" * 99)
    with pytest.raises(metafw.InputError, match=f"data.csv:{3 + 3 * rows}: {message}"):
        read(path, "x")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header and no rows"),
        ("x,y\n", "a header but no rows"),
        ("x,x\n1,2\n", "more than once, in columns 1 and 2"),
        (gzip.compress(CLEAN.encode() * 99)[:-20], "cut short"),
        (bytes(range(256)) * 9, "is not text"),
    ],
    ids=["empty", "header", "twice", "cut", "binary"],
)
def test_refused_files(tmp_path, content, message):
    with pytest.raises(metafw.InputError, match=message):
        read(written(tmp_path, content), "x")


def test_an_endless_line_is_refused(tmp_path):
    with pytest.raises(metafw.InputError, match="a line of more than 16,777,216 bytes"):
        read(written(tmp_path, b"x," * 9_000_000), "x")


@pytest.mark.parametrize(("last", "warning"), [("Total,3", "If it is a total"), ("b", "first at line 3")])
def test_a_doubtful_last_row_is_warned_of(tmp_path, last, warning):
    assert warning in read(written(tmp_path, f"name,x\na,3\n{last}\n"), "x").warnings[0]


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("before", [0, 100])
@pytest.mark.parametrize("label", ['a 5" cut, healed', '5"', '"so", he said', '"', 'two\n"lines"'])
def test_quotes_escaped_with_a_backslash(tmp_path, before, label):
    rows, text = [["fine", 1]] * before + [[label, 2], ["fine, thanks", 3]] * 9, io.StringIO()
    csv.writer(text, doublequote=False, escapechar="\\", quoting=csv.QUOTE_NONNUMERIC).writerows([["note", "x"], *rows])
    found = read(written(tmp_path, text.getvalue()), "note", "x")
    assert list(map(list, zip(found["note"], found["x"], strict=True))) == rows


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ('"C:\\a\\",1\n"\\\\b\\",2\n', ["C:\\a\\", "\\\\b\\"]),
        ('"{""a"": ""5\\""""}",1\n', ['{"a": "5\\""}']),
        ('"C:\\\\a\\\\",1\n"5\\" b",\\N\n', ["C:\\a\\", '5" b']),
    ],
    ids=["path", "json", "mysql"],
)
def test_a_backslash_is_an_escape_only_where_the_rows_need_it(tmp_path, rows, expected):
    assert read(written(tmp_path, "note,x\n" + rows), "note")["note"] == expected


def labelled(tmp_path, labels, encoding):
    return written(tmp_path, ("x,label\n" + "".join(f"1,{label}\n" for label in labels) * 20).encode(encoding))


@pytest.mark.parametrize(
    ("labels", "encoding", "sure"),
    [
        ("Москва Казань Самара Пермь Омск Новосибирск Тула", "cp1251", True),
        ("北京 上海 广州 深圳 天津 重庆 成都 武汉 南京 杭州", "gbk", True),
        ("Zürich Genève µg/m³ l’été °C Cantù", "cp1252", True),
        ("да нет", "cp1251", False),
        ("ναι όχι", "cp1253", False),
        ("男 女", "cp932", False),
        ("남 여", "cp949", False),
        ("Łódź Kraków Gdańsk", "cp1250", False),
    ],
)
def test_code_pages(tmp_path, labels, encoding, sure):
    found = read(labelled(tmp_path, labels.split(), encoding), "label")
    assert set(found["label"]) == set(labels.split())
    assert ["source.encoding" in warning for warning in found.warnings] == [True] * (not sure)


def test_a_weak_guess_is_no_matter_if_its_text_is_unused(tmp_path):
    path = labelled(tmp_path, ["м", "ж"], "cp1251")
    assert read(path, "x").warnings == read(path, "label", encoding="cp1251").warnings == []
    assert "source.encoding" in read(path, "label").warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("last", ["plain", 'a 5" nail'])
def test_line_breaks_in_labels_stay_as_written(tmp_path, encoding, last):
    labels = ["é\r\nb", "é\nb", "é\rb", "é b"]
    text = "x,label\r\n" + "".join(f'1,"{label}"\r\n' for label in labels) + f"2,{last}\r\n"
    assert read(written(tmp_path, text.encode(encoding)), "label")["label"] == [*labels, last]
