"""A record's merge, JSON and change of basis follow from what its fields declare."""

from collections.abc import Mapping

import numpy as np
import pytest

import metafw
from metafw import Floats, Indices, key, keyed, largest, merged_by, summed
from metafw.contracts.statistic import through
from metafw.engine.codec import Codec


@metafw.statistic
class Table:
    times: Indices = key()
    events: Floats = keyed()
    worst: Floats = keyed(np.maximum)


@metafw.statistic
class Everything:
    score: Floats = summed(terms=1)
    tables: tuple[Table, ...] = summed()
    first: float = merged_by(np.minimum)
    late: bool = largest()
    named: Mapping[str, float] = summed(default={})
    loss: float | None = summed(default=None)


def part(times, **fields):
    table = Table(np.array(times, int), np.ones((len(times), 2)), np.array(times) * fields["first"] * 1.0)
    return Everything(score=np.array([1.0, 2.0]), tables=(table,), **fields)


PARTS = [
    part([1, 5], first=3.0, late=False, named={"a": 1.0}, loss=1.0),
    part([], first=2.0, late=True, named={"b": 2.0}),
    part([0, 5, 7], first=4.0, late=False, named={"a": 3.0}, loss=1.0),
]


@pytest.mark.parametrize("whole", [metafw.total(PARTS), PARTS[2] + (PARTS[1] + PARTS[0])])
def test_each_field_merges_by_its_rule(whole):
    assert Codec(["x", "z"]).encode(whole) == {
        "score": {"x": 3, "z": 6},
        "tables": [{"times": [0, 1, 5, 7], "events": [[1, 1], [1, 1], [2, 2], [1, 1]], "worst": [0, 3, 20, 28]}],
        "first": 2,
        "late": True,
        "named": {"a": 4, "b": 2},
    }


def test_only_what_runs_over_the_terms_changes_with_the_basis():
    changed = through(PARTS[0], np.array([[1.0, 0.0], [3.0, 2.0]]))
    assert (changed.score.tolist(), changed.loss) == ([7, 4], 1)


def test_a_field_that_does_not_say_how_it_merges_is_refused():
    with pytest.raises(TypeError, match=r"Vague\.rows must say how it merges"):
        metafw.statistic(type("Vague", (), {"__annotations__": {"rows": float}}))
    with pytest.raises(TypeError, match="must have one key"):
        metafw.statistic(type("Keyless", (), {"rows": keyed()}))
