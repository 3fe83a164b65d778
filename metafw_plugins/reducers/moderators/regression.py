"""Each term's meta-regression, as metafor's rma(mods = ) has it."""

from collections.abc import Callable, Iterator

import attrs
import numpy as np

from metafw import Floats, Indices, Mask
from metafw.numerics import Inverse, ModeratedStudies, Studies, distributions

# The means of a constant differ by rounding.
_CONSTANT = 1e-11


@attrs.frozen
class Method:
    tau2: Callable[[Studies], Floats]
    knapp_hartung: bool


@attrs.frozen(eq=False, kw_only=True)
class Line:
    """One term's fit to the partitions that are `present`, on the moderators that are `kept`.

    The `coefficients` are the mean at the `centre`, and then the slopes. RRᵀ is their covariance, for the `root` R.
    `total` is τ² without the moderators, and `q` Cochran's Q about the line.
    """

    present: Mask
    kept: Mask
    centre: Floats
    coefficients: Floats
    root: Floats
    tau2: float
    total: float
    q: float
    df: float | None

    @property
    def spare(self) -> int:
        return int(self.present.sum()) - len(self.coefficients)

    @property
    def explained(self) -> float:
        return max(1 - self.tau2 / self.total, 0.0) if self.total > 0 else 0.0

    def at(self, values: Floats) -> tuple[Floats, Floats]:
        """The mean and its variance, for each row of the moderators' values."""
        x = np.column_stack([np.ones(len(values)), values[:, self.kept] - self.centre])
        return x @ self.coefficients, np.sum((x @ self.root) ** 2, axis=1)

    def reported(self) -> tuple[Floats, Floats]:
        """The intercept and each moderator's slope, and their variances."""
        found, own = np.full((2, 1 + len(self.kept)), np.nan), np.append(True, self.kept)
        found[:, own] = self.coefficients, np.sum(self.root**2, axis=1)
        found[:, :1] = self.at(np.zeros((1, len(self.kept))))
        return found[0], found[1]

    def test(self) -> tuple[float, float]:
        """That all slopes are zero: χ², or F if there are `df`; and its p-value."""
        slopes, root = self.coefficients[1:], self.root[1:]
        statistic = float(slopes @ Inverse.of(root @ root.T).matrix @ slopes)
        if self.df is None:
            return statistic, float(distributions.chi2_tail(statistic, len(slopes)))
        return statistic / len(slopes), float(distributions.f_tail(statistic / len(slopes), len(slopes), self.df))


def lines(studies: Studies, values: Floats, method: Method) -> dict[int, Line]:
    """By term, where there is one. `values` is partitions by moderators. Terms with the same partitions go together."""
    present = np.isfinite(studies.v) & np.isfinite(values).all(axis=1, keepdims=True)
    alike: dict[bytes, list[int]] = {}
    for term, own in enumerate(present.T):
        alike.setdefault(own.tobytes(), []).append(term)
    found = (_lines(studies, values, method, present[:, terms[0]], np.array(terms)) for terms in alike.values())
    return dict(sorted(pair for pairs in found for pair in pairs))


def _lines(
    studies: Studies, values: Floats, method: Method, present: Mask, terms: Indices
) -> Iterator[tuple[int, Line]]:
    if present.sum() < 3:
        return
    kept = _independent(values[present])
    x = values[present][:, kept]
    if not 0 < kept.sum() < len(x) - 1:
        return
    y, v, centre = studies.y[present][:, terms], studies.v[present][:, terms], x.mean(axis=0)
    moderated = ModeratedStudies(y, v, np.column_stack([np.ones(len(x)), x - centre]))
    tau2, total, q = method.tau2(moderated), method.tau2(Studies(y, v)), moderated.heterogeneity()[0]
    (coefficients, roots, squares), spare = moderated.regressed(tau2), float(moderated.spare[0])
    for k, term in enumerate(terms.tolist()):
        line = Line(
            present=present,
            kept=kept,
            centre=centre,
            coefficients=coefficients[k],
            root=roots[k] * (np.sqrt(squares[k] / spare) if method.knapp_hartung else 1.0),
            tau2=float(tau2[k]),
            total=float(total[k]),
            q=float(q[k]),
            df=spare if method.knapp_hartung else None,
        )
        yield term, line


def _independent(values: Floats) -> Mask:
    varies = np.ptp(values, axis=0) > _CONSTANT * np.abs(values).max(axis=0)
    centred = (values - values.mean(axis=0)) * varies
    return Inverse.of(centred.T @ centred).kept
