"""The source's `expect`: the values that a column may have."""

from collections.abc import Mapping, Sequence
from datetime import datetime

import attrs
import numpy as np

from metafw.contracts.source import Expected
from metafw.data.labels import Spelling, numbered
from metafw.errors import OptionError, listed, quoted, suggestion
from metafw.foundation.arrays import Floats, Mask

_ENDS = {"min": -np.inf, "max": np.inf}
_SECONDS_A_DAY = 86_400


@attrs.frozen
class Between:
    """Dates count in days since 1970. `words` has the ends as the spec wrote them."""

    name: str
    low: float
    high: float
    words: str

    def breaks(self, numbers: Floats) -> Mask:
        return np.asarray((numbers < self.low) | (numbers > self.high))


@attrs.frozen
class OneOf:
    name: str
    values: tuple[str, ...]

    @property
    def words(self) -> str:
        return f"one of {listed(map(quoted, self.values), 8)}"

    def breaks(self, labels: Sequence[tuple[str, float | None]]) -> Mask:
        """Each label comes with its number. As among levels, 7.0 is 7 and TRUE is 1, but 007 is not 7."""
        spelt = Spelling(numeric=True, boolean=True)
        allowed = {spelt(*pair) for pair in numbered(self.values)}
        return np.array([spelt(*pair) not in allowed for pair in labels], bool)


Expectation = Between | OneOf


def expectation(name: str, expected: Expected) -> Expectation:
    key = f"source.expect.{name}"
    if not expected:
        raise OptionError(key, "list the values, as in [f, m], or give a range, as in {min: 18, max: 110}")
    if not isinstance(expected, Mapping):
        return OneOf(name, tuple(expected))
    if odd := [end for end in expected if end not in _ENDS]:
        raise OptionError(key, f"a range has no {quoted(odd[0])}{suggestion(odd[0], list(_ENDS))}")
    low, high = (_number(expected.get(end, default), key) for end, default in _ENDS.items())
    if low > high:
        raise OptionError(key, "its min is above its max")
    written = {end: value if isinstance(value, str) else f"{value:.15g}" for end, value in expected.items()}
    words = [f"{phrase} {written[end]}" for end, phrase in (("min", "at least"), ("max", "at most")) if end in written]
    return Between(name, low, high, " and ".join(words))


def _number(end: float | str, key: str) -> float:
    if not isinstance(end, str):
        return end
    try:
        return (datetime.fromisoformat(end) - datetime(1970, 1, 1)).total_seconds() / _SECONDS_A_DAY
    except (ValueError, TypeError):
        raise OptionError(key, f"a range ends at numbers, or at dates such as 2024-01-31, not {quoted(end)}") from None
