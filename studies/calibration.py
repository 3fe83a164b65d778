"""For every mapper and reducer: how often a 95% interval misses with no warning, and a warning is needless."""

import re
from collections.abc import Iterator
from functools import partial

import attrs
import numpy as np

import metafw
from metafw import Floats
from studies.designs import DESIGNS, DIFFERENCES, MODELS, REDUCERS, Design, Model, table
from studies.runs import fit
from studies.study import Draws, Record, Row, Setting, Table

# Up to this share of misses an interval is taken to hold.
_HOLDS = 0.07
# These say nothing of the interval, so they excuse no miss.
_NO_EXCUSE = {"heterogeneity", "hansen"}
# These name the model that was fitted, which is true in every replication.
_STATEMENTS = {"stratified-by-partition", "unpenalised"}
_WITH_SPECIFIC = ("gaussian", "binomial", "poisson", "negative binomial", "ordinal", "multinomial")


def replicate(model: Model, seed: int) -> Record:
    """For each design and reducer: the share of terms missed, whether that was excused, and any needless cause."""
    return {
        f"{name}, {reducer}": outcome
        for name, design in DESIGNS.items()
        if model.suits(design)
        for reducer, outcome in _outcomes(model, design, seed)
    }


def _outcomes(model: Model, design: Design, seed: int) -> Iterator[tuple[str, Floats]]:
    data, mapper = table(model, design, seed), {**model.mapper, **design.options}
    partitioner = design.partitioner
    pooled = fit(data, mapper, model.reducers[0], partitioner)
    for reducer in model.reducers:
        result = pooled if reducer == model.reducers[0] else fit(data, mapper, reducer, partitioner)
        codes = set(result.warning_codes) - _STATEMENTS
        near = bool(np.all(np.abs(result.estimate - pooled.estimate) <= pooled.std_error))
        yield reducer, np.array([_missed(model, result), bool(codes - _NO_EXCUSE), bool(codes) and near], float)


def replicate_differences(model: Model, seed: int) -> Record:
    exact = attrs.evolve(model, reducers=("exact",))
    return {name: dict(_outcomes(exact, design, seed))["exact"] for name, design in DIFFERENCES.items()}


def _missed(model: Model, result: metafw.Result) -> float:
    return float(
        np.mean([not result[term].ci_low <= truth <= result[term].ci_high for term, truth in model.truth.items()])
    )


def rates(outcomes: Floats) -> tuple[float, float]:
    """(silent misses, needless warnings). A warning is needless on a near-pooled answer whose intervals hold."""
    missed, excused, warned = outcomes.T
    return float(np.mean(missed * (1 - excused))), float(warned.mean()) if missed.mean() <= _HOLDS else 0.0


def _report(name: str, draws: Draws) -> list[Row]:
    def worst(reducer: str) -> str:
        found = [rates(outcomes) for key, outcomes in draws.items() if key.endswith(f", {reducer}")]
        return "{:.0f} / {:.0f}".format(*100 * np.max(found, axis=0)) if found else ""

    return [[name, *map(worst, REDUCERS)]]


def _report_differences(name: str, draws: Draws) -> list[Row]:
    def shares(missed: Floats, excused: Floats, warned: Floats) -> str:
        return f"{100 * np.mean(missed * (1 - excused)):.0f} / {100 * excused.mean():.0f}"

    return [[name, *(shares(*draws[design].T) for design in DIFFERENCES)]]


TABLES = [
    Table(
        "Silent misses and needless warnings",
        "In percent: silent misses / needless warnings, each in the design where it is worst.",
        ("model", *(f"`{reducer}`" for reducer in REDUCERS)),
        [
            Setting(f"calibration-{re.sub('[, ]+', '-', name)}", partial(replicate, model), partial(_report, name))
            for name, model in MODELS.items()
        ],
    ),
    Table(
        "Partitions that differ, and two-way clusters",
        "Under `exact`, in percent: silent misses / runs with a warning other than that partitions disagree.",
        ("model", *DIFFERENCES),
        [
            Setting(
                f"differences-{name.replace(' ', '-')}",
                partial(replicate_differences, MODELS[name]),
                partial(_report_differences, name),
            )
            for name in _WITH_SPECIFIC
        ],
    ),
]
