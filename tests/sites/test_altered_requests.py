"""The fields of every kind of request are altered at random. A strict site refuses, or keeps a marked row hidden."""

import copy
import random

import attrs
import numpy as np
import polars as pl
import pytest
from by_hand import LEVELS, periods
from likelihoods import Weibull

from metafw import Fits, Request
from metafw.contracts.disclosure import numbers_in, sendable
from metafw.contracts.reducer import RowQuestion
from metafw.data.store import StoredPartition
from metafw.errors import InputError, RunError
from metafw.foundation.files import plain
from metafw.regression.views import Reordered
from metafw.sites.guards import MIN_ROWS, Limits
from metafw.sites.ledger import Ledger
from metafw.sites.responding import Responder
from metafw.spec.loading import load_spec
from metafw.testing.rounds import questions_of
from metafw.testing.trial import Trial
from metafw_plugins.reducers.moderators.means import SumModerators

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

COUNT, MARKED, DRAWS = 180, 0, 8
# The marked row has the greatest x, which is the easiest to single out, and responses that are not zero.
MARKS = {"x": 3.3, "y": 4.321, "binary": 1, "count": 7, "claims": 9, "event": 1, "grade": 3}
ROWS = periods(COUNT).with_columns(
    pl.when(pl.int_range(COUNT) == MARKED).then(value).otherwise(name).alias(name) for name, value in MARKS.items()
)
ROWS = ROWS.with_columns(
    p=1 / (1 + (-pl.col("x")).exp()),
    time=pl.int_range(COUNT) % 3 + 1,
    half=pl.int_range(COUNT) // 2 % 2,
    high=(pl.col("x") > 0) * 1,
)


def model(kind, response, **options):
    return {"kind": kind, "formula": f"{response} ~ x + group", "levels": LEVELS, **options}


HALVES = {"half": [0, 1]}
GRADES = {"levels": {**LEVELS, "grade": [0, 1, 2, 3]}}
SCREENED = {"kind": "lp", "response": "binary", "predictors": ["high", "group"], "levels": LEVELS}
MODERATED = {"kind": "random_effects", "moderators": ["z"], "check": False}
MAPPERS = {
    "robust": model("glm", "y", variance="robust"),
    "likelihood": Weibull(formula="amount ~ x + group", event="event", levels=LEVELS),
    "moderators": model("glm", "y"),
    "logistic": model(
        "glm", "binary", family="binomial", effects=["x", "group"], effects_by="half", levels={**LEVELS, **HALVES}
    ),
    "specific": model("glm", "count", family="poisson", specific=["(Intercept)"], effects=["group"]),
    "negative binomial": model("glm", "claims", family="negative_binomial"),
    "firth": model("glm", "binary", family="binomial", firth=True),
    "absorb": model("glm", "count", family="poisson", absorb="id", cluster="id"),
    "gee": model("gee", "count", family="poisson", cluster="id", correlation="exchangeable"),
    "ordinal": model("ordinal", "grade", **GRADES),
    "multinomial": model("multinomial", "grade", **GRADES),
    "mixed": model("mixed", "y", group="id"),
    "mixed counts": model("mixed", "count", family="poisson", group="id"),
    "quantile": model("quantile", "y"),
    "cox": model("cox", "Surv(time, event)", baseline="partition", ph_test=True),
    "common cox": model("cox", "Surv(time, event)", baseline="common", variance="robust", ph_test=True),
    "describe": {"kind": "describe", "columns": ["x", "count", "group"], "by": "half", "levels": {**LEVELS, **HALVES}},
    "curves": {"kind": "kaplan_meier", "time": "amount", "event": "event", "by": "half", "levels": HALVES},
    "validate": {"kind": "validate", "response": "binary", "prediction": "p"},
    "lp": {**SCREENED, "categorical": ["group"], "variance": "robust"},
}


def places(value, path=()):
    """The path of every list, number and text in a request."""
    if isinstance(value, dict | list):
        yield from [path] * (isinstance(value, list) and bool(value))
        for key in value if isinstance(value, dict) else range(min(len(value), 6)):
            yield from places(value[key], (*path, key))
    elif value is not None:
        yield path


def changed(value, rng):
    if isinstance(value, bool):
        return not value
    if isinstance(value, str):
        return rng.choice(ROWS.columns)
    if isinstance(value, int):
        return rng.choice([0, 1, -1, value + 1, 2 * value])
    if isinstance(value, float):
        far = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 2)
        return rng.choice(
            [far, far, value * far, value * 10 ** rng.uniform(-9, 0), value + 1e-6, 0.0, MARKS["x"], MARKS["y"]]
        )
    k = rng.randrange(len(value))
    alone = [own if j == k or not isinstance(own, float) else 0.0 for j, own in enumerate(value)]
    return rng.choice([alone, value[::-1], value[k : k + 1], [value[k]] * len(value)])


def with_line(request, terms, intercept, slope):
    """The request with a θ that has only those two, if it has one."""
    request = copy.deepcopy(request)
    holder = request.get("point") or request.get("request") or request
    if len(theta := holder.get("theta") or ()) == len(terms) > 0:
        names = [term.partition("@")[0] for term in terms]
        values = [
            {"x": slope, "(Intercept)": intercept}.get(name, k - intercept if "|" in name else 0.0)
            for k, name in enumerate(names)
        ]
        holder["theta"] = dict(zip(terms, values, strict=True)) if isinstance(theta, dict) else values
    return request


