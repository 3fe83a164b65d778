"""The `validate` mapper."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

import metafw
from metafw import Columns, Estimate, Fits, Floats, Layout, Needs, OptionError, Partition, Rounds, Schema, Summary, Use
from metafw.errors import listed, quoted
from metafw.numerics import distributions
from metafw_plugins.mappers.summaries import Weighted
from metafw_plugins.mappers.validate import curves, remarks
from metafw_plugins.mappers.validate.at_site import Lines, ValidateSite
from metafw_plugins.mappers.validate.between_sites import Consortium
from metafw_plugins.mappers.validate.calibration import Line
from metafw_plugins.mappers.validate.discrimination import CountPredictions
from metafw_plugins.mappers.validate.masked import Masked
from metafw_plugins.mappers.validate.masked_questions import QUESTIONS, FindScale
from metafw_plugins.mappers.validate.measures import Measures, SumInfluences, measured
from metafw_plugins.mappers.validate.rows import (
    INTERCEPT,
    NULLS,
    OF_AMOUNTS,
    OF_EVENTS,
    SLOPE,
    FindExtent,
    Rows,
    Scale,
    SumRows,
)

_BOUNDS = {"auc": (0, 1), "brier": (0, 1), "log_loss": (0, np.inf), "rmse": (0, np.inf), "r_squared": (-np.inf, 1)}
_FEW_EVENTS = 10


@metafw.plugin
class Validate(Weighted[Rows], metafw.Surveys, metafw.Concludes):
    """How well a column predicts a response: discrimination and calibration, with errors and curves."""

    kind = "validate"
    questions = (CountPredictions, SumRows, Line, SumInfluences, curves.SumByTenth, ValidateSite, Lines)
    reveals: ClassVar[Mapping[str, metafw.Over]] = {
        "estimate": metafw.Over("rows", "this site's own measures of the prediction, and their variances"),
        "thin": metafw.Over("no row", f"whether an outcome has under {_FEW_EVENTS} rows"),
        "df": metafw.Over("rows", "the number of rows or clusters"),
    }

    response: str = metafw.option("The column that was predicted: 0 or 1, two labels, or an amount.")
    prediction: str = metafw.option("The column of predictions: for two outcomes, the second's probability.")
    cluster: str | None = metafw.option("A column whose equal values mark dependent rows.", default=None)

    def needs(self, columns: Columns) -> Needs:
        if columns.require(self.response, "response") == columns.require(self.prediction, "prediction"):
            raise OptionError("prediction", "it is the response itself; name the column of predictions")
        response = Use(self.response, "response", "category" if self.levels else "any")
        return Needs(
            uses=(response, Use(self.prediction, "prediction", "number")),
            weights=self.weights,
            repeats=self.repeats,
            cluster=self.cluster,
            levels=self.stated_levels(columns, [response]),
        )

    def layout(self, schema: Schema) -> Layout:
        """Until the survey has seen the response, any of the terms may apply."""
        if len(labels := schema.levels.get(self.response, ("0", "1"))) != 2:
            remedy = "list both outcomes under levels" if len(labels) < 2 else "derive a 0/1 column"
            raise OptionError("response", f"{quoted(self.response)} has {listed(map(quoted, labels))}; {remedy}")
        return Layout(
            terms=Scale.of(schema.constants).terms if schema.constants else (*OF_EVENTS, *OF_AMOUNTS, INTERCEPT, SLOPE)
        )

    def response_of(self, partition: Partition) -> Floats:
        labelled = self.response in partition.schema.levels
        return partition.codes(self.response).astype(float) if labelled else partition.numbers(self.response)

    def survey(self) -> Rounds[Mapping[str, Sequence[float]]]:
        return (yield from metafw.ask(FindExtent())).scale().constants

    def prepare(self, partition: Partition) -> Rows:
        weights = self.weights_of(partition)
        return Rows(
            scale=Scale.of(partition.schema.constants),
            y=self.response_of(partition),
            prediction=partition.numbers(self.prediction),
            weights=weights,
            counts=self.observations(weights) if self.weights else weights,
            clusters=np.unique(partition.keys(self.cluster), return_inverse=True)[1] if self.cluster else None,
        )

    def weights_in(self, data: Rows) -> Floats:
        return data.weights

    def working_bytes(self, layout: Layout, columns: int) -> int:
        return 160

    @property
    def _robust(self) -> bool:
        return bool(self.cluster) or self.weighting == "sampling"

    def _measured(self, scale: Scale) -> Rounds[Measures]:
        return measured(scale, clustered=bool(self.cluster), robust=self._robust)

    def fit(self, data: Rows) -> Summary:
        found = metafw.answered(self._measured(data.scale), lambda question: [question.answer(self, data)])
        summary, size = self.summary(data.weights, found.estimate, found.variance), len(found.estimate)
        rarer = np.bincount(data.outcome, data.counts, 2).min() if data.scale.binary else np.inf
        return attrs.evolve(
            summary,
            status=metafw.OK if np.isfinite(found.estimate).all() or found.totals is None else metafw.INCOMPLETE,
            notes={
                **summary.notes,
                "thin": np.full(size, float(rarer < _FEW_EVENTS)),
                "df": np.full(size, found.units - 1),
            },
        )

    @property
    def masked_questions(self) -> Sequence[type[metafw.Question[Any]]]:
        return (*super().masked_questions, *QUESTIONS)

    def totalled(self, fits: Fits) -> Rounds[Summary]:
        scale = (yield from metafw.ask(FindScale())).scale()
        summary, unknown = (yield from super().totalled(fits)), np.full(len(scale.terms), np.nan)
        notes = {**summary.notes, **{name: np.array(own) for name, own in scale.constants.items()}}
        return attrs.evolve(summary, estimate=unknown, variance=unknown, notes=notes)

    def settled(self, schema: Schema, summary: Summary) -> Schema:
        return attrs.evolve(schema, constants={"scale": summary.notes["scale"].tolist()})

    def pool(self, fits: Fits) -> Rounds[Estimate]:
        if fits.masked:
            return (yield from self._under_masks(fits))
        if fits.at_sites:
            return (yield from self._between_sites(fits))
        scale = Scale.of(fits.schema.constants)
        found, tables = (yield from self._measured(scale)), {}
        if found.histogram and np.isfinite(found.estimate[0]):
            tables["roc"] = curves.roc(found.histogram.least, found.histogram.sums)
        if scale.comparable:
            tables["calibration"] = yield from curves.calibration(scale, found.histogram, fits.level)
        return self._estimate(scale, found, tables)

    def _between_sites(self, fits: Fits) -> Rounds[Estimate]:
        answers, independent = list((yield ValidateSite())), self.repeats and not self.cluster
        sites = Consortium(fits=fits, answers=answers, robust=self._robust, independent=independent)
        found = yield from sites.measured()
        return self._estimate(sites.scale, found, dict(sites.tables(found))).adding(notes=[*sites.notes()])

    def _under_masks(self, fits: Fits) -> Rounds[Estimate]:
        weighted = bool(self.weights) and not self.repeats
        sites = yield from Masked.ranked(fits, weighted=weighted)
        found, tables = yield from sites.measured(clustered=bool(self.cluster), robust=self._robust)
        estimate = self._estimate(sites.scale, found, tables)
        return estimate.adding(warnings=[*sites.warnings(found)], notes=[*sites.notes()])

    def _estimate(self, scale: Scale, found: Measures, tables: Mapping[str, metafw.Findings]) -> Estimate:
        warnings = remarks.warnings(
            scale, found, response=self.response, prediction=self.prediction, clustered=bool(self.cluster)
        )
        return Estimate(
            estimate=found.estimate,
            covariance=found.variance,
            tables=tables,
            warnings=[*warnings],
            notes=[*remarks.notes(found, self.cluster)],
            details={"binary": scale.binary},
        )

    def conclude(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        """The curves are those of all rows, whichever reducer has combined the terms."""
        if "binary" not in estimate.details:
            pooled = estimate.pooled or (yield from self.pool(fits))
            estimate = attrs.evolve(estimate, tables={**estimate.tables, **pooled.tables})
            estimate = estimate.adding(warnings=pooled.warnings, notes=pooled.notes, **pooled.details)
        columns = {**estimate.columns, **_inference(fits, estimate)}
        return attrs.evolve(estimate, columns=columns).adding(notes=[*self._conventions(fits)])

    def _conventions(self, fits: Fits) -> Iterator[str]:
        tests = listed(f"{term} against {NULLS[term]:g}" for term in fits.layout.terms if term in NULLS)
        yield f"The p-values test {tests}."
        if labels := fits.schema.levels.get(self.response):
            yield f"The event is {self.response} = {labels[1]}."

    @classmethod
    def sections(cls, result: Any) -> Iterator[metafw.Section]:
        from metafw_plugins.mappers.validate.figures import validation_sections

        return validation_sections(result)


def _inference(fits: Fits, estimate: Estimate) -> dict[str, Floats]:
    """Each term's test is of its own null value, and its interval ends where its values do."""
    terms, uncertainty = fits.layout.terms, (estimate.variance, estimate.df, fits.level)
    tests = distributions.wald(estimate.estimate - [NULLS.get(term, np.nan) for term in terms], *uncertainty)
    intervals = distributions.wald(estimate.estimate, *uncertainty)
    least, greatest = np.transpose([_BOUNDS.get(term, (-np.inf, np.inf)) for term in terms])
    return {
        **{field: tests[field] for field in ("statistic", "p_value")},
        **{field: np.clip(intervals[field], least, greatest) for field in ("ci_low", "ci_high")},
    }
