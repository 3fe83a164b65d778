"""All partitions' summaries, as a reducer sees them."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from metafw.contracts.capabilities import Capability, HasInformation, HasNuisance
from metafw.contracts.mapper import Layout, Mapper
from metafw.contracts.needs import Schema
from metafw.contracts.rounds import total
from metafw.contracts.summary import Evaluation, LocalFit, Request, Summary, Sums
from metafw.foundation.arrays import Floats
from metafw.numerics.basis import Basis
from metafw.numerics.linalg import Inverse


class Profiles(Capability):
    """Some terms may be each partition's own, so that a reducer combines only the others."""

    provides = frozenset({"profile"})

    @abstractmethod
    def common_terms(self, schema: Schema, layout: Layout) -> Sequence[str]: ...

    @abstractmethod
    def common(self, fits: "Fits") -> "Fits":
        """The fits of the terms that the partitions share, with the given ones as their `whole`."""


@attrs.frozen(eq=False, slots=False)
class Fits:
    """Summaries in partition order. Every `LocalFit` is in the common `basis`.

    `arbitrary` partitions mean nothing, so that only the pooled answer does. `at_sites`, a round may take a day.
    `moments` has the terms' means and standard deviations, where the basis does not. The partitioner has kept the rows
    that are equal in the columns `grouped_by` together. `level` is that of the intervals. Where the mapper's
    clusters are `spanning`, some lie in several partitions. `dropped` counts, by cause, the rows that the mapper left
    out itself.

    Sites that are `masked` count as one partition, whose answers are their totals. No sum of a covariate may then be
    asked for over fewer than `min_rows` rows, and the numbers that are `two_valued` over all sites count as categories.
    """

    mapper: Mapper[Any]
    schema: Schema
    layout: Layout
    names: tuple[str, ...]
    summaries: tuple[Summary, ...]
    basis: Basis
    arbitrary: bool = attrs.field(default=False, kw_only=True)
    at_sites: bool = attrs.field(default=False, kw_only=True)
    moments: Basis | None = None
    grouped_by: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    level: float = attrs.field(default=0.95, kw_only=True)
    spanning: bool = attrs.field(default=False, kw_only=True)
    dropped: Mapping[str, int] = attrs.field(factory=dict, kw_only=True)
    masked: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    min_rows: int = attrs.field(default=0, kw_only=True)
    two_valued: frozenset[str] = attrs.field(default=frozenset(), kw_only=True)
    _whole: "Fits | None" = attrs.field(default=None, kw_only=True)

    @classmethod
    def gather(
        cls,
        mapper: Mapper[Any],
        schema: Schema,
        layout: Layout,
        names: Sequence[str],
        summaries: list[Summary],
        keep: Callable[[Summary], Summary] = lambda summary: summary,
    ) -> "Fits":
        """Bring the summaries to one basis. The list is changed in place, so that only one copy is held.

        `keep` may put each where it takes less memory.
        """
        pairs = [(summary.local.basis, summary.n) for summary in summaries if summary.local]
        basis = Basis.pooled(pairs) if pairs else Basis.raw(len(layout.terms))
        fits = cls(
            mapper=mapper,
            schema=schema,
            layout=layout,
            names=tuple(names),
            summaries=(),
            basis=basis,
            moments=_pooled_moments(summaries),
        )
        reporting = fits._reporting_basis(sum(summary.n for summary in summaries))
        for k, summary in enumerate(summaries):
            summaries[k] = keep(fits._rebased(summary, reporting))
        fits = attrs.evolve(fits, summaries=tuple(summaries))
        return model.common(fits) if (model := Profiles.of(mapper)) else fits

    @cached_property
    def whole(self) -> "Fits":
        """The fits of all the terms, with any that are each partition's own. Questions are about all of them."""
        if (own := self._whole) is None:
            return self
        terms = {name: getattr(own, name) for name in ("layout", "summaries", "basis", "moments")}
        return attrs.evolve(self, whole=None, **terms)

    @cached_property
    def absorb(self) -> Floats:
        size = len(self.layout.terms)
        return np.zeros((size, size)) if self.layout.absorb is None else self.layout.absorb

    @cached_property
    def sizes(self) -> Floats:
        return np.array([summary.n for summary in self.summaries])

    @cached_property
    def estimates(self) -> Floats:
        """Partitions by terms, as reported."""
        return np.array([summary.estimate for summary in self.summaries])

    @cached_property
    def variances(self) -> Floats:
        return np.array([summary.variance for summary in self.summaries])

    @cached_property
    def locals(self) -> list[LocalFit]:
        return [summary.local for summary in self.summaries if summary.local]

    @cached_property
    def local_total(self) -> Evaluation:
        """The sum of the partitions' evaluations, each at its own point."""
        return total(local.at for local in self.locals)

    @cached_property
    def reporting_basis(self) -> Basis:
        return self._reporting_basis(self.sizes.sum())

    @cached_property
    def reported(self) -> Floats:
        """The matrix that turns θ in the common basis into the reported estimates."""
        return self.basis.to(self.reporting_basis, self.absorb)

    @property
    def part(self) -> str:
        """What a message calls a partition."""
        return "site" if self.at_sites else "partition"

    @property
    def robust(self) -> bool:
        model = HasInformation.of(self.mapper)
        return model is not None and model.robust

    @property
    def smooth(self) -> bool:
        model = HasInformation.of(self.mapper)
        return model is None or model.smooth

    def notes(self, name: str) -> list[Floats]:
        """Each summary's note of this name. Empty if any lacks it, as one from an earlier version may."""
        every = all(name in summary.notes for summary in self.summaries)
        return [summary.notes[name] for summary in self.summaries] if every else []

    def nuisance(self, sums: Evaluation) -> Sums:
        model = HasNuisance.of(self.mapper)
        return model.nuisance(sums) if model else {}

    def theta_of(self, estimate: Floats) -> Floats:
        """Reported estimates as θ in the common basis, with empty terms at zero."""
        return self.reporting_basis.to(self.basis, self.absorb) @ np.nan_to_num(estimate)

    def request(self, theta: Floats, *, variability: bool = False) -> Request:
        """A request at θ with the nuisance parameters that the local fits imply together."""
        nuisance = self.nuisance(self.local_total)
        return Request(theta=theta, basis=self.basis, nuisance=nuisance, variability=variability)

    def _reporting_basis(self, n: float) -> Basis:
        chosen = np.isin(np.arange(len(self.layout.terms)), self.layout.standardized)
        deviation = (self.moments or self.basis).scale * np.sqrt(n / max(n - 1, 1))
        return Basis(np.where(chosen, self.basis.centre, 0.0), np.where(chosen, deviation, 1.0))

    def _rebased(self, summary: Summary, reporting: Basis) -> Summary:
        if summary.local is None:
            return summary
        if self.layout.standardized:
            summary = self._standardized(summary, summary.local, reporting)
        assert summary.local is not None
        return attrs.evolve(summary, local=summary.local.rebased(self.basis, self.absorb))

    def _standardized(self, summary: Summary, local: LocalFit, reporting: Basis) -> Summary:
        estimate, variance = summary.estimate * reporting.scale, summary.variance * reporting.scale**2
        # An intercept moves with the centres, so its variance takes the whole covariance.
        moved = self.absorb.any(axis=1) & np.isfinite(estimate)
        inverse = Inverse.of(local.at.sensitivity)
        rows = local.basis.to(reporting, self.absorb)[moved]
        covariance = inverse.covariance(local.dispersion, local.at.variability if self.robust else None)
        estimate[moved] = rows @ (local.theta + inverse.matrix @ local.at.score)
        variance[moved] = np.sum(rows @ covariance * rows, axis=1) * summary.notes.get("variance factor", 1.0)
        return attrs.evolve(summary, estimate=estimate, variance=variance)


def _pooled_moments(summaries: list[Summary]) -> Basis | None:
    parts = [(Basis(*summary.notes["moments"]), summary.n) for summary in summaries if "moments" in summary.notes]
    return Basis.pooled(parts) if parts else None
