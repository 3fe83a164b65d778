"""The one list of regressions. Every property of "every regression" is tried on it, and a new model must join it."""

import attrs

PREDICTORS = ["x", "z", "group"]


@attrs.frozen
class Model:
    """`block` is its plainest spec on `study()`.

    Not every model has a `robust` variance, or suits the `one_round` reducers. In each of its `draws`, the random test
    adds one item from each list of `choices`, and options that all regressions have. On about that many `rows`, two
    partitionings agree to `within` standard errors.
    """

    block: dict
    choices: list[list[dict]] = attrs.field(factory=list)
    draws: int = 6
    rows: int = 480
    within: float = 1e-4
    one_round: bool = True
    robust: bool = True

    def reducer(self, wanted):
        return wanted if self.one_round else "exact"


def _block(kind, **options):
    return {"kind": kind, **options, "predictors": PREDICTORS}


def _each(option, *values):
    return [{option: value} for value in values]


_OFFSET = _each("offset", None, None, "exposure")
_LINEAR = {"family": "gaussian", "response": "y"}
_LOGISTIC = {"family": "binomial", "response": "binary"}
_POISSON = {"family": "poisson", "response": "count"}
_FAMILIES = [_LINEAR, _LOGISTIC, _POISSON]
_OTHER_FAMILIES = [
    {**_LOGISTIC, "link": "probit"},
    {**_LOGISTIC, "link": "cloglog"},
    {**_POISSON, "dispersion": "pearson"},
    {"family": "binomial", "response": "share", "weights": "trials", "weighting": "precision"},
    {"family": "gamma", "response": "amount", "offset": None},
    {"family": "gamma", "response": "amount", "link": "log"},
    {"family": "gaussian", "response": "amount", "link": "log"},
]

MODELS = {
    "glm": Model(_block("glm", **_LOGISTIC), [_OFFSET, _FAMILIES + _OTHER_FAMILIES]),
    "negative_binomial": Model(_block("glm", family="negative_binomial", response="claims"), [_OFFSET]),
    "firth": Model(_block("glm", **_LOGISTIC, firth=True), [_OFFSET, [_LOGISTIC, _POISSON]], one_round=False),
    "absorb": Model(
        _block("glm", response="y", absorb=["id"]),
        [_OFFSET, [_LINEAR, _POISSON], _each("absorb", ["id"], ["firm"], ["firm", "visit"], ["visit", "id"])],
        one_round=False,
    ),
    "glm_lasso": Model(_block("glm_lasso", response="y", penalty=0.02), [_OFFSET, _FAMILIES]),
    "ordinal": Model(_block("ordinal", response="grade"), [_each("link", "probit", "logit")]),
    "multinomial": Model(_block("multinomial", response="grade")),
    "mixed": Model(
        _block("mixed", response="y", group="id"),
        [_OFFSET, [*_FAMILIES, {**_LINEAR, "reml": False}], _each("group", "id", "firm")],
        one_round=False,
        robust=False,
    ),
    "gee": Model(
        _block("gee", response="y", cluster="id", correlation="exchangeable"),
        [
            _OFFSET,
            _FAMILIES,
            [*_each("correlation", "independence", "exchangeable"), {"correlation": "ar1", "time": "visit"}],
        ],
    ),
    "quantile": Model(
        _block("quantile", response="y"),
        # A quantile that the rows do not divide evenly has one optimum.
        [_each("tau", 0.4871, [0.3137, 0.7093]), _each("density", "kernel", "nid")],
        # Partitions reach only the neighbourhood of the optimum, and with few rows a term the errors feel that.
        rows=8000,
        within=0.1,
        draws=2,
    ),
    "cox": Model(
        _block("cox", time="time", event="event"),
        [
            _OFFSET,
            [{"baseline": "common"}],
            _each("ties", "efron", "breslow"),
            _each("strata", [], ["site"]),
            _each("entry", None, "entry"),
            _each("ph_test", False, True),
        ],
    ),
}
ROBUST = [name for name, model in MODELS.items() if model.robust]

_BY = _each("by", None, "group", "flag", "dose")
_WEIGHTS = [{}, {"weights": "w"}, *({"weights": "size", "weighting": kind} for kind in ("precision", "sampling"))]
# The mappers that are no regressions, and give tables. A `risk` predicts `binary`.
SUMMARIES = {
    "describe": Model(
        {"kind": "describe", "columns": ["x", "lab", "count", "site", "grade"]},
        [_BY, _WEIGHTS, _each("categorical", [], ["grade"])],
    ),
    "kaplan_meier": Model(
        {"kind": "kaplan_meier", "time": "time", "event": "event", "times": [2, 10.5, 30]},
        [_BY, _WEIGHTS, _each("entry", None, "entry"), [{}, {"event": "ending", "cause": 2}]],
    ),
    "validate": Model(
        {"kind": "validate", "response": "binary", "prediction": "risk"},
        [_WEIGHTS, _each("cluster", None, "id", "firm"), [{}, {}, {"response": "y", "prediction": "x"}]],
    ),
}


def pairs(reducers, names=MODELS):
    """Each model's name with each of these reducers that it suits."""
    return [(name, reducer) for name in names for reducer in reducers if MODELS[name].reducer(reducer) == reducer]
