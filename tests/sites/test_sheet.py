"""The privacy officer's sheet, and approving it once."""

from concurrent.futures import ThreadPoolExecutor

import attrs
import polars as pl
import pytest
from click.testing import CliRunner
from parties import ROWS, Parties

from metafw.cli.app import cli
from metafw.sites.sheet import Sheet

LINEAR = {"mapper": {"kind": "glm", "formula": "y ~ x + group"}}
PLAN = {
    "analyses": {
        "table": {"mapper": {"kind": "describe", "columns": ["x"]}},
        "linear": LINEAR,
        "check": {"predict": {"p": "linear"}, "mapper": {"kind": "validate", "response": "y", "prediction": "p"}},
        "few": {**LINEAR, "where": "x > 2.7"},
    }
}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch, unsaved):
    monkeypatch.chdir(tmp_path)


def site(*options, answers=""):
    return CliRunner().invoke(cli, ["site", "spec.yaml", "--data", "east.csv", *options], input=answers)


def reviewed(parties, answers, *options):
    with ThreadPoolExecutor(1) as pool:
        coordinator = pool.submit(parties.coordinator, ["east"])
        done = site("--name", "east", "--folder", "box", "--review", *options, answers=answers)
    return coordinator, done.stderr


def test_the_sheet_has_each_analysis_with_its_smallest_cell_and_sends_nothing(tmp_path):
    Parties(tmp_path, PLAN)
    before, done = set(tmp_path.iterdir()), site("--sheet", "--name", "east", "--folder", "box")
    assert (done.exit_code, set(tmp_path.iterdir())) == (0, before)
    lines, words = done.stdout.splitlines(), " ".join(done.stdout.split())
    label, rows = ROWS.filter(site="east").group_by("group").agg(pl.len()).sort("len").row(0)
    assert f'linear glm 1,000 {rows} group = "{label}"' in words
    assert all(part in words for part in ("one interval of x", "check validate 1,000", "It would decline few:"))
    assert "sums of the prediction's errors" in words
    assert len(lines) <= 60


@pytest.mark.parametrize(("answers", "asked", "sent"), [("y\n", 0, True), ("n\n", 0, False), ("e\ny\nn\n", 2, True)])
def test_review_can_approve_the_sheet_once(tmp_path, answers, asked, sent):
    coordinator, said = reviewed(Parties(tmp_path, {"analyses": {"linear": LINEAR}}), answers)
    assert (said.count("Send all this?"), said.count("Send it?")) == (1, asked)
    assert (coordinator.exception() is None) == (answers == "y\n")
    assert any((tmp_path / "box").glob("reply-*")) == sent


def test_a_reply_that_goes_beyond_the_sheet_needs_its_own_approval(tmp_path, monkeypatch):
    rehearsed = Sheet.rehearsed

    def shorter(*arguments):
        sheet = rehearsed(*arguments)
        entries = {name: attrs.evolve(entry, told=entry.told[1:]) for name, entry in sheet.entries.items()}
        return attrs.evolve(sheet, entries=entries)

    monkeypatch.setattr(Sheet, "rehearsed", shorter)
    coordinator, said = reviewed(Parties(tmp_path, LINEAR), "y\nn\n", "--sheet")
    assert (said.count("Send it?"), "declined" in str(coordinator.exception())) == (1, True)
