import json

import pytest
from reading import read, written

import metafw
from metafw_plugins.sources.file import File
from metafw_plugins.sources.jsonlines.keys import lines_with_other_keys


def lines(folder, rows, name="data.jsonl"):
    return written(folder, "\n".join(map(json.dumps, rows)), name)


def test_keys_may_be_absent_or_in_any_order(tmp_path):
    rows = [{"a": 1, "b": "x"}, {"b": "y", "a": 2.5}, {"b": "x"}, {"a": None, "b": "y"}, {"a": float("nan"), "b": "x"}]
    path = written(tmp_path, "\n\n".join(map(json.dumps, rows)), "data.jsonl")
    assert read(path, "a", "b").columns == {"a": [1, 2.5, None, None, None], "b": list("xyxyx")}


def test_a_broken_line_is_named(tmp_path):
    with pytest.raises(metafw.InputError, match=r"data\.jsonl:2: "):
        read(written(tmp_path, '{"a": 1}\n{"a": 2\n{"a": 3}\n', "data.jsonl"), "a")


def test_a_key_may_first_appear_on_any_line(tmp_path, monkeypatch):
    monkeypatch.setattr("metafw_plugins.sources.jsonlines.share._HEAD_BYTES", 100)
    monkeypatch.setattr("metafw_plugins.sources.jsonlines.share._CHUNK_BYTES", 1000)
    path = lines(tmp_path, [{"a": 1, "inner": {"late": 0}}] * 200 + [{"a": 2, "late": 5}, {"größe": "x"}])
    assert File(path=[str(path)]).open(tmp_path).columns == ("a", "inner", "late", "größe")
    assert read(path, "late", "größe").columns == {"late": [5, None], "größe": [None, "x"]}


def test_a_key_may_be_absent_from_a_whole_file(tmp_path):
    lines(tmp_path, [{"a": 1}], "1.jsonl")
    lines(tmp_path, [{"A": 2, "b": 3}], "2.jsonl")
    assert read(tmp_path, "a", "b").columns == {"a": [1, 2], "b": [None, 3]}


def test_only_lines_with_other_keys_are_parsed_for_them():
    usual = [{"a": -1e-9, "é (1)": 'x", "b": "\\'}, {}, {"a": [{"b": "]"}, None]}]
    text = "\n".join(json.dumps(row, ensure_ascii=escaped) for row in [*usual, {"a": 1, "b": 2}] for escaped in (0, 1))
    assert lines_with_other_keys(text.encode() + b"\r\n", ["a", "é (1)"]) == [6, 7]
