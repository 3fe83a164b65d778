"""What `specific` asks of a regression, and the few things in which models differ about it."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import attrs
import numpy as np

from metafw.contracts.capabilities import Adapts, Setting
from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits, Profiles
from metafw.contracts.mapper import Layout
from metafw.contracts.needs import Schema, same_name
from metafw.contracts.options import plugin
from metafw.contracts.rounds import Rounds
from metafw.errors import OptionError
from metafw.foundation.arrays import Floats, Mask
from metafw.regression.choice import require_terms, terms_called
from metafw.regression.effects.summing import Summed
from metafw.regression.formula import Term
from metafw.regression.predictions import Predictions
from metafw.regression.sample import Sample
from metafw.regression.specific.arrowhead import Split, common_fits
from metafw.regression.specific.confounding import Watch, cut_by_response
from metafw.regression.specific.effects import summed_at_own
from metafw.regression.specific.findings import table_of
from metafw.regression.specific.fitting import specific_fit
from metafw.regression.specific.gaps import dropped_rows
from metafw.regression.specific.stored import stored
from metafw.regression.specific.terms import WithOwnTerms
from metafw.regression.terms import INTERCEPT


@plugin
class Specifics(Predictions, Profiles):
    def adapted(self, setting: Setting) -> Adapts:
        if self.specific and setting.masked:
            remedy = "give each site's rows a column with its name, and write factor(site) or x:factor(site)"
            raise OptionError("specific", f"masks hide each site's own terms; if they may be known, {remedy}")
        if self.specific and not setting.pools:
            problem = f"{setting.reducer} combines the partitions' separate fits, and cannot fit some terms in common"
            raise OptionError("specific", f"{problem}; use the exact reducer")
        if self.specific and not Profiles.of(self):
            raise OptionError("specific", f'{self.kind} does not list "profile" under `provides`; remove the option')
        return super().adapted(setting)

    @property
    def capped(self) -> bool:
        return False

    def intercepts(self, layout: Layout) -> Mask:
        """The terms that "(Intercept)" stands for."""
        return terms_called([INTERCEPT], layout.terms)

    def own_directions(self, sample: Sample[Any]) -> Floats:
        """A column for each parameter that the partition fits itself, with a 1 at each term that has that value."""
        assert sample.specific is not None
        free = sample.specific if sample.lacking is None else sample.specific & ~sample.lacking
        return np.asarray(np.equal.outer(np.arange(len(free)), np.flatnonzero(free)), float)

    @property
    def biased_by_own_terms(self) -> bool:
        """Whether the noise in small partitions' own terms biases the common ones."""
        return True

    def specific_terms(self, schema: Schema, layout: Layout) -> Mask:
        parameters = self.specific_choice.parameters(schema.predictors)
        require_terms(parameters, layout.terms, schema.predictors)
        own = self.terms_of(self.specific_choice.predictors(schema.predictors), schema, layout)
        own |= terms_called(parameters, layout.terms) | (self.intercepts(layout) & self.specific_choice.has_intercept)
        if own.all():
            remedy = "list fewer, or read each partition's separate fit in the result's partitions"
            raise OptionError("specific", f"it leaves the partitions no term in common; {remedy}")
        return own

    def terms_of(self, predictors: Iterable[Term], schema: Schema, layout: Layout) -> Mask:
        blocks = dict(zip(reversed(schema.predictors), reversed(self.terms(schema).blocks), strict=False))
        return terms_called((name for parts in predictors for name in blocks[parts].names), layout.terms)

    def columns_behind(self, terms: Sequence[str], schema: Schema) -> list[str]:
        """Those that may be lacking, and on which no other terms than these rest."""
        if not terms:
            return []
        layout = Layout(terms=tuple(terms))
        others = [parts for parts in schema.predictors if not self.terms_of([parts], schema, layout).any()]
        needed = self.specific_choice.inputs(name for parts in others for name in parts)
        return [name for name in self.columns_to_spare(schema.predictors) if name not in needed]

    def common_terms(self, schema: Schema, layout: Layout) -> Sequence[str]:
        return list(compress(layout.terms, ~self.specific_terms(schema, layout))) if self.specific else layout.terms

    def common(self, fits: Fits) -> Fits:
        if not self.specific or not (own := self.specific_terms(fits.schema, fits.layout)).any():
            return fits
        dropped = dropped_rows(fits.summaries, self.columns_to_spare(fits.schema.predictors))
        return common_fits(attrs.evolve(fits, dropped=dropped), Split.of(own))

    def allowing_for_partitions(self, fits: Fits, solving: Rounds[Estimate]) -> Rounds[Estimate]:
        """The rounds of the model's solver: with terms of each partition's own, or else with a watch for their lack."""
        if self.specific and fits.arbitrary:
            remedy = "partition by what differs, as in partitioner: {kind: column, by: site}"
            raise OptionError("specific", f"these partitions mean nothing, so nor would terms of their own; {remedy}")
        if fits.whole is not fits:
            return specific_fit(fits, Split.of(self.specific_terms(fits.schema, fits.whole.layout)), solving)
        return self._watched(watch, solving) if (watch := self._watch(fits)) else solving

    def _watch(self, fits: Fits) -> Watch | None:
        intercepts = self.intercepts(fits.layout)
        if fits.arbitrary or len(fits.names) < 2 or intercepts.all() or not intercepts.any():
            return None
        # Rows of one response have nothing to compare.
        if any(same_name(name, self.outcome or "") for name in fits.grouped_by) or cut_by_response(fits):
            return None
        return Watch(fits, Split.of(intercepts), due=not self.capped, linear=self.least_squares)

    @property
    def least_squares(self) -> bool:
        """Whether the score is linear in θ."""
        return False

    def _watched(self, watch: Watch, solving: Rounds[Estimate]) -> Rounds[Estimate]:
        return self._with_confounding(watch, (yield from watch.over(solving)))

    def _with_confounding(self, watch: Watch, estimate: Estimate) -> Estimate:
        reducer = ", with the exact reducer" * (estimate.final is None)
        remedy = f'To compare rows within partitions, set specific: "{INTERCEPT}"{reducer}.'
        if self.replacing(specific=(INTERCEPT,)).against_specific:
            remedy = "This model has no specific terms, so add the partitions' column as a categorical predictor."
        excess = self.excess_variance(watch.fits, estimate)
        return estimate.adding(warnings=list(watch.warnings(estimate, excess, remedy)))

    def excess_variance(self, fits: Fits, estimate: Estimate) -> float:
        """How many times more the rows are known to vary than the standard errors allow."""
        return 1.0

    def summed_effects(self, fits: Fits, estimate: Estimate) -> Rounds[Summed]:
        if isinstance(estimate, WithOwnTerms):
            return summed_at_own(estimate.own, fits, estimate)
        return super().summed_effects(fits, estimate)

    def conclude(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        if isinstance(estimate, WithOwnTerms):
            tables = {**estimate.tables, "specific": table_of(estimate.own, estimate, fits.level)}
            estimate = attrs.evolve(estimate, tables=tables, model={**estimate.model, "specific": stored(estimate.own)})
        elif estimate.final is None and estimate.covariance.ndim == 2 and (watch := self._watch(fits)):
            watch.over_summaries(estimate)
            estimate = self._with_confounding(watch, estimate)
        return super().conclude(fits, estimate)
