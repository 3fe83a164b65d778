"""A model's prediction as a column, which is computed along with the derived ones."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from metafw.contracts.needs import Use
from metafw.data.expressions import Expression
from metafw.data.sql.steps import Program
from metafw.errors import listed, quoted
from metafw.foundation.arrays import Floats, Mask
from metafw.foundation.cautions import Caution

_NO_STEPS = Program(columns=(), textual=frozenset(), words={}, handed_on=frozenset(), steps=(), dated=None)


class Predicted(NamedTuple):
    """`unseen` has, by column, the rows with a level that the model was not fitted to."""

    values: Floats
    unseen: Mapping[str, Mask]


class Unseen(NamedTuple):
    prediction: str
    column: str
    level: str


def _unknown(batch: Any) -> Predicted:
    return Predicted(np.full(batch.rows, np.nan), {})


@attrs.frozen(eq=False)
class Model:
    """It can `predict` for a batch with its `uses`: columns of the source, or of its own `models` and `derive`.

    With only a `name`, it stands in for a model that is not fitted yet.
    """

    name: str
    uses: Sequence[Use] = ()
    derive: Mapping[str, str] = attrs.field(factory=dict)
    models: Mapping[str, "Model"] = attrs.field(factory=dict)
    predict: Callable[[Any], Predicted] = _unknown


@attrs.frozen(eq=False, kw_only=True)
class Prediction(Expression):
    """Its `inputs` are read as the model's uses, and not as the operands of SQL."""

    program: Program = _NO_STEPS
    column: str
    model: Model


def about_unseen(found: Iterable[Unseen]) -> Iterator[str]:
    levels: dict[tuple[str, str], list[str]] = {}
    for prediction, column, level in sorted(set(found)):
        levels.setdefault((prediction, column), []).append(level)
    for (prediction, column), own in levels.items():
        yield Caution(
            "unseen-levels",
            f"{quoted(prediction)} is missing where {quoted(column)} is {listed(map(quoted, own), 4)}, since its model"
            " was fitted to no such row. To predict there too, pool the rare levels with that model's max_levels.",
        )
