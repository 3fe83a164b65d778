"""Reading polars columns through Arrow, against polars' own conversions."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from metafw import kernels

seeded = settings(derandomize=True, deadline=None, max_examples=100)
texts = st.none() | st.text("aé\0", max_size=3) | st.text("ab", max_size=3).map(lambda end: "a long start" + end)


@pytest.mark.parametrize("dtype", [pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Float64])
@pytest.mark.parametrize("skipped", [0, 3, 8, 333])
def test_sliced_chunks_with_nulls_become_doubles(dtype, skipped):
    values = np.random.default_rng(0).integers(-128, 128, 333)
    whole = pl.Series("a\0name", [None if value % 3 == 0 else value for value in values.tolist()]).cast(dtype)
    column = pl.concat([whole[skipped:], whole.drop_nulls(), whole[5:77]], rechunk=False)
    np.testing.assert_array_equal(kernels.doubles(column), column.cast(pl.Float64).to_numpy())


@seeded
@given(st.lists(texts, max_size=60), st.integers(0, 9), st.integers(0, 60))
def test_texts_are_numbered_as_they_appear(values, skipped, cut):
    chunks = [pl.Series(part, dtype=pl.String) for part in (values[:cut], values[cut:])]
    codes, firsts = kernels.factorize_texts(pl.concat(chunks, rechunk=False)[skipped:])
    values = values[skipped:]
    distinct = [value for value in dict.fromkeys(values) if value is not None]
    assert firsts.tolist() == [values.index(value) for value in distinct]
    assert codes.tolist() == [-1 if value is None else distinct.index(value) for value in values]


def test_more_texts_than_the_first_table_holds():
    numbers = np.tile(np.arange(30_000), 2)
    codes, firsts = kernels.factorize_texts(pl.Series([f"{k:0{5 + k % 20}}" for k in numbers]).rechunk())
    np.testing.assert_array_equal(codes, numbers)
    assert len(firsts) == 30_000


@pytest.mark.parametrize(
    ("kernel", "column"),
    [
        (kernels.doubles, pl.Series(["a"])),
        (kernels.doubles, pl.Series([1], dtype=pl.UInt8)),
        (kernels.doubles, pl.Series(["a"], dtype=pl.Categorical)),
        (kernels.factorize_texts, pl.Series([1.0])),
    ],
)
def test_other_layouts_are_refused(kernel, column):
    with pytest.raises(ValueError, match="column"):
        kernel(column)
