"""The response of all rows: its mean or base rate, and the words for it."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from metafw import Fits
from metafw_plugins.mappers.lp.columns import Ranker


@attrs.frozen(kw_only=True)
class Response:
    """It is `binary` if it is only 0 and 1, or has two `levels`. The `mean` is NaN if a site has not told its own."""

    name: str
    levels: Sequence[str]
    mean: float
    binary: bool
    weighted: bool

    @classmethod
    def of(cls, mapper: Ranker, fits: Fits) -> "Response":
        weight, total, _, _, others = sum(
            one.notes.get("response", np.full(5, np.nan)) for one in fits.summaries
        ) + np.zeros(5)
        name = mapper.response
        return cls(
            name=name,
            levels=fits.schema.levels.get(name, ()),
            mean=total / weight,
            binary=bool(others == 0),
            weighted=not mapper.repeats,
        )

    @property
    def _event(self) -> str:
        return f"{self.name} is {self.levels[:2][-1] if self.levels else 1}"

    @property
    def quantity(self) -> str:
        if self.binary:
            return f"{'weighted ' * self.weighted}share of rows where {self._event}"
        return (
            f"{'weighted ' * self.weighted}mean of {self.name}{', with its levels counted from 0' * bool(self.levels)}"
        )

    @property
    def headline(self) -> str:
        if math.isnan(self.mean):
            return f"The response is {self.name}."
        if self.binary and len(self.levels) != 1:
            return f"{self._event} in {100 * self.mean:.3g}% of the {'weighted ' * self.weighted}rows."
        mean = f"{self.mean:,.1f}" if abs(self.mean) >= 100 else f"{self.mean:.4g}"
        return f"The {self.quantity}{',' * bool(self.levels)} is {mean}."
