"""What a result keeps of the partitions' own terms, so that it can predict."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.foundation.arrays import Floats
from metafw.numerics.basis import Basis
from metafw.regression.limit import Limit
from metafw.regression.specific.arrowhead import Split
from metafw.regression.specific.terms import Errors, OwnTerms

# Past this many covariances between own and common terms, they would be most of a result's file.
MOST_COVARIANCES = 250_000


def stored(own: OwnTerms) -> dict[str, Any]:
    errors = attrs.evolve(
        own.errors, own=np.where(np.reshape(own.vanishing.any(axis=1), (-1, 1, 1)), np.nan, own.errors.own)
    )
    unsettled = {str(k): np.vstack([fit.flat, fit.receding]) for k, fit in enumerate(own.fits)}
    kept = ("lean", "common", "own", "cross")
    # With no intercept to make up for centring, as in a Cox model, predictions need the reported origin.
    whole, centred = own.whole, bool(own.whole.layout.unpenalised)
    basis = whole.basis if centred else whole.reporting_basis
    return {
        "terms": whole.layout.terms,
        "positions": own.split.own,
        "by": whole.grouped_by,
        "centre": basis.centre,
        "spread": basis.spread,
        "to_basis": None if centred else whole.reported,
        "common": own.common,
        "own": np.where(own.unconverged[:, None], np.nan, own.own),
        "lacking": {str(k): np.flatnonzero(own.lacking[k]) for k in np.flatnonzero(own.lacking.any(axis=1))},
        "unsettled": {k: directions for k, directions in unsettled.items() if len(directions)},
        "receding": own.split.joined(-np.swapaxes(own.errors.lean @ own.receding.T, 1, 2), own.receding),
        "errors": {name: getattr(errors, name) for name in kept} if errors.lean.size <= MOST_COVARIANCES else None,
    }


@attrs.frozen(eq=False, kw_only=True)
class StoredTerms:
    """The `terms` are all the model's, in `basis`. The partitions were cut `by` some columns, or by none."""

    terms: Sequence[str]
    by: Sequence[str]
    basis: Basis
    split: Split
    errors: Errors | None
    _stored: Mapping[str, Any]

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "StoredTerms":
        arrays: dict[str, Any] = {name: np.array(own, float) for name, own in (stored["errors"] or {}).items()}
        return cls(
            terms=stored["terms"],
            by=stored["by"],
            basis=Basis(np.array(stored["centre"], float), np.array(stored["spread"], float)),
            split=Split.of(np.isin(np.arange(len(stored["terms"])), stored["positions"])),
            errors=Errors(**arrays) if arrays else None,
            stored=stored,
        )

    def lacking(self, k: int) -> list[str]:
        return [self.terms[self.split.own[term]] for term in self._stored["lacking"].get(str(k), ())]

    def limit(self, k: int) -> Limit:
        """That of partition k, but for its errors. A row whose prediction the rows left open counts as separated."""
        split, stored = self.split, self._stored
        unsettled = np.reshape(stored["unsettled"].get(str(k), ()), (-1, len(split.own)))
        receding = np.reshape(stored["receding"][k], (-1, split.size))
        theta = split.joined(np.array(stored["own"][k], float), np.array(stored["common"], float))
        return Limit(
            estimate=self._in_basis(theta),
            receding=self._in_basis(np.vstack([receding, split.joined(unsettled, np.zeros(len(split.common)))])),
            covariance=np.zeros((0, 0)),
            root=None,
        )

    def covariance(self, k: int) -> Floats:
        """That of all of partition k's terms."""
        errors = self.errors
        assert errors is not None
        own, common = np.eye(self.split.size)[:, self.split.own], np.eye(self.split.size)[:, self.split.common]
        moved = common - own @ errors.lean[k]
        cross = own @ errors.cross[k] @ moved.T
        covariance = moved @ errors.common @ moved.T + cross + cross.T + own @ errors.own[k] @ own.T
        return self._in_basis(self._in_basis(covariance).T)

    def _in_basis(self, thetas: Floats) -> Floats:
        """Along the last axis, from the basis of the fit."""
        matrix = self._stored["to_basis"]
        return thetas if matrix is None else np.asarray(thetas @ np.array(matrix, float).T)
