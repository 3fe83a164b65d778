"""An estimate with its interval, rounded as a journal prints it."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from metafw.results import wording
from metafw.results.parts import Term
from metafw.results.record import Record

_MOST_DECIMALS = 7
_LARGEST = 1e7


@attrs.frozen
class Interval:
    value: float
    low: float
    high: float
    is_ratio: bool

    @classmethod
    def of(cls, term: Term, *, ratio: bool) -> "Interval":
        values = np.array([term.estimate, term.ci_low, term.ci_high])
        with np.errstate(over="ignore"):
            value, low, high = (np.exp(values) if ratio else values).tolist()
        return cls(value, low, high, ratio)

    def text(self, decimals: int | None = None) -> str:
        if math.isnan(self.value):
            return "not estimable"
        decimals = self._decimals if decimals is None else decimals
        value, low, high = (_rounded(own, decimals) for own in (self.value, self.low, self.high))
        return value if math.isnan(self.low) else f"{value} ({low}, {high})"

    @property
    def is_illegible(self) -> bool:
        """A ratio for a unit that is far too small or too large."""
        return self.is_ratio and self.low <= self.high and (self._decimals is None or self.value >= _LARGEST)

    @property
    def _decimals(self) -> int | None:
        """Two digits of the interval's reach; for a ratio, two decimals or as many as tell the three apart."""
        reach = (self.high - self.low) / 2
        if self.is_ratio and not math.isnan(reach):
            values = (0.0, self.low, self.value, self.high)
            return next((k for k in range(2, _MOST_DECIMALS + 1) if len({round(v, k) for v in values}) == 4), None)
        return max(1 - math.floor(math.log10(reach)), 0) if 10.0 ** (1 - _MOST_DECIMALS) <= reach < math.inf else None


def _rounded(value: float, decimals: int | None) -> str:
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    return wording.number(value, 3) if decimals is None or abs(value) >= _LARGEST else f"{value:.{decimals}f}"


def abbreviations(results: Sequence[Record]) -> dict[str, str]:
    """Each ratio's initials, unless another has the same."""
    short = {own.ratio: "".join(word[0] for word in own.ratio.upper().split()) for own in results if own.ratio}
    return {name: own if list(short.values()).count(own) == 1 else name for name, own in short.items()}


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else wording.p_value(value)
