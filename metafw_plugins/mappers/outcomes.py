"""What the models with several outcomes share."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import ClassVar

import attrs
import numpy as np

import metafw
from metafw import Estimate, Fits, Floats, InputError, Layout, Over, Rounds, Schema, Sums, Use
from metafw.errors import listed, quoted
from metafw.regression import NoteRule, NoteRules, Regression, Sample, likelihoods


def stacked(one: Layout, labels: Sequence[str]) -> Layout:
    """The same terms again for each label."""
    starts = range(0, len(labels) * len(one.terms), len(one.terms))
    return Layout(
        terms=tuple(f"{term}@{label}" for label in labels for term in one.terms),
        absorb=None if one.absorb is None else np.kron(np.eye(len(labels)), one.absorb).astype(float),
        unpenalised=tuple(start + term for start in starts for term in one.unpenalised),
        standardized=tuple(start + term for start in starts for term in one.standardized),
    )


@metafw.plugin
class CategoricalRegression(Regression[None]):
    """Of a response that is one of its levels. `fit` must note their counts as "grades"."""

    capped = True
    reveals: ClassVar[Mapping[str, Over]] = MappingProxyType(
        {
            "grades": Over("rows", "the rows with each outcome"),
        }
    )

    def own_uses(self) -> Iterator[Use]:
        return (attrs.evolve(response, role="category") for response in super().own_uses())

    def outcomes(self, schema: Schema) -> tuple[str, ...]:
        return schema.levels[self.outcome or ""]

    @abstractmethod
    def counts_in(self, sample: Sample[None]) -> Floats:
        """The weight of each outcome."""

    @abstractmethod
    def start_from(self, sample: Sample[None], counts: Floats) -> Floats:
        """The model in which all rows have the outcomes in proportion to these."""

    def start(self, sample: Sample[None]) -> Floats:
        return self.start_from(sample, self.counts_in(sample) + 0.5 * sample.total_weight / sample.n)

    def shared_start(self, sample: Sample[None], totals: Sums) -> Floats:
        weight, rows = totals.get("mean weight", (1.0, 1.0))
        return self.start_from(sample, totals["grades"] + 0.5 * weight / rows)

    @property
    def against_masks(self) -> str:
        """Their `fit` only allows for outcomes that a partition lacks."""
        return ""

    @property
    def note_rules(self) -> NoteRules:
        return {**super().note_rules, "grades": NoteRule(self.counts_in)}

    def outcome_counts(self, fits: Fits) -> Floats:
        """An outcome that no row has is refused."""
        counts: Floats = np.sum(fits.notes("grades"), axis=0)
        if absent := [quoted(self.outcomes(fits.schema)[k]) for k in np.flatnonzero(counts == 0)]:
            raise InputError(f"no row has {self.outcome} = {listed(absent)}; remove that from mapper.levels")
        return counts

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        """The null model gives each outcome its share of the rows, or with no constant an even one."""
        yield from ()
        counts, rank = self.outcome_counts(fits), self.rank_of(fits, estimate)
        if (at := estimate.final) is None or at.loss is None:
            return {}
        shares = counts / counts.sum() if self.has_intercept or self.has_free_shift else 1 / len(counts)
        null = float(np.sum(counts * np.log(shares)))
        deviances = {"deviance": 2 * at.loss, "null_deviance": -2 * null, "df_residual": at.n - rank}
        return deviances | likelihoods(-at.loss, null, parameters=rank, n=at.n)
