"""The compiled parser against Python's own, and fuzzed. `.ci/sanitizers` runs these with more cases, under ASan."""

import csv
import io
import math
import os
import random
import struct
from fractions import Fraction

import numpy as np
import polars as pl
import pytest

from metafw import kernels

CASES = int(os.environ.get("METAFW_FUZZ_CASES", "1500"))
CELLS = ["", "0", "-1", "NULL", '"NA"', " 7 ", "127", "-128", "32768", "2147483648", "1.5", "-.25", "3.", "1e-7", '"8"']
CELLS += [
    "0.30000000000000004",
    "123456789012345678901234567890",
    "9" * 90,
    "label",
    '"a,""b""\nc"',
    "a rather long label",
]


def parse(text, cells, rows, wanted, mark=b"."):
    # An array of its own has no spare bytes at either end, so that ASan sees any read beyond the text.
    exact = np.frombuffer(text, np.uint8).copy()
    columns = kernels.parse_cells(exact, ord(","), cells, rows, wanted, mark=mark, markers=[b"NULL", b"NA", b"."])
    return columns and [pl.Series(column) for column in columns]


def numbers(cells, mark=b"."):
    columns = parse("".join(f"{cell}\n" for cell in cells).encode(), 1, len(cells), [(0, True)], mark)
    return columns and columns[0]


def numeral(rng):
    digits = "".join(rng.choices("0123456789", k=rng.choice([1, 3, 8, 15, 16, 17, 18, 19, 20, 40])))
    digits = "0" * rng.choice([0, 0, 1, 12]) + digits
    point = rng.randrange(len(digits) + 1)
    exponent = rng.choice(["", "", "", f"e{rng.randint(-30, 30)}", f"E{rng.randint(-340, 310):+}"])
    return f"{rng.choice(['', '-', '+'])}{digits[:point]}.{digits[point:]}{exponent}"


def near_a_tie(rng):
    """Up to 19 digits, at or beside the point halfway between two doubles."""
    low = rng.uniform(1, 10) * 10.0 ** rng.randint(-8, 16)
    places = 18 - math.floor(math.log10(low))
    return f"{int((Fraction(low) + Fraction(math.ulp(low)) / 2) * 10**places) + rng.randint(-1, 1)}e-{places}"


@pytest.mark.parametrize("draw", [numeral, near_a_tie, lambda rng: repr(rng.gauss(0, 10.0 ** rng.randint(-9, 9)))])
def test_doubles_are_correctly_rounded(draw):
    rng = random.Random(0)
    cells = [draw(rng) for _ in range(20 * CASES)] + ["9007199254740993", "4503599627370497.5", "4.9e-324", "-0.0"]
    assert numbers(cells).to_numpy().tobytes() == struct.pack(f"{len(cells)}d", *map(float, cells))


@pytest.mark.parametrize(
    "cell",
    ["-", "+.", "1e", "1e+", "e5", "1.2.3", "1 2", "0x1F", "1_000", "inf", "nan", "5%", "--1", '"1""', "１", "N"],
)
def test_it_is_unsure_of_anything_but_a_plain_numeral(cell):
    assert numbers(["1", "2", "3", "4", "5", cell]) is None


def test_only_the_given_decimal_mark_is_taken():
    assert numbers(['"1,5"', "2"], b",").to_list() == [1.5, 2]
    assert numbers(["1.5"], b",") is numbers(["1.5"], b"") is None


@pytest.mark.parametrize(
    ("last", "dtype"), [(127, pl.Int8), (-128, pl.Int16), (32768, pl.Int32), (2**31, pl.Float64), (0.5, pl.Float64)]
)
def test_a_column_widens_when_a_late_value_needs_it(last, dtype):
    values = [None if k % 5 == 0 else k % 100 - 50 for k in range(333)] + [last]
    column = numbers(["NULL" if value is None else value for value in values])
    assert (column.dtype, column.to_list()) == (dtype, values)


@pytest.mark.parametrize("markers", [["NULL", "-"], ["NA", "#N/A!"], ["-9", "NULL"], ["07"]])
@pytest.mark.parametrize("rare", ["-0", "+5", "100", "-128", "40000", "3000000000", "0.5", "1.", '"7"', " 7", "1e1"])
def test_small_integers_and_gaps_are_read_as_any_number_is(markers, rare):
    rng = random.Random(rare)
    cells = rng.choices([*map(str, range(-9, 100)), "07", "00", *[""] * 20, *markers * 40], k=700)
    for at in rng.sample(range(200, 700), 3):
        cells[at] = rare

    def read():
        text = "".join(f"{cell},{cell}\n" for cell in cells).encode()
        found = kernels.parse_cells(
            text, ord(","), 2, 700, [(0, True), (1, True)], mark=b".", markers=[*map(str.encode, markers)]
        )
        return found and [pl.Series(column).to_list() for column in found]

    assert read() == [[None if cell in ("", *markers) else float(cell.strip('"')) for cell in cells]] * 2
    for cells[650] in ["xNULL", "ULL", "xNA", "1-", "--", "1:", "/", "a1", "1.2.3", "-."]:
        assert read() is None


