"""A consortium's folder: what it hides, what it refuses, and how its study goes on."""

import base64
import json
import re
import shutil

import attrs
import pytest
from helpers import assert_same_answer
from parties import ROWS, SITES, Parties, consortium_in

import metafw
from metafw.sites.box import STATUS, route_of
from metafw.sites.files import REPLYING, Damaged, MixUp, document_of, text_of
from metafw.sites.keys import PrivateKey
from metafw.sites.sealing import Route, Seal
from metafw.sites.status import Status

pytestmark = pytest.mark.usefixtures("undrawn")

MODEL = {"mapper": {"kind": "glm", "formula": "outcome_seen ~ exposure_given"}}
NAMED = ROWS.rename({"y": "outcome_seen", "x": "exposure_given"})
REPLY = "reply-east-1.json"


def sealed(folder, sites=SITES, masked=False, **options):
    return Parties(folder, {**MODEL, "consortium": consortium_in(folder, sites, masked)}, NAMED, **options)


def box_of(parties, party="coordinator", study="ours", **options):
    return attrs.evolve(parties.box(party=party, **options), study=study)


def reply(box):
    return document_of(box.spec, "evaluation", 1, {"site": "east", "study": box.study, "loss": 1.25})


def errors(futures):
    return [str(party.exception()) for party in futures]


@pytest.mark.parametrize("url", [False, True])
def test_a_sealed_study_reaches_the_pooled_fit_and_nothing_in_its_folder_can_be_read(tmp_path, url):
    parties = sealed(tmp_path, address=(tmp_path / "box").as_uri() if url else None)
    result, expected = parties.finish(), metafw.run(MODEL, NAMED)
    assert_same_answer(result, expected.estimate, expected.std_error)
    assert metafw.load(tmp_path / "west").to_json() == result.to_json()
    assert_same_answer(metafw.run(result.spec | {"source": None}, NAMED), expected.estimate, expected.std_error)
    assert {"study.json", "levels.json", "reply-west-0.json", "finished.json"} <= parties.files().keys()
    for text in parties.files().values():
        fields = json.loads(text)
        assert list(fields) == ["format", "kind", "consortium", "signer", "readers", "slots", "body", "signature"]
        for content in (text.encode(), base64.b64decode(fields["body"])):
            assert not re.search(rb'outcome_seen|exposure_given|Intercept|"(east|north|west)"|\d\.\d{5}', content)
    assert "exposure_given" in json.loads((tmp_path / "east.log").read_text().splitlines()[1])["file"]["terms"]


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", [REPLY, "refusal-east.json", "clash-east.json", "request-1.json"])
def test_a_file_opens_for_those_who_need_it_and_for_no_other(tmp_path, name, masked):
    parties = sealed(tmp_path, masked=masked)
    author = box_of(parties, route_of(name).site or "coordinator")
    author.put(name, reply(author))
    for party in ("coordinator", *SITES):
        if party in ("coordinator", "east") or name == "request-1.json" or (masked and name == REPLY):
            assert box_of(parties, party).get(name, REPLYING).content["loss"] == 1.25
        else:
            with pytest.raises(MixUp, match=f"{name} is misdirected: it is not encrypted to site {party}"):
                box_of(parties, party).get(name, REPLYING)


def test_a_sites_name_is_read_whole_from_a_files():
    assert route_of("reply-st. mary-2-10.json") == Route("st. mary-2", reply=True)
    assert route_of("refusal-reply-a-1.json") == Route("reply-a-1")


def written_by(east, name=REPLY, route=None, **changes):
    """The text of east's reply, as it would be with these changes."""
    return attrs.evolve(east.seal, **changes).closed(text_of(reply(east)), name, route or route_of(name), east.place)


def forged(east, key, monkeypatch):
    monkeypatch.setattr(Seal, "require_role", lambda seal, site: None)
    return written_by(east, key=key)


