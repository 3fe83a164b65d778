"""`metafw coordinate` and `metafw site`."""

import json
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from helpers import assert_same_answer, command
from parties import LOGISTIC, ROWS, SITES, Parties
from servers import s3_server

import metafw
from metafw.sites.files import document_of

pytestmark = pytest.mark.usefixtures("undrawn")


def line(party):
    own = ["coordinate", "--sites", ",".join(SITES), "--out", "out"]
    own = own if party == "coordinator" else ["site", "--name", party, "--data", f"{party}.csv"]
    return [*own, "spec.yaml", "--folder", "box", "--timeout", "120"]


@pytest.mark.parametrize(
    "mapper",
    [
        LOGISTIC["mapper"],
        {"kind": "cox", "formula": "Surv(time, event) ~ x + group", "baseline": "common"},
        {"kind": "mixed", "formula": "y ~ x + group", "group": "id"},
    ],
    ids=lambda mapper: mapper["kind"],
)
def test_sites_agree_on_levels_and_reach_the_pooled_fit(tmp_path, mapper):
    result, expected = Parties(tmp_path, {"mapper": mapper}).finish(), metafw.run({"mapper": mapper}, ROWS)
    assert result.names == expected.names == metafw.load(tmp_path / "west").names
    assert_same_answer(result, expected.estimate, expected.std_error)


def test_the_folder_may_be_a_url(tmp_path):
    with s3_server():
        coordinator, *sites = Parties(tmp_path, address="s3://trial/study").together()
        assert coordinator.result().rows.used == len(ROWS)
    assert [site.exception() for site in sites] == [None] * 3


def test_a_wait_says_what_it_is_for_and_times_out(tmp_path):
    Parties(tmp_path)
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


@pytest.mark.parametrize("finished", [False, True])
def test_rows_that_have_changed_are_not_summarised_again_nor_passed_over(tmp_path, finished):
    parties = Parties(tmp_path)
    expected = parties.finish(["east"])
    if finished:
        assert parties.finish(["east"]).to_json() == expected.to_json()
        assert any(message.startswith("warning: the study in") and "old result" in message for message in parties.said)
    else:
        (tmp_path / "box/finished.json").unlink()
    ROWS.filter(site="east").with_columns(pl.col("x").round(1)).write_csv(tmp_path / "east.csv")
    for party in (lambda: parties.site("east"), lambda: parties.coordinator(["east"]))[: 1 + finished]:
        with pytest.raises(metafw.InputError, match="rows of site east have changed"):
            party()


def test_a_site_with_another_log_sends_nothing_and_the_result_says_so(tmp_path):
    parties = Parties(tmp_path)
    for party in (lambda: parties.coordinator(["east"], timeout=0), lambda: parties.site("east", timeout=0)):
        with pytest.raises(metafw.RunError, match="timed out"):
            party()
    assert any(message.startswith("The coordinator has stopped (timed out") for message in parties.said)
    before = parties.files()

    def second_process(reply):
        with pytest.raises(metafw.InputError, match=r"labels.json is not in the log .*new.log.*another process.*--log"):
            parties.site("east", log="new.log")
        return True

    parties.approve["east"] = second_process
    assert parties.finish(["east"]).warning_codes == ["name-clash"]
    assert parties.files()["reply-east-labels.json"] == before["reply-east-labels.json"]


def test_of_two_processes_with_one_name_and_one_log_only_one_goes_on(tmp_path):
    def overtaken(reply):
        del parties.approve["east"]
        parties.site("east")
        return True

    parties = Parties(tmp_path)
    parties.approve["east"] = overtaken
    coordinator, first = parties.together(["east"])
    assert "another process is answering as east" in str(first.exception())
    assert coordinator.result().rows.used == 1000


@pytest.mark.parametrize("first", ["coordinator", "east", "west"])
def test_all_hear_of_a_refusal_and_may_then_be_started_in_any_order(tmp_path, first):
    parties = Parties(tmp_path)
    parties.limits["west"] = {"max_rounds": 1}
    assert all("answers 1 at most" in str(party.exception()) for party in parties.together(["east", "west"]))
    del parties.limits["west"]
    with pytest.raises(metafw.RunError, match="timed out"):
        parties.coordinator(["east", "west"], timeout=0) if first == "coordinator" else parties.site(first, timeout=0)
    assert parties.finish(["east", "west"]).rows.used == 2000


def test_a_bad_name_in_tests_ends_the_study_before_any_sum_is_sent(tmp_path):
    parties = Parties(tmp_path, {**LOGISTIC, "tests": {"joint": ["group[e]"]}})
    assert all('no term or predictor "group[e]"' in str(party.exception()) for party in parties.together())
    assert not list((tmp_path / "box").glob("reply-*-0.json"))
    assert "joint" in Parties(tmp_path, {**LOGISTIC, "tests": {"joint": ["group[d]"]}}).finish().tests


def test_review_shows_each_reply_and_a_no_sends_nothing(tmp_path):
    parties = Parties(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        coordinator = pool.submit(parties.coordinator, ["east"])
        done = command(*line("east"), "--review", cwd=tmp_path, input="y\ny\nn\n")
    assert (done.returncode, done.stderr.count("Send it?"), "declined" in str(coordinator.exception())) == (2, 3, True)
    assert all(words in done.stderr for words in ('group: "a", "b", "c"', "1,000 of 1,000 rows", "answers round 1"))
    assert not (tmp_path / "box/reply-east-1.json").exists()


@pytest.mark.parametrize(
    ("mapper", "good"),
    [
        ({"kind": "glm", "formula": "y ~ x * group + factor(w) + log(z)"}, ["group[b]", "group:x", "factor(w)", "z"]),
        ({"kind": "glm", "response": "y", "predictors": ["x", "group"]}, ["group", "(Intercept)"]),
        ({"kind": "cox", "formula": "Surv(time, event) ~ ns(x, knots = 0, Boundary.knots = c(-2, 2))"}, ["x"]),
        ({"kind": "multinomial", "formula": "group ~ x", "levels": {"group": ["a", "b", "c"]}}, ["x", "x@b"]),
    ],
)
def test_a_name_that_the_spec_shows_to_be_bad_ends_the_study_before_anything_is_sent(tmp_path, mapper, good):
    parties = Parties(tmp_path, {"mapper": mapper, "tests": {"joint": [*good, "xx"]}})
    assert all('no term or predictor "xx"' in str(party.exception()) for party in parties.together(["east"]))
    assert sorted(parties.files()) == ["status.json", "study.json"]


@pytest.mark.parametrize("mapper", [{"formula": "y ~ ."}, {"response": "y"}])
def test_any_name_may_be_good_where_the_data_gives_the_predictors(tmp_path, mapper):
    with pytest.raises(metafw.RunError, match="timed out"):
        Parties(tmp_path, {"mapper": {"kind": "glm", **mapper}, "tests": {"joint": ["xx"]}}).coordinator(timeout=0)
