"""The properties that the engine and the reducers rely on."""

import itertools
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar
from unittest import SkipTest

import attrs
import numpy as np
import polars as pl

from metafw.contracts.capabilities import Capability, Describes, HasInformation
from metafw.contracts.fits import Fits
from metafw.contracts.mapper import Mapper
from metafw.contracts.pooling import AddsUp, Evaluates, Pools
from metafw.contracts.reducer import Reducer
from metafw.contracts.rounds import Question
from metafw.contracts.summary import Evaluation, Request
from metafw.engine.run import run
from metafw.errors import InputError, Refused, listed, quoted, suggestion
from metafw.foundation.arrays import Floats
from metafw.numerics.linalg import Inverse
from metafw.regression import Regression
from metafw.regression.formula import Formula
from metafw.results.result import Result
from metafw.spec.loading import load_spec
from metafw.testing.declarations import Replies, checked_fields
from metafw.testing.predictions import assert_effects, assert_intervals, assert_on_scale, causes_of
from metafw.testing.results import assert_same_findings
from metafw.testing.rounds import assert_merges, assert_travels, questions_of
from metafw.testing.table import sample_table
from metafw.testing.totals import from_totals
from metafw.testing.trial import WHOLE, Trial, at_estimate, standard_errors

# In standard errors. A score that is a step function comes only to within a few rows of zero.
_CLOSE = 1e-3
_CLOSE_FOR_STEPS = 0.5
_UNSPLIT = "`partitioner` must split the data into two or more partitions"


