"""A masked study through its folder: what a restart sends, and what a site that leaves means."""

import json
import shutil

import polars as pl
import pytest
import yaml
from parties import ROWS, SITES, Parties, consortium_in

from metafw import InputError
from metafw.sites.box import Interrupted
from metafw.sites.files import ASKING, REPLYING, MixUp, digest
from metafw.sites.serving import Server

FOUR = (*SITES, "tiny")
TABLE = pl.concat([ROWS, ROWS.head(2).with_columns(site=pl.lit("tiny"), x=pl.col("x") + 1)])

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("masked")
    spec = {"mapper": {"kind": "glm", "formula": "y ~ x"}, "consortium": consortium_in(folder, FOUR, masked=True)}
    parties, shown = Parties(folder, spec, TABLE), []
    parties.approve["tiny"] = lambda words: shown.append(words) or True
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("metafw.sites.coordinating.save", lambda *arguments: None)
        patch.setattr("metafw.sites.serving.save", lambda *arguments: None)
        return parties, parties.finish(FOUR), shown


@pytest.fixture
def parties(finished, tmp_path):
    """As they were when the coordinator had asked for round 2."""
    shutil.copytree(finished[0].folder, tmp_path, dirs_exist_ok=True)
    for path in (tmp_path / "box").iterdir():
        number = path.stem.rpartition("-")[2]
        if number == "finished" or (number.isdigit() and int(number) > (path.name.startswith("request")) + 1):
            path.unlink()
    return Parties(tmp_path, yaml.safe_load((tmp_path / "spec.yaml").read_text()), TABLE)


def logged(parties, site):
    return [json.loads(line) for line in (parties.folder / f"{site}.log").read_text().splitlines()]


def test_the_log_and_the_review_are_readable(finished):
    parties, result, shown = finished
    counts = logged(parties, "tiny")[1]
    assert (counts["unmasked"]["read"], result.rows.read) == (2, len(TABLE))
    assert "It has no sum." in shown[0]
    assert "Only in a total with 3 other sites does it tell:\n  how many rows were read" in shown[1]


def test_a_restarted_site_sends_the_same_masked_numbers(parties, finished):
    before = logged(parties, "east")
    with pytest.raises(Interrupted):
        parties.site("east", timeout=0)
    sent = [own.box(party="north").get("reply-east-2.json", REPLYING).content for own in (parties, finished[0])]
    assert sent[0] == sent[1]
    assert logged(parties, "east") == before


def forget_round_two(parties, site):
    kept = [json.dumps(entry) + "\n" for entry in logged(parties, site)[:3]]
    (parties.folder / f"{site}.log").write_text("".join(kept))


def test_other_rows_get_no_old_mask_even_with_an_old_copy_of_the_log(parties):
    forget_round_two(parties, "east")
    path = parties.folder / "east.csv"
    pl.read_csv(path).with_columns(pl.col("y").reverse()).write_csv(path)
    with pytest.raises(MixUp, match="the rows of site east have changed"):
        parties.site("east", timeout=0)
    assert not (parties.folder / "box" / "reply-east-2.json").exists()


def test_a_site_that_lost_its_log_takes_its_random_number_from_no_old_reply(parties, monkeypatch):
    """The folder shows its old first reply only while it collects the others'."""
    first, shown = parties.folder / "box" / "reply-east-labels.json", Server._before
    old = first.read_text()
    for path in first.parent.glob("reply-east-*"):
        path.unlink()

    def swapping(self, number, sites):
        new = first.read_text()
        first.write_text(old)
        found = shown(self, number, sites)
        first.write_text(new)
        return found

    monkeypatch.setattr(Server, "_before", swapping)
    with pytest.raises(MixUp, match="do not cancel"):
        parties.site("east", log="new.log", timeout=0)
    before, after = (logged(parties, name)[1] for name in ("east", "new"))
    assert before["unmasked"] == after["unmasked"]
    assert before["file"]["masked"][:40] != after["file"]["masked"][:40]


def test_stricter_limits_cannot_begin_halfway(parties):
    parties.limits["east"] = {"min_rows": 10}
    with pytest.raises(InputError, match="it began with --min-rows 5 and without --tight"):
        parties.site("east", timeout=0)


def test_a_request_that_the_coordinator_crafts_and_signs_is_refused(parties):
    forget_round_two(parties, "east")
    box = parties.box()
    request = box.get("request-2.json", ASKING).content
    next(iter(request["request"]["totals"].values()))[0][0] += 1
    box.put("request-2.json", {**request, "checksum": digest(request)})
    with pytest.raises(MixUp, match=r"request-2\.json is not the request that follows"):
        parties.site("east", timeout=0)
    with pytest.raises(InputError, match=r"site east refuses: .*request-2\.json is not the request"):
        parties.coordinator(FOUR, timeout=0)


def test_a_study_never_goes_on_without_a_site(parties):
    with pytest.raises(InputError, match="--leave-out"):
        parties.coordinator(FOUR, leave_out=True)
    spec = yaml.safe_load((parties.folder / "spec.yaml").read_text())
    del spec["consortium"]["sites"]["tiny"]
    with pytest.raises(InputError, match="another consortium block"):
        Parties(parties.folder, spec, TABLE).coordinator(SITES, timeout=0)

    anew = Parties(parties.folder, spec, TABLE, address=str(parties.folder / "empty"))
    anew.limits["north"] = {"tight": True}
    with pytest.raises(InputError, match="north refuses: its log has a masked study of the same sites but for tiny"):
        anew.finish()
