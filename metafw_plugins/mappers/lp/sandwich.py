"""The robust variance of LP statistics, made safe for rare values."""

from functools import cached_property

import attrs
import numpy as np

from metafw import Fits, Floats, Mask, Sums

# With fewer effective rows a sandwich is too small: a flag whose rows have no event would get z = −√rows.
ENOUGH_ROWS = 50
# Of 1/n. A sandwich that is this small comes from a perfect fit, and says nothing.
_VANISHING = 1e-10


@attrs.frozen(eq=False)
class InfluenceSums:
    """`kernels.Responses.influence_sums` by predictor. `units`, `rows` and `squared_weights` have one column."""

    products: Floats
    fourth: Floats
    units: Floats
    rows: Floats
    squared_weights: Floats
    unclustered: Floats
    score_squares: Floats
    response_squares: Floats

    @classmethod
    def of(cls, sums: Floats, order: int) -> "InfluenceSums":
        ends = np.cumsum([order**2, order, 1, 1, 1, order, order, 1])
        products, *others = np.split(sums, ends[:-1], axis=1)
        return cls(products.reshape(-1, order, order), *others)

    @np.errstate(invalid="ignore", divide="ignore")
    def unrelated(self, *, repeats: bool) -> Floats:
        """Σq² as it would be for independent rows and no relation. Survey weights may go with either column."""
        squares = self.squared_weights + 0 * self.fourth
        return np.fmax(squares if repeats else self.score_squares * self.response_squares / squares, 1e-300)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Sandwich:
    """By predictor and order, for the terms that are `known`. Its variances are multiples of the `unrelated` one."""

    sums: InfluenceSums
    unrelated: Floats
    weight: Floats
    known: Mask
    effective: Floats

    @cached_property
    def _own(self) -> Floats:
        return np.where(self.known, self._relative.diagonal(0, 1, 2), np.nan)

    @property
    def _relative(self) -> Floats:
        root = np.sqrt(self.unrelated)
        return np.asarray(self.sums.products / root[:, None] / root[..., None])

    @property
    def _plain(self) -> Floats:
        """1/n, where the weights are equal."""
        return np.where(self.known, self.unrelated / np.where(self.known, self.weight, 1) ** 2, np.nan)

    @cached_property
    def _thin(self) -> Mask:
        return (self.effective < ENOUGH_ROWS) | (self._own < _VANISHING)

    @property
    def variance(self) -> Floats:
        return np.where(self._thin, np.maximum(self._own, 1), self._own) * self._plain

    @cached_property
    @np.errstate(invalid="ignore", divide="ignore")
    def df(self) -> Floats:
        """The effective clusters."""
        effective = (self._own * self.unrelated) ** 2 / self.sums.fourth
        return np.where(self._own < _VANISHING, self.sums.units - 1, effective)

    @property
    def correlation(self) -> Floats:
        """Rare values can hide in a combination of the orders, so the floor holds in every direction."""
        known, floored = self.known, np.any(self.known & self._thin, axis=1)
        matrices = np.where(known[:, None] & known[..., None], self._relative, np.eye(known.shape[1]))
        values, vectors = np.linalg.eigh(matrices[floored])
        matrices[floored] = vectors * np.maximum(values, 1)[:, None] @ vectors.transpose(0, 2, 1)
        deviations = np.sqrt(matrices.diagonal(0, 1, 2))
        return np.asarray(matrices / deviations[:, None] / deviations[..., None])

    @np.errstate(invalid="ignore", divide="ignore")
    def for_combining(self, terms: Mask) -> tuple[Floats, Sums]:
        """The variances that a partition is weighted by, and the notes from which `correction` follows.

        With rare values a sandwich rises and falls with the estimate, so weighting by it would bias the mean. A thin
        term gets 1/n times its design effect, in which that cancels.
        """
        design_effect = np.where(self._own < _VANISHING, 1, self._own * self.unrelated / self.sums.unclustered)
        weighting, spare = np.where(self._thin, np.maximum(design_effect, 1), self._own), self.sums.units - 1
        # Satterthwaite's degrees of freedom, by which Q allows for the noise in a variance.
        noise = 2 * self.df / np.maximum(1 - self.df / self.sums.units, 1e-9)
        notes = {
            "df": np.where(self._thin, spare, np.minimum(noise, spare)),
            "effective clusters": self.df,
            "sandwich": self._own / weighting,
            "floor": np.where(self._thin, 1 / weighting, 1.0),
        }
        by_term = {name: np.where(self.known, own, np.nan)[terms] for name, own in notes.items()}
        return weighting * self._plain, {**by_term, "correlation": self.correlation}


@np.errstate(invalid="ignore", divide="ignore")
def correction(fits: Fits) -> tuple[Floats, Floats]:
    """For a weighted mean of the partitions' statistics: the factor that makes its variance a sandwich, and its df."""

    def noted(name: str) -> Floats:
        return np.nan_to_num([summary.notes[name] for summary in fits.summaries])

    weights = np.nan_to_num(1 / fits.variances)
    sandwich, floor = (np.sum(weights * noted(name), axis=0) / weights.sum(axis=0) for name in ("sandwich", "floor"))
    df = noted("effective clusters").sum(axis=0)
    return np.maximum(sandwich, floor), np.where(df > 0, df, np.nan)
