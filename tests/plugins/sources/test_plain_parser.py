"""The compiled parser changes nothing: any table reads the same, bit for bit, with it and without."""

import os
import random
import struct

import pytest
from reading import read, written

import metafw
from metafw_plugins.sources.delimited import share as delimited
from metafw_plugins.sources.delimited.plain import PlainParser

TABLES = int(os.environ.get("METAFW_FUZZ_CASES", "1500")) // 25
KINDS = {
    "flag": lambda rng: str(rng.randint(-1, 1)),
    "whole": lambda rng: str(rng.randint(-(10 ** rng.randint(1, 12)), 10**5)),
    "price": lambda rng: f"{rng.uniform(0, 500):.2f}",
    "long": lambda rng: repr(rng.gauss(0, 10.0 ** rng.randint(-12, 12))),
    "late fraction": lambda rng: "2.5" if rng.random() < 0.02 else "2",
    "code": lambda rng: rng.choice(["007", "7", "12", "1234567890123456789"]),
    "label": lambda rng: rng.choice(["a", " b ", "Zürich", "x,y", 'say "hi"', "two\nlines", "a label of some length"]),
    "date": lambda rng: f"2024-{rng.randint(1, 12):02}-{rng.randint(1, 28):02}",
}
MARKERS = ["", "NULL", "NA", "NaN", ".", "\\N", " NA ", "-999"]
ODD = ["1,234", "$5", "5%", "inf", "1e999", "TRUE", "(3)", "+4", " 3 ", "1.", "-0.0", "\t2", "oops", "1.234"]


def table(rng):
    """The text, and the options to read it with."""
    separator, mark = rng.choice([(",", ".")] * 3 + [(";", ","), (";", "."), ("\t", "."), ("|", "."), (",", ",")])
    kinds, end = rng.choices(list(KINDS), k=rng.randint(2, 5)), rng.choice(["\n", "\r\n"])
    gaps, odd, quoted = rng.choice([0, 0.1, 0.9]), rng.choice([0, 0, 0.005]), rng.choice([0, 0, 0.2, 1])

    def cell(kind):
        text = KINDS[kind](rng) if kind == "label" else KINDS[kind](rng).replace(".", mark)
        text = rng.choice(MARKERS) if rng.random() < gaps else rng.choice(ODD) if rng.random() < odd else text
        return (
            '"' + text.replace('"', '""') + '"' if rng.random() < quoted or {separator, '"', "\n"} & {*text} else text
        )

    lines = [separator.join(map(cell, kinds)) for _ in range(rng.choice([3, 70, 300]))]
    if rng.random() < 0.2:
        lines[rng.randrange(len(lines))] = rng.choice(
            ["", "1", separator * (len(kinds) - 1), lines[0] + separator + "9"]
        )
    names = [f"c{k}" for k in range(len(kinds))]
    text = end.join([separator.join(names), *lines]) + rng.choice(["", end])
    options = {"missing": [marker.strip() for marker in MARKERS]} if rng.random() < 0.3 else {}
    return text, rng.sample(names, rng.randint(1, len(names))), {**options, "separator": separator.replace("\t", "tab")}


def outcome(path, names, options):
    try:
        found = read(path, *names, **options)
    except metafw.InputError as error:
        return str(error)
    bits = [struct.pack("d", v + 0.0) if isinstance(v, float) else v for name in names for v in found[name]]
    return bits, found.levels, found.rows, found.dropped, found.warnings, found.detected


def test_any_table_reads_the_same_without_the_compiled_parser(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_BYTES", 1500)
    parse, taken = PlainParser.parse, []

    def counted(self, chunk):
        taken.append((frame := parse(self, chunk)) is not None)
        return frame

    for seed in range(TABLES):
        text, names, options = table(random.Random(seed))
        path = written(tmp_path, text)
        monkeypatch.setattr(PlainParser, "parse", counted)
        compiled = outcome(path, names, options)
        monkeypatch.setattr(PlainParser, "parse", lambda self, chunk: None)
        assert compiled == outcome(path, names, options), seed
    assert 0.6 < sum(taken) / len(taken) < 1


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_quotes_long_decimals_and_markers_need_no_other_reader(tmp_path, monkeypatch, end):
    monkeypatch.setattr("metafw_plugins.sources.delimited.parsing.Parser._carefully", lambda *_: 1 / 0)
    rows = ['"x","g","z"', '0.30000000000000004,"a, ""b""",NULL', '"-1e-3",c,NA', 'NULL,"c",7', ""]
    found = read(written(tmp_path, end.join(rows)), "x", "g", "z")
    assert found.columns == {"x": [0.1 + 0.2, -0.001, None], "g": ['a, "b"', "c", "c"], "z": [None, None, 7]}