class MapperChecks:
    """Name a subclass `Test...` and set its `mapper`.

    `data` is a polars table. `partitioner` is a spec block that splits it into parts whose sums should add up.
    `reducer` asks the plugin's own questions; by default it is `exact`, if that suits the mapper, or its default one.
    `exempt` gives, for a check's name without `test_`, the reason why it does not apply; pytest shows it.
    """

    mapper: ClassVar[Mapper[Any]]
    data: ClassVar[Any] = sample_table()
    partitioner: ClassVar[Mapping[str, Any]] = {"kind": "random", "count": 3}
    reducer: ClassVar[Reducer | None] = None
    exempt: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls) -> None:
        if isinstance(mapper := vars(cls).get("mapper"), Regression):
            cls.mapper = _plain(mapper)
        checks = [name.removeprefix("test_") for name in vars(MapperChecks) if name.startswith("test_")]
        for name, reason in cls.exempt.items():
            if name not in checks:
                raise TypeError(f"{cls.__name__}.exempt: no check {quoted(name)}{suggestion(name, checks)}")
            if not reason.strip():
                raise TypeError(f"{cls.__name__}.exempt: give the reason why {name} does not apply")

    def test_pickles(self) -> None:
        """The mapper travels to the workers, and its summaries and evaluations travel back."""
        trial = self._trial("pickles")
        fits = trial.fit()
        travelling: dict[str, Any] = {"mapper": trial.mapper, "summary": fits.summaries[0]}
        if Evaluates.of(self.mapper):
            travelling["evaluation"] = trial.evaluate(at_estimate(fits))
        for name, value in travelling.items():
            try:
                pickle.loads(pickle.dumps(value))
            except Exception as error:
                raise AssertionError(f"the {name} does not pickle: {error}") from error

    def test_leaves_input_alone(self) -> None:
        trial = self._trial("leaves_input_alone")
        self._exercise(trial)
        if changed := trial.partitions[0].changed():
            raise AssertionError(f"the mapper wrote to the partition's {listed(sorted(changed))}; work on a copy")

    def test_is_repeatable(self) -> None:
        """Prepared data is used again in later rounds, or prepared again, as memory allows."""
        trial = self._trial("is_repeatable")
        first = self._exercise(trial)
        for again in (trial, Trial.of(self.mapper, self.data)):
            fits = again.fit()
            _assert_same(first, fits.estimates[0], fits.variances[0], 1e-9, "a second fit of the same rows")

    def test_ignores_row_order(self) -> None:
        fits = self._trial("ignores_row_order").fit()
        shuffled = Trial.of(self.mapper, rows := self.data[np.random.default_rng(0).permutation(len(self.data))]).fit()
        _assert_same(fits, shuffled.estimates[0], shuffled.variances[0], _CLOSE, "the fit of shuffled rows")
        if not fits.layout.terms:
            assert_same_findings(_run(self.mapper, self.data), _run(self.mapper, rows), "for shuffled rows", _CLOSE)

    def test_ignores_units(self) -> None:
        """A predictor in other units changes no term's ratio to its standard error."""
        fits = self._trial("ignores_units").fit()
        formula = self.mapper.parsed if isinstance(self.mapper, Regression) else Formula()
        # A function of a column, such as a threshold, may be meant in its units.
        plain = fits.schema.numeric.difference(*map(formula.inputs, formula.variables))
        if not (names := plain.intersection(self.data.columns, itertools.chain(*fits.schema.predictors))):
            raise SkipTest("the mapper has no numeric predictor that enters as it is")
        scaled = Trial.of(self.mapper, self.data.with_columns(pl.col(*names) * 1024.0)).fit()
        with np.errstate(invalid="ignore", divide="ignore"):
            ours, theirs = (own.estimates[0] / np.sqrt(own.variances[0]) for own in (fits, scaled))
            gaps = np.where(np.isnan(ours) & np.isnan(theirs), 0.0, (ours - theirs) / np.fmax(1.0, np.abs(ours)))
        what = f"with {listed(sorted(names))} in other units, the change in its z statistic"
        _assert_small(fits, gaps, _CLOSE, what)

    def test_ignores_partitioning(self) -> None:
        """Under `exact`, the terms, their errors, the measures of fit and the tables are those of undivided rows."""
        self._require("ignores_partitioning")
        if _refused({"mapper": self.mapper, "reducer": "exact"}):
            raise SkipTest("the exact reducer does not suit the mapper")
        if isinstance(self.mapper, Regression) and self.mapper.stratified_by_partition:
            raise SkipTest("the partitions are part of the model")
        whole, parts = (_run(self.mapper, self.data, "exact", own) for own in (WHOLE, self.partitioner))
        if len(parts.partitions) < 2:
            raise AssertionError(_UNSPLIT)
        smooth = (model := HasInformation.of(self.mapper)) is None or model.smooth
        assert_same_findings(whole, parts, "from several partitions", _CLOSE if smooth else _CLOSE_FOR_STEPS)

    def test_predicts_on_the_response_scale(self) -> None:
        """Predictions lie where the response does, and rise with it one for one."""
        with self._predicting("predicts_on_the_response_scale") as mapper:
            if not mapper.has_response or any(mapper.shift_uses()):
                raise SkipTest("the terms alone do not predict a response")
            assert_on_scale(mapper, Trial.of(mapper, self.data))

    def test_intervals_have_width(self) -> None:
        with self._predicting("intervals_have_width") as mapper:
            assert_intervals(_run(mapper, self.data), self.data.head(100))

    def test_effects_match_predictions(self) -> None:
        """An average effect is the change in the mean prediction, when its column is changed in every row."""
        with self._predicting("effects_match_predictions") as mapper:
            causes = causes_of(mapper, Trial.of(mapper, self.data), self.data)
            result = _run(mapper := mapper.replacing(effects=causes), self.data)
            if not causes or result.rows.used < len(self.data) or mapper.parsed.trials:
                raise SkipTest("this needs a predictor, and data of which every row is used, without cbind()")
            assert_effects(mapper, result, self.data)

    def test_score_is_zero_at_estimate(self) -> None:
        trial = self._trial("score_is_zero_at_estimate", needs=Evaluates)
        fits = trial.fit()
        at = trial.evaluate(at_estimate(fits))
        steps = Inverse.of(at.sensitivity).matrix @ at.score / standard_errors(fits)
        limit = _CLOSE if fits.smooth else _CLOSE_FOR_STEPS
        _assert_small(fits, steps, limit, "in standard errors, the step from the estimate to the score's root")

    def test_sensitivity_matches_derivative(self) -> None:
        trial = self._trial("sensitivity_matches_derivative", needs=Evaluates)
        if not (fits := trial.fit()).smooth:
            raise SkipTest("the score is a step function, so it has no derivative")
        request, errors = _near_estimate(fits), standard_errors(fits)
        derivative = np.column_stack([_score_slope(trial, request, shift) for shift in np.diag(1e-4 * errors)])
        differences = _relative(trial.evaluate(request).sensitivity, -derivative)
        _assert_small(fits, differences, 1e-3, "the relative difference between the sensitivity and −∂U/∂θ")

    def test_one_partition_equals_whole(self) -> None:
        """With nothing to combine, a reducer gives back the mapper's own answer."""
        fits = self._trial("one_partition_equals_whole").fit()
        for reducer in dict.fromkeys([self.mapper.default_reducer, "fixed_effects"]):
            spec = {"mapper": self.mapper, "partitioner": WHOLE, "reducer": reducer}
            if reducer != self.mapper.default_reducer and _refused(spec):
                continue
            result = _run(self.mapper, self.data, reducer)
            _assert_same(fits, result.estimate, result.std_error**2, _CLOSE, f"{reducer} on one partition")

    def test_sums_add_up(self) -> None:
        """The partitions' evaluations at one θ total that of all rows, on which the exact reducer rests."""
        whole = self._trial("sums_add_up", needs=Evaluates)
        fits, parts = whole.fit(), self._parts()
        request = _near_estimate(fits)
        _assert_same_sums(fits, whole.evaluate(request), parts.evaluate(request))

    def test_answers_merge(self) -> None:
        """For each of the plugin's own questions, the partitions' answers merge into that of all rows."""
        whole, questions, parts = self._trial("answers_merge"), self._questions(), self._parts()
        for question in questions:
            assert_merges(question, whole, parts)

    def test_questions_travel(self) -> None:
        """The journal and the sites' files hold questions and answers as JSON."""
        whole = self._trial("questions_travel")
        for question in self._questions():
            assert_travels(question, whole)

    def test_declares_its_rows(self) -> None:
        """A site sends a field only if it says which rows it is `Over`, and its guards trust what it says."""
        whole, reducer = self._trial("declares_its_rows"), self._reducer()
        asked: list[Question[Any]] = [at_estimate(whole.fit())] if Evaluates.of(self.mapper) else []
        try:
            load_spec({"mapper": self.mapper, "reducer": reducer}, at_sites=True)
            if self.mapper.questions or reducer.questions:
                asked += questions_of(reducer, self._parts(), at_sites=True)
        except InputError as refusal:
            raise SkipTest(f"refused at sites: {refusal}") from None
        first = {type(one): one for one in reversed(asked)}
        each = (Replies(whole.mapper, whole.partitions[0], question) for question in (None, *first.values()))
        if silent := [field.path for replies in each for field in checked_fields(replies) if not field.over]:
            raise SkipTest(f"a site with --tight will not send {listed(dict.fromkeys(silent), 5)}; see metafw.Over")

    def test_totals_give_the_pooled_answer(self) -> None:
        """Under masks the mapper sees no partition's own answer, and each must have the same form."""
        self._require("totals_give_the_pooled_answer", AddsUp)
        try:
            parts = Trial.masked(self.mapper, self.data, self.partitioner)
        except InputError as refusal:
            raise SkipTest(f"refused under masks: {refusal}") from None
        pooled = _run(self.mapper, self.data, "exact", self.partitioner)
        if len(parts.partitions) < 2:
            raise AssertionError(_UNSPLIT)
        try:
            masked = from_totals(parts, float(pooled.partitions.n.sum()))
        except Refused as refusal:
            raise AssertionError(f"under masks, {refusal}") from None
        # A table may be coarser under masks, or lack its extremes.
        assert_same_findings(attrs.evolve(pooled, tables={}), masked, "from totals", _CLOSE)

    def _reducer(self) -> Reducer:
        solves = Pools.of(self.mapper) or Evaluates.of(self.mapper)
        return load_spec({"mapper": self.mapper, "reducer": self.reducer or ("exact" if solves else None)}).reducer

    def _questions(self) -> list[Question[Any]]:
        reducer = self._reducer()
        if not (declared := (*self.mapper.questions, *reducer.questions)):
            raise SkipTest("the plugin declares no `questions`")
        asked = [one for one in questions_of(reducer, self._parts()) if type(one) in declared]
        # A built-in model asks some of its questions only under certain options, and a subclass inherits them.
        if not asked and all(cls.__module__.startswith("metafw_plugins.") for cls in declared):
            raise SkipTest("these options ask none of the built-in `questions`")
        if not asked:
            raise AssertionError(f"{reducer.kind} asks none of the declared questions; set `reducer` to one that does")
        return asked

    def _parts(self) -> Trial:
        parts = Trial.of(self.mapper, self.data, self.partitioner)
        if len(parts.partitions) < 2:
            raise AssertionError(_UNSPLIT)
        return parts

    def _trial(self, check: str, needs: type[Capability] | None = None) -> Trial:
        self._require(check, needs)
        return Trial.of(self.mapper, self.data)

    def _require(self, check: str, needs: type[Capability] | None = None) -> None:
        if check in self.exempt:
            raise SkipTest(self.exempt[check])
        if needs and not needs.of(self.mapper):
            raise SkipTest(f"the mapper does not provide {listed(map(quoted, needs.provides))}")

    @contextmanager
    def _predicting(self, check: str) -> Iterator[Regression[Any]]:
        """What a model refuses to give, it cannot get wrong."""
        self._require(check)
        if not isinstance(self.mapper, Regression):
            raise SkipTest("only a regression predicts")
        try:
            yield self.mapper
        except InputError as refusal:
            raise SkipTest(f"refused: {refusal}") from None

    def _exercise(self, trial: Trial) -> Fits:
        fits = trial.fit()
        if Evaluates.of(self.mapper):
            trial.evaluate(_near_estimate(fits))
        if model := Describes.of(trial.mapper):
            model.describe(trial.prepared[0])
        return fits


