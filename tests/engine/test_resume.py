import json

import numpy as np
import pytest
from helpers import REGRESSIONS, study
from troubled import Trial, answer

import metafw
from metafw.engine import journal, run
from metafw.engine.codec import Codec


@pytest.fixture
def trial(tmp_path, monkeypatch):
    # Drawing the reports would take most of the time.
    monkeypatch.setattr(metafw.Result, "to_html", lambda self: "")
    return Trial(tmp_path)


def interrupt(trial, step="fit", after=0):
    order = trial.order("raise", step, after=after)
    with pytest.raises(metafw.RunError, match="partition 4"):
        trial.run(out=trial.out)
    order.unlink()
    return trial.out / ".checkpoint"


def names(trial, step):
    return "".join(call["name"] for call in trial.calls(step))


def test_finished_partitions_are_not_fitted_again(trial):
    expected = answer(trial.run())
    checkpoint = interrupt(trial)
    assert answer(trial.run(out=trial.out, resume=True)) == expected == answer(metafw.load(trial.out))
    assert names(trial, "fit") == "456"
    assert not checkpoint.exists()


@pytest.mark.parametrize(("cut", "again"), [(0, "456"), (1, "3456"), (40, "3456")])
def test_finished_rounds_are_not_evaluated_again_even_after_a_torn_record(trial, cut, again, monkeypatch):
    monkeypatch.setattr(journal, "_SECONDS_BETWEEN_TOTALS", -1)
    whole = trial.run()
    checkpoint = interrupt(trial, "evaluate", after=1)
    checkpoint.write_bytes(checkpoint.read_bytes()[: -cut or None])
    assert answer(trial.run(out=trial.out, resume=True)) == answer(whole)
    assert (names(trial, "fit"), names(trial, "evaluate")) == ("", again + "123456" * (whole.rounds - 2))


@pytest.mark.parametrize("kind", [*REGRESSIONS, "lp"])
def test_every_mapper_replays_bit_for_bit(trial, kind, monkeypatch):
    blocks = {
        "mapper": REGRESSIONS.get(kind, {"kind": "lp", "response": "y"}),
        "reducer": None if kind in REGRESSIONS else "exact",
    }
    with monkeypatch.context() as patch:
        patch.setattr(run, "save_folder", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            trial.run(blocks=blocks, out=trial.out)
    monkeypatch.setattr(run, "save_folder", lambda *_: None)
    resumed = trial.run(blocks=blocks, out=trial.out, resume=True)
    assert resumed.notes[-1].startswith("Resumed")
    assert answer(resumed) == answer(trial.run(blocks=blocks))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda trial: trial.spec["partitioner"].update(seed=7), "the spec changed"),
        (lambda trial: study(400, seed=1).write_csv(trial.data / "part-1.csv"), "the data changed"),
        (lambda trial: (trial.out / ".checkpoint").write_bytes(b"\xff"), "the checkpoint is damaged"),
        (lambda trial: (trial.out / ".checkpoint").unlink(), "holds no unfinished run"),
    ],
)
def test_a_run_starts_afresh_and_says_why(trial, change, reason, caplog):
    interrupt(trial)
    change(trial)
    resumed = trial.run(out=trial.out, resume=True)
    assert names(trial, "fit") == "123456"
    assert reason in resumed.notes[-1]
    assert reason in caplog.text
    assert answer(resumed) == answer(trial.run())


def test_resuming_needs_a_folder(trial):
    with pytest.raises(metafw.InputError, match="--out"):
        trial.run(resume=True)


@pytest.mark.parametrize("compact", [False, True])
def test_records_keep_what_is_not_finite(compact):
    values, codec = np.array([np.inf, -np.inf, np.nan, 0.1]), Codec("abcd", compact)
    sent = metafw.Evaluation(
        n=2.0, score=values, sensitivity=np.eye(4), loss=np.inf, pearson=np.nan, sums={"s": values}
    )
    back = codec.decode(metafw.Evaluation, json.loads(json.dumps(codec.encode(sent), allow_nan=False)))
    np.testing.assert_equal([back.score, back.sums["s"], back.loss, back.pearson], [values, values, np.inf, np.nan])
