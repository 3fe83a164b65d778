"""An analysis drawn at random: a model, its options, its terms and its rows."""

import random

import attrs
import numpy as np
import polars as pl
from helpers import study
from models import MODELS, SUMMARIES

import metafw
from metafw.spec.loading import load_spec

DERIVE = {
    "square": "x * x",
    "cube": "square * x",
    "treated_z": "CASE WHEN flag = 1 THEN LN(z) ELSE 0 END",
    "z_in_b": "CASE WHEN \"group\" = 'b' THEN z ELSE 0 END",
}
# Each spans the same columns after x is scaled and shifted, or z scaled. Those in the first list allow any shift.
PLAIN_IN_X = ["x", "x", "x * group", "ns(x, 3)"]
PRODUCTS_OF_X = ["x + I(x^2)", "x + square", "x + square + cube", "x * z", "x * flag", "group / x"]
OTHER_TERMS = [
    ["", "z", "log(z)", "ns(z, 2)", "z + z_in_b"],
    ["", "group", "group * flag"],
    ["", "flag", "I(flag == 1)", "flag + treated_z"],
    ["", "", "dose", "factor(dose)"],
]
SHARED_OPTIONS = [
    [{}, {}, {"weights": "w"}, *({"weights": "size", "weighting": kind} for kind in ("precision", "sampling"))],
    [{}, {}, {"variance": "robust"}, {"cluster": "id"}, {"cluster": "firm"}, {"cluster": ["firm", "period"]}],
    [{}, {}, {"small_sample": True}],
    [{}, {}, {"standardize": True}],
]


def rows(count, seed):
    """`study`, with columns that are the same throughout a firm, and so can be constant in a partition."""
    rng, table = np.random.default_rng(seed), study(count, seed)
    firm, trials = table["id"].to_numpy() // 3, rng.integers(2, 9, count)
    return table.with_columns(
        firm=firm,
        dose=np.array([0, 1, 2.5])[firm % 3],
        region=firm % 4,
        period=np.arange(count) % 41,
        flag=rng.integers(2, size=count),
        size=rng.uniform(0.5, 2, count),
        exposure=rng.normal(0, 0.2, count),
        entry=np.floor(table["time"].to_numpy() * rng.uniform(0, 0.5, count)),
        trials=trials,
        share=rng.binomial(trials, 1 / (1 + np.exp(-table["x"].to_numpy() / 2))) / trials,
    )


@attrs.frozen
class Draw:
    """`shift` is as far as x may be moved, in its standard deviations."""

    mapper: dict
    table: pl.DataFrame
    shift: float
    within: float
    rng: random.Random

    @classmethod
    def of(cls, name, seed):
        model, rng = MODELS[name], random.Random(f"{name} {seed}")
        of_x = rng.choice(PLAIN_IN_X + PRODUCTS_OF_X)
        terms = " + ".join(filter(None, [of_x, *map(rng.choice, OTHER_TERMS)]))
        mapper = model.block
        for choices in model.choices:
            mapper = {**mapper, **rng.choice(choices)}
        response = mapper.get("response", "")
        mapper = {**mapper, "response": None, "predictors": None, "formula": f"{response} ~ {terms}"}
        columns = set(terms.replace("z_in_b", "z group").replace("treated_z", "z").translate(_SPACES).split())
        effects = {"effects": sorted(columns & {"x", "z", "group", "flag", "dose"})}
        for options in [*map(rng.choice, SHARED_OPTIONS), effects]:
            mapper = {**options, **mapper} if _accepted({**options, **mapper}) else mapper
        shift = 1e8 if of_x in PLAIN_IN_X else 10.0
        return cls(
            mapper, rows(model.rows * rng.randint(90, 150) // 480 * 4, rng.randrange(2**32)), shift, model.within, rng
        )

    @classmethod
    def of_summary(cls, name, seed):
        model, rng = SUMMARIES[name], random.Random(f"{name} {seed}")
        mapper = model.block | {key: value for own in model.choices for key, value in rng.choice(own).items()}
        table = rows(rng.randint(90, 150) * 4, rng.randrange(2**32)).with_columns(
            lab=pl.when(pl.col("visit") > 0).then("amount"),
            ending=pl.col("event") * (1 + pl.col("binary")),
            risk=(1 / (1 + (-pl.col("x")).exp())).round(rng.choice([1, 12])),
        )
        return cls(mapper, table, 1e6, 1e-6, rng)

    def partitioner(self):
        """Where a model needs that, any of these keeps a firm whole, and so each id."""
        return self.rng.choice(
            [
                {"kind": "random", "count": self.rng.randint(2, 7), "by": "firm"},
                {"kind": "column", "by": self.rng.choice(["dose", "region"])},
                *self._splitting_firms(),
            ]
        )

    def _splitting_firms(self):
        whole = self.mapper["kind"] in ("gee", "mixed", "validate")
        if not (whole and (self.mapper.get("cluster") or self.mapper.get("group"))):
            yield {"kind": "column", "by": self.rng.choice(["flag", "group", "binary", "grade"])}
            yield {
                "kind": "blocks",
                "size": self.rng.choice([len(self.table) - 1, len(self.table) // 11, len(self.table) // 3]),
            }

    def with_own_terms(self):
        """Two draws of one model: with `specific` terms for each region, and with dummies. None if it has no such."""
        slope = self.rng.choice(["", "size"])
        formula = " + ".join(filter(None, [self.mapper["formula"], slope]))
        mapper = {**self.mapper, "formula": formula}
        if mapper["kind"] == "cox":
            own = {"baseline": "partition", "specific": ["(Intercept)", *filter(None, [slope])]}
            dummies = {"formula": f"{formula} + strata(region)" + " + size:factor(region)" * bool(slope)}
        elif mapper["kind"] == "ordinal":
            own = {"formula": f"{self.mapper['formula']} + size", "specific": "size"}
            dummies = {"formula": f"{own['formula']} + size:factor(region)"}
        else:
            own = {"specific": ["(Intercept)", *filter(None, [slope])]}
            dummies = {"formula": f"{formula} + factor(region)" + " + size:factor(region)" * bool(slope)}
        mapper = {key: value for key, value in mapper.items() if key not in ("ph_test", "standardize")}
        return [attrs.evolve(self, mapper=mapper | one) for one in (own, dummies)] if _accepted(mapper | own) else None

    def fit(self, table, partitioner):
        spec = {"source": {"derive": DERIVE}, "mapper": self.mapper, "partitioner": partitioner}
        return metafw.run({**spec, "reducer": {"kind": "exact", "rounds": 300}, "executor": "serial"}, table)


_SPACES = str.maketrans("(),^", "    ")


def _accepted(mapper):
    try:
        load_spec({"mapper": mapper, "reducer": "exact"})
    except metafw.InputError:
        return False
    return True