def _plain(mapper: Regression[Any]) -> Regression[Any]:
    """Without the options that take rounds of metafw's own, and so are no part of a partition's fit."""
    if not (mapper.specific or mapper.effects_by or mapper.cluster_columns[1:]):
        return mapper
    return mapper.replacing(specific=(), effects_by=None, cluster=next(iter(mapper.cluster_columns), None))


def _run(mapper: Mapper[Any], data: Any, reducer: str | None = None, partitioner: Mapping[str, Any] = WHOLE) -> Result:
    result = run({"mapper": mapper, "partitioner": partitioner, "reducer": reducer, "executor": "serial"}, data)
    assert isinstance(result, Result)
    return result


def _refused(spec: Mapping[str, Any]) -> bool:
    try:
        load_spec(spec)
    except InputError:
        return True
    return False


def _near_estimate(fits: Fits) -> Request:
    """Away from the root, where a term that vanishes with the score would go unseen."""
    request = at_estimate(fits)
    return attrs.evolve(request, theta=request.theta + standard_errors(fits) / 2)


def _score_slope(trial: Trial, request: Request, shift: Floats) -> Floats:
    up, down = (trial.evaluate(attrs.evolve(request, theta=request.theta + move)).score for move in (shift, -shift))
    return np.asarray((up - down) / (2 * shift.sum()))


