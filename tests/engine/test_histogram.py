"""Sums by value merge alike however the rows are divided, and can be refined down to single values."""

import numpy as np
import pytest

from metafw import Histogram, Ranges, total
from metafw.engine.likeness import difference

RNG = np.random.default_rng(0)
VALUES = RNG.permutation([*RNG.standard_cauchy(900), *np.round(RNG.normal(size=600)), 1.7e308, -1.7e308, 5e-324])


@pytest.mark.parametrize("ranges", [Ranges(10_000), Ranges(40), Ranges(16, np.array([-2.0, 0]), np.array([-1.0, 7]))])
def test_parts_merge_into_the_whole(ranges):
    whole = Histogram.of(np.append(VALUES, np.nan), ranges)
    parts = [Histogram.of(own, ranges) for own in np.split(VALUES, [0, 3, 700, 1400])]
    assert difference(whole, total(parts), tolerance=0) is None
    assert difference(whole, total(reversed(parts)), tolerance=0) is None
    assert len(whole.keys) <= ranges.most
    inside = (VALUES[:, None] >= whole.least) & (VALUES[:, None] <= whole.greatest)
    assert whole.sums.ravel().tolist() == inside.sum(axis=0).tolist()
    assert inside.sum() == ((VALUES[:, None] >= ranges.low) & (VALUES[:, None] <= ranges.high)).sum()


def test_splitting_every_cell_ends_in_the_distinct_values():
    found = Histogram.of(VALUES, Ranges(64))
    while ranges := found.to_split(found.mixed):
        found = found.refined(Histogram.of(VALUES, ranges))
    np.testing.assert_array_equal([found.least, found.sums.ravel()], np.unique(VALUES, return_counts=True))
