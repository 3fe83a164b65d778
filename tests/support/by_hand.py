"""A study across three sites, run as `metafw map` and `metafw reduce` would."""

import random
from unittest import mock

import attrs
import numpy as np
import polars as pl
import pytest
from helpers import PREDICTORS, REGRESSIONS, study

import metafw
from metafw.engine import analysis
from metafw.sites import coordinator as site_reduce
from metafw.sites.by_hand import map_site
from metafw.spec.loading import load_any

LEVELS = {"group": ["a", "b", "c"]}
MAPPERS = {
    **{kind: {**block, "levels": LEVELS} for kind, block in REGRESSIONS.items()},
    "ordinal": {**REGRESSIONS["ordinal"], "levels": {**LEVELS, "grade": [0, 1, 2, 3]}},
    "multinomial": {**REGRESSIONS["multinomial"], "levels": {**LEVELS, "grade": [0, 1, 2, 3]}},
    "absorb": {**REGRESSIONS["absorb"], "levels": LEVELS, "cluster": "id"},
    "lp": {"kind": "lp", "response": "y", "predictors": PREDICTORS, "levels": LEVELS, "order": 2},
    "estimates": {"kind": "estimates", "estimate": "y", "variance": "z"},
}


class Study:
    def __init__(self, folder, mapper=MAPPERS["glm"], reducer="exact", rows=None, strict=False):
        self.folder, self.spec, self.files = folder, {"mapper": mapper, "reducer": reducer}, []
        self.rows, self.request = study() if rows is None else rows, folder / "out" / "request.json"
        self.strict = strict
        for (site,), own in self.rows.group_by("site"):
            own.write_parquet(folder / f"{site}.parquet")

    def map(self, site, number=0, name=None, **options):
        out = self.folder / f"{name or site}-{number}.json"
        analysis = load_any(self.spec, data=[str(self.folder / f"{site}.parquet")], at_sites=True)
        options = {"strict": True, "log": self.folder / f"{site}.log", **options} if self.strict else options
        self.warnings = map_site(analysis, name or site, out, self.request if number else None, **options)
        return out

    def reduce(self, files):
        return site_reduce.reduce_sites(load_any(self.spec, at_sites=True), files, self.request.parent)

    def round(self, number):
        self.files += [self.map(site, number) for site in ("east", "north", "west")]
        return self.reduce(random.Random(number).sample(self.files, len(self.files)))

    def finish(self):
        outcome = 0
        while isinstance(outcome, int):
            outcome = self.round(outcome)
        return outcome

    def assert_pooled_answer(self):
        outcome = self.finish()
        # These checks are not run at sites.
        reducer = self.spec["reducer"]
        if reducer == "random_effects" or (self.spec["mapper"]["kind"] == "lp" and reducer != "exact"):
            reducer = {"kind": reducer, "check": False}
        spec = {**self.spec, "reducer": reducer, "partitioner": {"kind": "column", "by": "site"}}
        # Sites are not asked for a quantile's histogram of residuals.
        sparing, reduction = self.spec["mapper"]["kind"] == "quantile", analysis.reduction
        with mock.patch.object(
            analysis, "reduction", lambda one, fits: reduction(one, attrs.evolve(fits, at_sites=sparing))
        ):
            expected = metafw.run(spec, self.rows)
        # No site is asked for its absorbed levels' effects.
        rounds = expected.rounds - ("absorbed" in expected.model)
        assert (outcome.names, outcome.rounds, outcome.rows) == (expected.names, rounds, expected.rows)
        # The differences of a quantile's loss would tell which rows lie near the fit.
        assert outcome.fit == ({} if self.spec["mapper"]["kind"] == "quantile" else pytest.approx(expected.fit))
        np.testing.assert_allclose(outcome.estimate, expected.estimate, rtol=1e-10, atol=1e-13)
        np.testing.assert_allclose(outcome.covariance, expected.covariance, rtol=1e-10, atol=1e-15)
        np.testing.assert_allclose(outcome.intervals(), expected.intervals(), rtol=1e-9, atol=1e-12)
        assert worded_alike(outcome.warnings) == worded_alike(expected.warnings)
        assert not self.request.exists()


def worded_alike(messages):
    return [message.replace("site", "partition") for message in messages]


def periods(rows=3000):
    return study(rows).with_columns(time=(pl.col("time") / 10).ceil().clip(1, 3))