def _relative(matrix: Floats, other: Floats) -> Floats:
    """Each row's largest difference, with both matrices scaled to a unit diagonal."""
    diagonal = np.maximum(np.abs(np.diag(matrix)), np.abs(np.diag(other)))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return np.asarray(np.abs((matrix - other) / scale / scale[:, None]).max(axis=1))


def _assert_same_sums(fits: Fits, whole: Evaluation, parts: Evaluation) -> None:
    # Under a robust variance, Pearson's statistic only scales the solver's tolerance.
    for name in ("n", "loss", "units", *(() if fits.robust else ("pearson",))):
        one, summed = (np.nan if value is None else value for value in (getattr(whole, name), getattr(parts, name)))
        if not np.isclose(summed, one, rtol=1e-6, atol=0, equal_nan=True):
            raise AssertionError(f"`{name}` is {one:g} for all rows, but totals {summed:g} over the partitions")
    steps = Inverse.of(whole.sensitivity).matrix @ (parts.score - whole.score) / standard_errors(fits)
    _assert_small(fits, steps, _CLOSE, "in standard errors, the gap between the summed score and that of all rows")
    for name in ("sensitivity", "variability"):
        if (matrix := getattr(whole, name)) is not None:
            what = f"the relative gap between the summed {name} and that of all rows"
            _assert_small(fits, _relative(matrix, getattr(parts, name)), 1e-3, what)


def _assert_same(fits: Fits, estimate: Floats, variance: Floats, limit: float, other: str) -> None:
    errors = np.sqrt(fits.variances[0])
    units = np.where(errors > 0, errors, 1.0)
    for name, ours, theirs in [("estimate", fits.estimates[0], estimate), ("error", errors, np.sqrt(variance))]:
        gaps = np.where(np.isnan(ours) & np.isnan(theirs), 0.0, (ours - theirs) / units)
        _assert_small(fits, gaps, limit, f"in standard errors, the gap from the {name} of {other}")


def _assert_small(fits: Fits, values: Floats, limit: float, what: str) -> None:
    if not len(values):
        return
    worst = int(np.argmax(np.abs(values)))
    if not abs(values[worst]) <= limit:
        raise AssertionError(f"{fits.layout.terms[worst]}: {what} is {values[worst]:.3g}; the limit is {limit:g}")