def altered(request, terms, rng):
    """Half get a line that crosses zero near the marked row, which chance would seldom find.

    A field is drawn before its entry, so that a long array takes no more of the draws than a flag.
    """
    slope, aiming = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 5), rng.random() < 0.5
    request = with_line(request, terms, -slope * rng.uniform(2.7, 3.5), slope) if aiming else copy.deepcopy(request)
    for _ in range(rng.randint(0 if aiming else 1, 2)):
        paths, depth = list(places(request)), 0
        while len(paths) > 1 and all(len(path) > depth for path in paths):
            key = rng.choice(list(dict.fromkeys(path[depth] for path in paths)))
            paths, depth = [path for path in paths if path[depth] == key], depth + 1
        if paths:
            *way, last = rng.choice(paths)
            holder = request
            for key in way:
                holder = holder[key]
            holder[last] = changed(holder[last], rng)
    return request


class Observer:
    """It knows the rows, and sees how far a reply moves without the marked one, and without each half of the rest."""

    def __init__(self, site):
        self.mapper, (reference,) = site.stages.view.mapper, site.stages.ingested.references
        rows, every = StoredPartition(reference, site.stages.view.catalogue), np.arange(COUNT)
        halves = [(every != MARKED) & (every // 3 % 2 == k) for k in range(2)]
        self.rows = [Reordered(rows, every[~out]) for out in (every < 0, every == MARKED, *halves)]
        self.prepared = [self.mapper.prepare(own) for own in self.rows]

    def replies(self, question):
        each = self.rows if isinstance(question, RowQuestion) else self.prepared
        answers = (question.within(MIN_ROWS).answer(self.mapper, data) for data in each)
        numbers = [
            np.concatenate([np.ravel(own) for own in numbers_in(sendable(one, self.mapper, MIN_ROWS))])
            for one in answers
        ]
        return np.array(numbers, float) if len({len(own) for own in numbers}) == 1 else np.zeros((4, 0))

    def pins(self, question, earlier):
        """Whether a number of the reply, or of its difference from the earlier one, is all but wholly that row's."""
        now = self.replies(question)
        for numbers in [now, *(now - before for before in earlier if now.shape == before.shape)]:
            own, *others = np.abs(numbers[1:] - numbers[0])
            visible = own > np.maximum(1e-7 * np.abs(now[0]), 1e-9)
            if np.any(visible & (sum(others) < 1e-3 * own) & (own > 0.5 * np.abs(numbers[0]))):
                return True
        return False


def as_sent(question):
    """Within one machine, a request may be of a private subclass."""
    if isinstance(inner := getattr(question, "request", None), Request):
        return attrs.evolve(question, request=as_sent(inner))
    return question.recast(Request) if type(question).__name__.startswith("_") else question


class Lenient(Trial):
    def fit(self):
        first, names = self.partitions[0], [partition.name for partition in self.partitions]
        return Fits.gather(self.mapper, first.schema, first.layout, names, list(map(self.mapper.fit, self.prepared)))


def leaks(site, honest, rng):
    """The altered requests whose replies pin the row down, beside the honest reply and those that have no slope."""
    observer, cls, request = Observer(site), type(honest), plain(site.codec.encode(honest))
    flat = [site.codec.decode(cls, with_line(request, site.codec.terms, level, 0.0)) for level in (-1e6, 1e6)]
    earlier = [observer.replies(own) for own in (honest, *flat)] if is_answered(site, honest) else []
    for _ in range(DRAWS):
        try:
            asked = site.codec.decode(cls, altered(request, site.codec.terms, rng))
        except (ValueError, TypeError, LookupError):
            continue
        if is_answered(site, asked) and observer.pins(asked, earlier):
            yield asked


def is_answered(site, question):
    """The log keeps only the first reply, so that each request is judged beside the honest one alone."""
    try:
        reply = plain(site.evaluation(question, 1, None))
    except (InputError, RunError):
        return False
    if not any(entry["file"]["question"] == reply["question"] for entry in site.ledger.entries):
        site.ledger.discard()
        site.ledger.hold({"kind": "evaluation", **reply}, "honest", subject=site.subject)
    return True


def honest_questions(mapper):
    """The first of each kind, with those that sites are not meant to be asked."""
    analysis = load_spec({"mapper": mapper, "reducer": "exact"})
    trial = Lenient.of(analysis.mapper, ROWS, {"kind": "blocks", "size": 92})
    asked = [one for at_sites in (True, False) for one in questions_of(analysis.reducer, trial, at_sites=at_sites)]
    return {type(own): own for own in map(as_sent, reversed(asked))}.values()


def found_in(folder, name, strict):
    moderated = name == "moderators"
    spec = {"mapper": MAPPERS[name], "reducer": MODERATED if moderated else "exact", "executor": "serial"}
    asked, rng = [SumModerators(("z",))] if moderated else honest_questions(MAPPERS[name]), random.Random(name)
    ROWS.write_parquet(folder / "rows.parquet")
    at_site = load_spec(spec, data=[str(folder / "rows.parquet")], at_sites=True)
    with Responder.opened(at_site, "east", limits=Limits(), ledger=Ledger(None), strict=strict, agreeing=False) as own:
        own.rehearse()
        (site,) = own.sites.values()
        return [one for honest in asked for one in leaks(site, honest, rng)]


@pytest.mark.parametrize("name", MAPPERS)
def test_no_altered_request_pins_the_marked_row_down(tmp_path, name):
    assert found_in(tmp_path, name, strict=True) == []


@pytest.mark.parametrize("name", ["logistic", "quantile"])
def test_without_the_guards_some_do(tmp_path, name):
    assert found_in(tmp_path, name, strict=False)
