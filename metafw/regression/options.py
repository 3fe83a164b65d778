"""The spec keys that every regression has, and the columns they ask for."""

from abc import ABC
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Literal

import attrs

from metafw.contracts.needs import Columns, Needs, Rule, Schema, Use, positions_of, same_name
from metafw.contracts.options import Plugin, option, plugin
from metafw.errors import OptionError, quoted
from metafw.regression.choice import Choice, sparing
from metafw.regression.effects.subgroups import subgroup_uses
from metafw.regression.formula import Formula, Term, parse_formula
from metafw.regression.formula.computing import in_columns
from metafw.regression.terms import MOST_TERMS, Terms


@plugin
class RegressionOptions(Plugin, ABC):
    """A `shift_free` model has no intercept, because thresholds or a baseline hazard take its place."""

    shift_free: ClassVar[bool] = False
    has_response: ClassVar[bool] = True

    response: str | None = option("The column to explain.", default=None)
    predictors: Sequence[str] | None = option('Columns, or products such as "a:b". Default: all others.', default=None)
    exclude: Sequence[str] = option("Columns to leave out of the default predictors.", default=())
    formula: str | None = option('Response and predictors at once, as in "log(y) ~ a*b + ns(c, 3)".', default=None)
    categorical: Sequence[str] = option("Numeric columns to treat as categories.", default=())
    levels: Mapping[str, Sequence[str]] = option("A column's levels in order; the first is the reference.", default={})
    max_levels: Mapping[str, int] = option(
        "Keep a column's commonest levels, and pool the rest.", default={}, minimum=1
    )
    standardize: bool = option("Report each numeric term per standard deviation, about its mean.", default=False)
    intercept: bool | None = option("Whether the model has an intercept. Default: true.", default=None)
    weights: str | None = option("A column of weights; see weighting.", default=None)
    weighting: Literal["frequency", "precision", "sampling"] | None = option(
        "What the weights are: repeats of a row, inverse variances, or survey weights. Default: frequency.",
        default=None,
    )
    variance: Literal["model", "robust"] | None = option(
        "Default: model, or robust with a cluster, sampling weights or small_sample.", default=None
    )
    cluster: str | Sequence[str] | None = option(
        "A column whose equal values mark dependent rows, or two for two-way clusters.", default=None
    )
    small_sample: bool = option("Scale the robust variance up for few clusters or rows, and use t.", default=False)
    specific: Sequence[str] = option(
        "Predictors, or (Intercept), that get a coefficient for each partition.", default=(), compared=False
    )
    effects: Sequence[str] = option("Columns whose average marginal effects are wanted.", default=())
    effects_by: str | None = option("A column: the effects within each of its values.", default=None, compared=False)

    def __attrs_post_init__(self) -> None:
        if len(self.cluster_columns) < 2:
            object.__setattr__(self, "cluster", next(iter(self.cluster_columns), None))
        if self.variance is None:
            robust = self.cluster or self.weighting == "sampling" or self.small_sample
            object.__setattr__(self, "variance", "robust" if robust else "model")
        if self.intercept is None and self.formula is None:
            object.__setattr__(self, "intercept", not self.has_free_shift)

    def problems(self) -> Iterator[OptionError]:
        if self.cluster and self.variance == "model":
            yield OptionError("variance", "a fit with a cluster is always robust; remove one of the two")
        if len(self.cluster_columns) > 2 or (len(self.cluster_columns) == 2 and same_name(*self.cluster_columns)):
            yield OptionError("cluster", "give one column, or two different ones")
        if self.weighting == "sampling" and self.variance == "model":
            yield OptionError("variance", "a fit with sampling weights is always robust; remove this option")
        if self.small_sample and self.variance == "model":
            yield OptionError("small_sample", "it corrects a robust variance; remove it, or set variance: robust")
        if self.weighting and not self.weights:
            yield OptionError("weighting", "it says what the weights are; name their column under weights")
        if self.predictors is not None and self.exclude:
            yield OptionError("exclude", "give predictors or exclude, not both")
        if self.formula is not None and (self.response or self.predictors is not None):
            yield OptionError("formula", "it takes the place of response and predictors; give one or the other")
        if len(set(self.effects)) < len(self.effects):
            yield OptionError("effects", "list each column once")
        if self.effects_by and not self.effects:
            yield OptionError("effects_by", "it divides the effects into subgroups; name their columns under effects")
        if self.specific and (obstacle := self.against_specific):
            yield OptionError("specific", obstacle)
        try:
            yield from self._model_problems()
            yield from self._formula_problems(self.parsed)
        except OptionError as error:
            yield error

    def _model_problems(self) -> Iterator[OptionError]:
        if self.has_response and self.outcome is None and not self.parsed.survival:
            yield OptionError("response", "is required")
        if not self.has_response and self.outcome is not None:
            key = "formula" if self.formula else "response"
            yield OptionError(key, f'{self.kind} has no response; write a formula as "~ a + b"')
        said = self.parsed.intercept
        # As in R, a formula's `1 +` may stand for whatever takes the intercept's place.
        if self.has_free_shift and self.intercept:
            yield OptionError("intercept", f"this {self.kind} model has no intercept; something else takes its place")
        elif not self.has_free_shift and None not in (said, self.intercept) and said != self.intercept:
            yield OptionError("intercept", "it contradicts the formula")
        if self.specific_choice.has_intercept and not (self.has_intercept or self.has_free_shift):
            yield OptionError("specific", "this model has no intercept; give it one, or leave (Intercept) out here")

    def _formula_problems(self, formula: Formula) -> Iterator[OptionError]:
        used = {"Surv": formula.survival, "strata": formula.strata, "cbind": formula.trials, "offset": formula.offset}
        for name in (name for name, given in used.items() if given and name not in self.formula_functions):
            needed = {"cbind": "family: binomial", "offset": "a model with an offset"}.get(name, "the cox mapper")
            yield OptionError("formula", f"{name}() needs {needed}")
        if formula.offset and getattr(self, "offset", None):
            yield OptionError("offset", "the formula has an offset already; add them up there")
        if formula.trials and self.weights:
            yield OptionError("weights", "cbind() makes the trials the weights; multiply the counts instead")

    @property
    def formula_functions(self) -> tuple[str, ...]:
        """The functions of a formula that only some models can honour."""
        return ()

    @property
    def parsed(self) -> Formula:
        """The formula with its `.` left as it is; an empty one if there is none."""
        return parse_formula(self.formula) if self.formula else Formula()

    @property
    def specific_choice(self) -> Choice:
        """What `specific` names."""
        return Choice(self.specific, self.parsed)

    @property
    def against_specific(self) -> str:
        """Why this model cannot have terms of each partition's own, and what to do instead; empty if it can."""
        return ""

    @property
    def offset_column(self) -> str | None:
        return None

    @property
    def weights_column(self) -> str | None:
        return self.weights or self.parsed.trials

    @property
    def outcome(self) -> str | None:
        """The response column, however it was given."""
        return self.parsed.response if self.formula else self.response

    @property
    def has_free_shift(self) -> bool:
        """`shift_free`, for a model where that depends on its options."""
        return self.shift_free

    @property
    def together(self) -> tuple[str, str | None]:
        """The option that names the column whose equal values must share a partition, and that column."""
        return "cluster", next(iter(self.cluster_columns), None)

    @property
    def cluster_columns(self) -> tuple[str, ...]:
        return (self.cluster,) if isinstance(self.cluster, str) else tuple(self.cluster or ())

    @property
    def needs_whole_clusters(self) -> bool:
        """Whether the estimates themselves rest on which rows are `together`, and not only their sandwich."""
        return not self.cluster_columns or self.together != ("cluster", self.cluster_columns[0])

    @property
    def stratified_by_partition(self) -> bool:
        """Whether the partitions are part of the model, so that only fits to the same ones compare."""
        return False

    @property
    def has_intercept(self) -> bool:
        return not self.has_free_shift and self.intercept is not False and self.parsed.intercept is not False

    @property
    def weights_repeat(self) -> bool:
        """Whether a weight is a number of equal rows. If not, a row counts as one, whatever its weight."""
        return self.weighting in (None, "frequency") and not self.parsed.trials

    def own_uses(self) -> Iterator[Use]:
        """The columns that the model reads besides its predictors."""
        if self.outcome:
            yield Use(self.outcome, self._key("response"), "number")

    def rules(self) -> Iterator[Rule]:
        return iter(())

    def needs(self, columns: Columns) -> Needs:
        own = tuple(self.own_uses())
        taken = [name for use in own for name in self.parsed.inputs(use.column)]
        others = columns.others(
            [*taken, *filter(None, (self.weights, self.together[1])), *self.cluster_columns], self.exclude
        )
        if self.together[1]:
            columns.require(self.together[1], self.together[0])
        if any(use.column == self.outcome and use.role == "number" for use in own) and self.parsed.factor_response:
            raise OptionError("formula", f"this {self.kind} model's response is a number; remove factor() from it")
        if columns.uneven and self.specific:
            columns = attrs.evolve(
                columns, names=(*columns.names, *self.specific_choice.absent(self.predictors or (), columns))
            )
        formula = parse_formula(self.formula, others) if self.formula else Formula()
        for name in formula.mentioned:
            columns.require(name, "formula")
        if empty := [spline.name for spline in self.parsed.splines if spline not in formula.splines]:
            raise OptionError("formula", f"no term is left of the product with {empty[0]}; remove it")
        predictors = formula.terms if self.formula else self._listed(others, columns)
        self._check_predictors(predictors, formula, columns)
        names = list(dict.fromkeys(name for parts in predictors for name in parts))
        needs = Needs(
            uses=(
                *own,
                *(Use(name, self._key("predictors")) for name in names),
                *subgroup_uses(self.effects_by),
                *(Use(name, "cluster", "key") for name in self.cluster_columns[1:]),
            ),
            rules=tuple(self.rules()),
            weights=self.weights,
            repeats=self.weights_repeat,
            cluster=self.together[1],
            may_span=not self.needs_whole_clusters,
            predictors=predictors,
            dummies=True,
            by_margins=bool(self.formula),
        )
        needs = self._with_categories(in_columns(formula, needs), formula, columns)
        self.specific_choice.check(predictors, columns)
        return sparing(needs, self.columns_to_spare(predictors))

    def columns_to_spare(self, predictors: Sequence[Term]) -> list[str]:
        """Those that a partition may lack altogether."""
        if not self.specific:
            return []
        others = [
            *(use.column for use in self.own_uses()),
            *filter(None, [self.weights_column, self.together[1]]),
            *self.cluster_columns,
        ]
        return self.specific_choice.columns_to_spare(predictors, others)

    def _with_categories(self, needs: Needs, formula: Formula, columns: Columns) -> Needs:
        read = [use.column for use in needs.uses]
        # A column that enters the model only through `derive` is read for its effect.
        causes = [name for name in self.effects if not positions_of(name, read)]
        declared = self._declared(
            [*(use.column for use in needs.uses if use.role in ("any", "category")), *causes], columns
        )
        categories = {*formula.categorical, *(column for named in declared.values() for column in named.values())}
        return attrs.evolve(
            needs,
            uses=tuple(
                attrs.evolve(use, role="category") if use.role == "any" and use.column in categories else use
                for use in needs.uses
            ),
            levels={declared["levels"][name]: levels for name, levels in self.levels.items()},
            max_levels={declared["max_levels"][name]: most for name, most in self.max_levels.items()},
        )

    def terms(self, schema: Schema) -> Terms:
        return Terms.of(schema, intercept=self.has_intercept, shift_free=self.has_free_shift)

    def _key(self, name: str) -> str:
        return "formula" if self.formula else name

    def _listed(self, others: tuple[str, ...], columns: Columns) -> tuple[Term, ...]:
        given = others if self.predictors is None else self.predictors
        return tuple((name,) if name in columns else tuple(part.strip() for part in name.split(":")) for name in given)

    def _check_predictors(self, predictors: tuple[Term, ...], formula: Formula, columns: Columns) -> None:
        def spelling(name: str, key: str) -> str:
            return name if name in formula.variables else columns.require(name, key)

        key, seen = self._key("predictors"), set()
        # Each gives a term at least, so there is no need to read the data to know.
        if len(predictors) > MOST_TERMS:
            remedy = "name fewer, or screen them first with the lp mapper"
            raise OptionError(key, f"{len(predictors):,} predictors take the model past {MOST_TERMS:,} terms; {remedy}")
        response = self.outcome and spelling(self.outcome, self._key("response"))
        for parts in predictors:
            spelt = tuple(sorted(spelling(part, key) for part in parts))
            if spelt in seen:
                raise OptionError(key, f"{quoted(':'.join(parts))} is listed twice")
            if response in spelt:
                raise OptionError(key, f"{quoted(response)} is the response, so it cannot be a predictor too")
            seen.add(spelt)
        for name in formula.lone_conditions(intercept=self.has_intercept or self.has_free_shift):
            remedy = "add that, or compute the condition under source.derive and write factor() of it"
            raise OptionError(key, f"{name} needs the term that stands for the rows where it is false; {remedy}")
        if not predictors and not self.has_intercept:
            raise OptionError(key, "the model has no terms; name at least one predictor")

    def _declared(self, used: list[str], columns: Columns) -> dict[str, dict[str, str]]:
        """For each option that names categories, the used column that each of its names means."""
        declared: dict[str, dict[str, str]] = {}
        for key in ("categorical", "levels", "max_levels"):
            declared[key] = {}
            for name in getattr(self, key):
                columns.require(name, key)
                matches = [column for column in used if column == name] or [c for c in used if same_name(c, name)]
                if not matches:
                    raise OptionError(key, f"{quoted(name)} is not a column that this model can treat as a category")
                declared[key][name] = matches[0]
        return declared
