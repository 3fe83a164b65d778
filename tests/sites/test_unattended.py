"""`metafw coordinate` and `metafw site`."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
import yaml
from by_hand import periods
from helpers import assert_same_answer, command
from servers import s3_server

import metafw
from metafw.sites.box import Box
from metafw.sites.coordinating import Coordinator
from metafw.sites.files import document_of
from metafw.sites.guards import Limits
from metafw.sites.ledger import Ledger
from metafw.sites.serving import Server
from metafw.spec.loading import load_spec

SITES = ("east", "north", "west")
# Only one site has the level d, and 10 must come after 9.
ROWS = periods().with_columns(
    group=pl.when((pl.col("site") == "west") & (pl.col("z") > 18)).then(pl.lit("d")).otherwise("group"),
    w=pl.col("w") + 7,
)
MODELS = {
    "glm": {"kind": "glm", "family": "binomial", "formula": "binary ~ x + group + factor(w)"},
    "cox": {"kind": "cox", "formula": "Surv(time, event) ~ x + group", "baseline": "common"},
    "mixed": {"kind": "mixed", "formula": "y ~ x + group", "group": "id"},
}


def prepare(folder, mapper, rows=ROWS):
    (folder / "spec.yaml").write_text(yaml.safe_dump({"mapper": mapper}))
    for (site,), own in rows.group_by("site"):
        own.write_csv(folder / f"{site}.csv")


def line(party):
    own = ["coordinate", "--sites", ",".join(SITES), "--out", "out"]
    own = own if party == "coordinator" else ["site", "--name", party, "--data", f"{party}.csv"]
    return [*own, "spec.yaml", "--folder", "box", "--timeout", "120"]


def until(path):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize("model", MODELS)
def test_separate_processes_reach_the_pooled_fit_though_each_kind_is_killed(tmp_path, model):
    def start(party):
        return subprocess.Popen([sys.executable, "-m", "metafw", *line(party)], cwd=tmp_path, stdout=subprocess.DEVNULL)

    prepare(tmp_path, MODELS[model])
    parties = {party: start(party) for party in ("coordinator", *SITES)}
    try:
        for party, after in [("north", "reply-north-0.json"), ("coordinator", "request-1.json")]:
            until(tmp_path / "box" / after)
            parties[party].kill()
            parties[party].wait()
            parties[party] = start(party)
        assert [process.wait(120) for process in parties.values()] == [0] * 4
    finally:
        for process in parties.values():
            process.kill()
    result, expected = metafw.load(tmp_path / "out"), metafw.run({"mapper": MODELS[model]}, ROWS)
    assert result.names == expected.names
    assert_same_answer(result, expected.estimate, expected.std_error)
    logged = [json.loads(entry) for entry in (tmp_path / "north-sent.jsonl").read_text().splitlines()]
    sent = {path.name: json.loads(path.read_text()) for path in (tmp_path / "box").glob("reply-north-*")}
    assert {entry["name"]: entry["file"] for entry in logged} == sent


class Parties:
    """In threads."""

    def __init__(self, folder, mapper=MODELS["glm"], rows=ROWS, address=None):
        prepare(folder, mapper, rows)
        self.folder, self.address, self.said = folder, address or str(folder / "box"), []

    def box(self, *data, settings=(), timeout=30):
        analysis = load_spec(self.folder / "spec.yaml", settings, data, at_sites=True)
        return Box(address=self.address, spec=analysis, timeout=timeout, say=self.said.append)

    def coordinator(self, sites=SITES, **options):
        return Coordinator(self.box(**options), sites).run(self.folder / "out")

    def site(self, name, approve=None, **options):
        box, ledger = self.box(str(self.folder / f"{name}.csv"), **options), Ledger(self.folder / f"{name}.log")
        Server(box=box, name=name, limits=Limits(), ledger=ledger, approve=approve).run()

    def together(self, sites=SITES, **options):
        with ThreadPoolExecutor(4) as pool:
            return pool.submit(self.coordinator, sites), *(pool.submit(self.site, name, **options) for name in sites)

    def everything_sent(self):
        return "".join(path.read_text() for path in (self.folder / "box").iterdir())


def test_the_folder_may_be_a_url(tmp_path):
    with s3_server():
        coordinator, *sites = Parties(tmp_path, address="s3://trial/study").together()
        assert coordinator.result().rows.used == len(ROWS)
    assert [site.exception() for site in sites] == [None] * 3


def test_a_wait_says_what_it_is_for_and_times_out(tmp_path):
    prepare(tmp_path, MODELS["glm"])
    done = command(*line("coordinator")[:-1], "0.2", cwd=tmp_path)
    assert (done.returncode, done.stderr.splitlines()[0]) == (1, "Waiting for labels from east, north, west in box.")
    assert "timed out" in done.stderr


def test_a_half_synced_file_is_waited_for_and_its_site_sends_it_again(tmp_path):
    parties = Parties(tmp_path)
    expected = parties.together(["east"])[0].result()
    (tmp_path / "box/finished.json").unlink()
    reply = tmp_path / "box/reply-east-1.json"
    reply.write_text(reply.read_text()[:300])
    with pytest.raises(metafw.RunError, match=r"reply-east-1.json is incomplete"):
        parties.coordinator(["east"], timeout=0.1)
    logged = (tmp_path / "east.log").read_text()
    assert parties.together(["east"])[0].result().to_json() == expected.to_json()
    assert (tmp_path / "east.log").read_text() == logged


def test_a_file_of_another_study_is_refused(tmp_path):
    Parties(tmp_path, address=str(tmp_path / "old")).together(["east"])[0].result()
    (tmp_path / "box").mkdir()
    (tmp_path / "old/reply-east-labels.json").rename(tmp_path / "box/reply-east-labels.json")
    with pytest.raises(metafw.InputError, match="another study"):
        Parties(tmp_path).coordinator(["east"])


def test_a_site_obeys_only_its_own_spec(tmp_path):
    coordinator, site = Parties(tmp_path).together(["east"], settings=["source.where=z > 12"])
    assert all("differs from the spec in where" in str(party.exception()) for party in (coordinator, site))
    assert not list((tmp_path / "box").glob("reply*"))


def test_agreed_levels_cannot_merge_a_sites_labels(tmp_path):
    parties = Parties(tmp_path)
    with pytest.raises(metafw.RunError):
        parties.coordinator(["east"], timeout=0)
    box, study = parties.box(), json.loads((tmp_path / "box/study.json").read_text())["study"]
    levels = {"group": ["a", "(other)"], "w": ["8", "9", "10"]}
    box.put("levels.json", document_of(box.spec, "levels", 0, {"levels": levels, "study": study}))
    with pytest.raises(metafw.InputError, match="lack some of its labels"):
        parties.site("east")


def test_a_rare_label_stays_at_its_site_and_the_cause_reaches_the_coordinator(tmp_path):
    parties = Parties(tmp_path, rows=ROWS.with_columns(group=pl.when(id=0).then(pl.lit("leprosy")).otherwise("group")))
    coordinator, site = parties.together(["east"])
    assert all(words in str(site.exception()) for words in ('group = "leprosy"', "Merge the level"))
    assert 'site east refuses: a level of "group" has too few rows' in str(coordinator.exception())
    assert "leprosy" not in parties.everything_sent()


def test_a_bad_value_stays_at_its_site(tmp_path):
    parties = Parties(tmp_path, rows=ROWS.with_columns(binary=pl.when(id=0).then(31337).otherwise("binary")))
    coordinator, site = parties.together(["east"])
    assert ("31337" in str(site.exception()), "site east refuses" in str(coordinator.exception())) == (True, True)
    assert "31337" not in parties.everything_sent()


def test_rows_that_change_during_a_study_are_not_summarised_again(tmp_path):
    parties = Parties(tmp_path)
    parties.together(["east"])[0].result()
    (tmp_path / "box/finished.json").unlink()
    ROWS.filter(site="east")[1:].write_csv(tmp_path / "east.csv")
    with pytest.raises(metafw.InputError, match="have changed"):
        parties.site("east")


def test_review_shows_each_reply_and_a_no_sends_nothing(tmp_path):
    parties = Parties(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        coordinator = pool.submit(parties.coordinator, ["east"])
        done = command(*line("east"), "--review", cwd=tmp_path, input="y\ny\nn\n")
    assert (done.returncode, done.stderr.count("Send it?"), "declined" in str(coordinator.exception())) == (2, 3, True)
    assert all(words in done.stderr for words in ('group: "a", "b", "c"', "1,000 of 1,000 rows", "answers round 1"))
    assert not (tmp_path / "box/reply-east-1.json").exists()