def damaged(rng):
    """A table, perhaps cut short, ragged, with stray bytes or with a very long record; and its intended shape."""
    cells, rows, end = rng.choice([1, 2, 5, 70]), rng.choice([1, 2, 63, 64, 65, 130]), rng.choice(["\n", "\r\n"])
    pool = CELLS[: rng.choice([4, 17, len(CELLS)])]
    table = [rng.choices(pool, k=cells) for _ in range(rows)]
    if rng.random() < 0.05:
        rng.choice(table)[0] = rng.choice(["{}", '"{}"']).format(rng.choice(["x", "7", " ", '""']) * 70_000)
    if rng.random() < 0.1:
        table[rng.randrange(rows)] = rng.choices(pool, k=rng.choice([0, cells - 1, cells + 1, 300]))
    text = bytearray("".join(",".join(row) + end for row in table).encode())
    for _ in range(rng.choice([0, 0, 0, 1, 5])):
        at = rng.randrange(len(text) + 1)
        text[at : at + rng.randrange(3)] = bytes(rng.choices(b',"\n\r .-e09\0\\', k=rng.randrange(3)))
    return bytes(text[: rng.randrange(len(text) + 1)] if rng.random() < 0.1 else text), cells, rows


def in_python(cell, numeric):
    if numeric:
        return None if cell.strip(" ") in ("", "NULL", "NA", ".") else float(cell)
    return cell or None


def test_fuzzed_text_is_refused_or_read_as_python_reads_it():
    rng, compared = random.Random(1), 0
    limit = csv.field_size_limit(10**6)
    for _ in range(CASES):
        text, cells, rows = damaged(rng)
        wanted = [(rng.randrange(cells), rng.random() < 0.6) for _ in range(rng.randint(1, 3))]
        columns = parse(text, cells, rows + rng.choice([0] * 10 + [-1, 1]), wanted)
        used, _, records = kernels.scan_records(np.frombuffer(text, np.uint8).copy(), ord(","))
        if columns and not records[:, 3].any() and b"\0" not in text and b"\r" not in text.replace(b"\r\n", b""):
            table = [row or [""] for row in csv.reader(io.StringIO(text.decode(), newline=""))]
            assert (used, records[:, 1].tolist()) == (len(text), [cells] * len(table))
            for column, (position, numeric) in zip(columns, wanted, strict=True):
                assert column.to_list() == [in_python(row[position], numeric) for row in table]
            compared += 1
    csv.field_size_limit(limit)
    assert compared > CASES / 10


def test_the_vector_scan_finds_the_records_that_the_plain_one_does():
    """The last 64 bytes of a text are scanned a byte at a time."""
    rng = random.Random(2)
    for _ in range(2 * CASES):
        text = bytes(rng.choices(b'a,,""\n\r ', k=rng.randrange(62))) + b"\n"
        short = kernels.scan_records(text, ord(","))[2].tolist()
        assert kernels.scan_records(text + b"x" * 200, ord(","))[2].tolist() == short
        # With a long first cell, the same quotes fall on either side of a block's end.
        lead = b"x" * rng.randrange(1, 130) + b","
        expected = kernels.scan_records(b"x," + text, ord(","))[2].tolist()
        assert kernels.scan_records(lead + text + b"x" * 200, ord(","))[2].tolist() == expected


@pytest.mark.parametrize("odd", [b"\0", b"\\", b"\x80", b"\xff"])
@pytest.mark.parametrize("at", [0, 31, 64, 199])
def test_odd_bytes_are_noticed(odd, at):
    assert kernels.is_plain(b"a,\x7f\n" * 50)
    assert not kernels.is_plain(b"a" * at + odd + b"a" * (199 - at))


def test_a_column_is_handed_over_once_and_a_position_must_exist():
    (column,) = kernels.parse_cells(b"1\n", ord(","), 1, 1, [(0, True)], mark=b".", markers=[])
    assert pl.Series(column).to_list() == [1]
    with pytest.raises(ValueError, match="already"):
        column.__arrow_c_array__()
    with pytest.raises(ValueError, match="position"):
        parse(b"1\n", 1, 1, [(1, True)])