def claimed(east, monkeypatch):
    """Signed with another key than the one that it names."""
    sign = PrivateKey.generate().sign
    monkeypatch.setattr(PrivateKey, "sign", lambda key, message: sign(message))
    return written_by(east)


BAD = {
    "is not sealed": lambda east, *_: text_of(reply(east)),
    "does not match its signature": lambda east, _, patch: claimed(east, patch),
    "signed with a key that the spec does not list": lambda east, _, patch: forged(east, PrivateKey.generate(), patch),
    "signed with the key of site west": lambda east, own, patch: forged(east, own.box(party="west").key, patch),
    "signed with the key of the coordinator": lambda east, own, patch: forged(east, own.box().key, patch),
    'a replay: it was written as "reply-east-0.json"': lambda east, *_: written_by(east, "reply-east-0.json"),
    "belongs to another study": lambda east, *_: written_by(attrs.evolve(east, study="old")),
    "encrypted to other parties": lambda east, *_: written_by(east, route=Route("east")),
    "another consortium block": lambda east, *_: written_by(
        east, consortium=attrs.evolve(east.spec.consortium, masked=False)
    ),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file_is_refused_by_name_and_is_not_waited_for(tmp_path, monkeypatch, cause):
    parties = sealed(tmp_path, masked=True)
    (tmp_path / "box").mkdir()
    (tmp_path / "box" / REPLY).write_text(BAD[cause](box_of(parties, "east"), parties, monkeypatch))
    with pytest.raises(MixUp, match=f"{REPLY} .*{cause}"):
        box_of(parties, timeout=0).wait("it", {"east": REPLY}, REPLYING, lambda: False)


def test_no_letter_of_a_file_can_be_changed_but_any_start_of_it_is_waited_for(tmp_path):
    east = box_of(sealed(tmp_path), "east")
    text = written_by(east).encode().strip()

    def outcome(content):
        try:
            east.seal.opened(content, REPLY, route_of(REPLY), REPLY)
        except MixUp as error:
            return type(error)

    letters = [k for k in range(len(text) - 1) if not text[k : k + 1].isspace()]
    assert {outcome(text[:k] + bytes([text[k] ^ 1]) + text[k + 1 :]) for k in letters} == {MixUp}
    assert {outcome(content) for content in (text + b"x", text.replace(b"{", b'{"more": 1,'), b"{}")} == {MixUp}
    assert {outcome(text[:k]) for k in range(len(text))} == {outcome(text[:99] + bytes(99) + text[198:])} == {Damaged}
    assert outcome(text.replace(b"\n", b"\r\n")) is None


def test_an_older_status_is_refused(tmp_path):
    parties, path = sealed(tmp_path), tmp_path / "box" / STATUS
    coordinator, site = box_of(parties), box_of(parties, "east")
    Status(1, "paused", "it was interrupted").tell(coordinator)
    old = path.read_text()
    Status(1).tell(coordinator)
    assert Status.of(site).state == "running"
    path.write_text(old)
    with pytest.raises(MixUp, match=r"status\.json is a replay"):
        Status.of(site)


def altered(path):
    fields = json.loads(path.read_text())
    path.write_text(json.dumps({**fields, "body": fields["body"][::-1]}))


@pytest.mark.parametrize("name", ["reply-east-0.json", "levels.json", "study.json", "finished.json"])
def test_once_a_bad_file_is_removed_the_study_goes_on_and_nothing_is_answered_twice(tmp_path, name):
    parties = sealed(tmp_path, ["east"])
    expected, box = parties.finish(["east"]), tmp_path / "box"
    replies = [line for line in (tmp_path / "east.log").read_text().splitlines() if '"name": "reply' in line]
    altered(box / name)
    if name != "finished.json":
        (box / "finished.json").unlink()
    assert all(f"{name} was altered" in error for error in errors(parties.together(["east"])))
    (box / name).unlink()
    assert parties.finish(["east"]).to_json() == expected.to_json()
    assert [line for line in (tmp_path / "east.log").read_text().splitlines() if '"name": "reply' in line] == replies


@pytest.mark.parametrize("name", ["status.json", "study.json", "refusal-east.json"])
def test_a_waiting_coordinator_names_a_file_that_is_slipped_in(tmp_path, name):
    class Slipping(list):
        def append(self, message):
            (tmp_path / "box" / name).write_text('{"format": 1}')

    parties = sealed(tmp_path)
    parties.said = Slipping()
    with pytest.raises(MixUp, match=f"{name} is not sealed"):
        parties.coordinator(timeout=5)


def test_files_of_an_old_study_are_refused_and_a_whole_copy_is_named_as_one(tmp_path):
    parties = sealed(tmp_path, ["east"], address=str(tmp_path / "old"))
    parties.finish(["east"])
    for k, names in enumerate([["finished.json"], ["levels.json", "reply-east-labels.json"]]):
        (folder := tmp_path / f"new{k}").mkdir()
        for name in names:
            shutil.copy(tmp_path / "old" / name, folder)
        parties.address = str(folder)
        with pytest.raises(MixUp, match=f"{names[-1]} belongs to another study"):
            parties.coordinator(["east"])
    parties.address = str(shutil.copytree(tmp_path / "old", tmp_path / "box", ignore=lambda *_: ["finished.json"]))
    parties.coordinator(["east"])
    assert re.match(r"warning: .*study\.json was written at .* to another folder", parties.said[-1])


@pytest.mark.parametrize(
    ("setting", "at_coordinator", "at_site"),
    [
        ("consortium=null", "is sealed, and this spec has no consortium", "study.json is not sealed"),
        ("consortium.masked=true", "no site can join: .*another consortium block", "another consortium block"),
    ],
)
def test_a_coordinator_with_another_block_does_not_wait(tmp_path, setting, at_coordinator, at_site):
    parties = sealed(tmp_path)
    with pytest.raises(metafw.RunError, match="timed out"):
        parties.coordinator(settings=[setting], timeout=0)
    for site in SITES:
        with pytest.raises(MixUp, match=at_site):
            parties.site(site)
    with pytest.raises(metafw.InputError, match=at_coordinator):
        parties.coordinator(settings=[setting])


def test_a_site_with_another_block_is_told_so_and_joins_once_it_has_the_right_one(tmp_path):
    parties = sealed(tmp_path)
    with pytest.raises(metafw.RunError, match="timed out"):
        parties.coordinator(timeout=0)
    for setting, cause in {"consortium=null": "is sealed, and", "consortium.masked=true": "another consortium"}.items():
        with pytest.raises(MixUp, match=f"study.json .*{cause}"):
            parties.site("east", settings=[setting])
    with pytest.raises(metafw.RunError, match="timed out"):
        parties.site("east", timeout=0)
    assert sorted(parties.files()) == ["reply-east-labels.json", "status.json", "study.json"]


def test_a_coordinator_waits_for_one_site_with_another_block_but_not_for_all(tmp_path):
    parties = sealed(tmp_path)
    with pytest.raises(metafw.RunError, match="timed out"):
        parties.coordinator(timeout=0)
    for site, ending in zip(SITES, ["timed out", "timed out", "no site can join"], strict=True):
        with pytest.raises(MixUp):
            parties.site(site, settings=["consortium.masked=true"])
        with pytest.raises(metafw.MetafwError, match=ending):
            parties.coordinator(timeout=0)
    assert any("warning: site north has not joined" in message for message in parties.said)
    assert parties.finish().rows.used == len(NAMED)


def test_masked_sites_must_agree_on_the_reducer(tmp_path):
    parties = sealed(tmp_path, masked=True)
    east = box_of(parties, "east", settings=["reducer.rounds=7"])
    east.put(REPLY, reply(east))
    with pytest.raises(MixUp, match="differs from the spec in reducer"):
        box_of(parties).get(REPLY, REPLYING)
