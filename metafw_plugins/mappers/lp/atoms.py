"""A column's distinct values with their counts and sums, which merge across partitions in bounded memory."""

import numpy as np

from metafw import Floats, Over, kernels, key, keyed, largest, statistic

_PLOTTED_POINTS = 60
_PLOTTED_ORDERS = 4
_BY_VALUE = Over("cells", "each column's values, with their rows and their sums of the response")
_SETTING = Over("no row", "settings of the request")


@statistic
class Atoms:
    """Rising `values`, with the weighted rows at each and their sum of another column.

    Past `most` values, neighbours are put together under the lowest of them, and the atoms are `thinned`: they are
    then good only as knots for bins of about equal count.
    """

    values: Floats = key(_BY_VALUE)
    counts: Floats = keyed(over=_BY_VALUE)
    sums: Floats = keyed(over=_BY_VALUE)
    most: int = largest(_SETTING)
    thinned: bool = largest(_SETTING, default=False)

    @classmethod
    def of(cls, x: Floats, other: Floats, weights: Floats | None, most: int) -> "Atoms":
        """Of the rows that have both columns."""
        atoms = kernels.atoms(x, other, weights)
        values, counts, sums = atoms.take(np.argsort(atoms[0]), axis=1)
        return cls(values=values, counts=counts, sums=sums, most=most).reduced()

    @property
    def n(self) -> float:
        return float(self.counts.sum())

    @property
    def mid_ranks(self) -> Floats:
        return np.asarray((np.cumsum(self.counts) - self.counts / 2) / self.n)

    def within(self, most: int) -> "Atoms":
        return Atoms(self.values, self.counts, self.sums, most, self.thinned).reduced()

    def reduced(self) -> "Atoms":
        if len(self.values) <= self.most:
            return self
        values, counts, sums = kernels.thin_atoms(self.values, self.counts, self.sums, self.most // 2)
        return Atoms(values=values, counts=counts, sums=sums, most=self.most, thinned=True)


def score_functions(atoms: Atoms, order: int) -> dict[str, Floats]:
    """The first few, at enough points for the report to draw them."""
    ranks, scores = atoms.mid_ranks, kernels.lp_polynomials(atoms.counts, min(order, _PLOTTED_ORDERS))
    shown = np.arange(len(ranks))
    if len(ranks) > _PLOTTED_POINTS:
        shown = np.unique(np.searchsorted(ranks, np.linspace(0, ranks[-1], _PLOTTED_POINTS)))
    return {"mid_ranks": ranks[shown].round(4), "scores": scores[:, shown].round(3)}
