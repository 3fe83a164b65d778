"""A result as the model behind a predicted column."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.data.batch import FrameBatch
from metafw.data.levels import OTHER
from metafw.data.predicted import Model, Predicted
from metafw.errors import InputError, listed, quoted
from metafw.foundation.files import plain
from metafw.results.new_rows import NewRows
from metafw.results.prediction import Predictor
from metafw.results.record import Record

LINK = "link"


def model_of(result: Record, outcome: str | None) -> Model:
    """`outcome` is one of several that the model predicts, a time for a survival probability, or `LINK`."""
    is_time = outcome not in (None, LINK) and "baseline" in result.model
    predictor = Predictor.of(result, "response", [outcome] if is_time else None, None)
    if is_time:
        position = 0
    elif outcome == LINK and not predictor.outcomes:
        predictor, position = attrs.evolve(predictor, scale="link"), 0
    else:
        position = _position(outcome, predictor.outcomes)
    meaning = plain([outcome, result.spec["mapper"], result.estimate, result.model])
    return Model(
        name=hashlib.sha256(json.dumps(meaning).encode()).hexdigest(),
        uses=predictor.uses,
        derive=predictor.source.derive,
        predict=_Predicting(predictor, position),
    )


def _position(outcome: str | None, outcomes: Sequence[str]) -> int:
    if outcome in outcomes:
        return outcomes.index(outcome)
    if outcomes:
        raise InputError(
            f"the model predicts {listed(map(quoted, outcomes))}; name one after it, as in @{outcomes[-1]}"
        )
    if outcome is not None:
        raise InputError(
            f"the model has one prediction and no baseline hazard, so only @{LINK} can follow it, not @{outcome}"
        )
    return 0


@attrs.frozen(eq=False)
class _Predicting:
    """A level that the fit never met gives no prediction. It cannot be refused, since `where` may yet drop its rows."""

    predictor: Predictor
    position: int

    def __call__(self, batch: FrameBatch) -> Predicted:
        schema, uses = self.predictor.schema, self.predictor.uses
        closed = {name: levels for name, levels in schema.levels.items() if OTHER not in levels}
        opened: Mapping[str, Any] = {**schema.levels, **{name: (*levels, OTHER) for name, levels in closed.items()}}
        rows = NewRows.of(batch, attrs.evolve(schema, levels=opened), uses)
        columns, incomplete, unseen = dict(rows.columns), rows.incomplete, {}
        for use in (use for use in uses if use.role == "category" and use.name in closed):
            if (new := rows.codes(use.name) == len(closed[use.name])).any():
                columns[use.role, use.name] = np.where(new, 0, rows.codes(use.name))
                incomplete, unseen[use.column] = incomplete | new, new
        predicted = self.predictor.predict(attrs.evolve(rows, schema=schema, columns=columns, incomplete=incomplete))
        return Predicted(predicted if predicted.ndim == 1 else predicted[:, self.position], unseen)
