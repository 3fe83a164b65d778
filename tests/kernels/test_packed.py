"""Columns that are read as they are stored, in pieces of several widths."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from metafw import kernels

seeded = settings(derandomize=True, deadline=None, max_examples=150)
decimals = st.builds(lambda whole, places: whole / 10**places, st.integers(-(10**10), 10**10), st.integers(0, 9))


def packed(*pieces):
    stored = [kernels.narrowed(piece) for piece in pieces]
    stored = [kernels.without_point(own) if own.itemsize == 8 else (own, 0) for own in stored]
    data = np.concatenate([own.view(np.uint8) for own, _ in stored])
    sizes, widths, places = np.array([(len(own), own.itemsize, places) for own, places in stored]).T.copy()
    return kernels.Packed(data, np.cumsum(sizes * widths) - sizes * widths, sizes, widths, places)


@seeded
@given(st.lists(decimals | st.sampled_from([np.nan, -np.nan, -0.0, np.inf, 0.1 + 0.2, 5e-324]), max_size=6))
def test_leaving_out_the_point_keeps_every_bit(values):
    column = np.array([0.5] * 300 + values)
    assert packed(column).values().tobytes() == column.tobytes()


@pytest.mark.parametrize(("last", "width", "places"), [(2.5, 1, 1), (-67.29, 2, 2), (1.2345678, 4, 7), (np.pi, 8, 0)])
def test_the_fewest_decimals_are_found(last, width, places):
    stored, found = kernels.without_point(np.array([0.5] * 700 + [np.nan, last]))
    assert (stored.itemsize, found) == (width, places)


def test_kernels_read_across_pieces():
    rng = np.random.default_rng(0)
    pieces = [rng.integers(9, size=300) * 1.0, np.zeros(0), rng.normal(size=257), rng.normal(size=5).round(2)]
    column, x, w = packed(*pieces), np.concatenate(pieces), rng.uniform(size=562)
    assert column.values(2).tolist() == x[:2].tolist()
    assert kernels.moments(column, w, 0.3) == kernels.moments(x, w, 0.3)
    matrix = kernels.interleave([column, w], 562, np.array([1.0, 0.0]), np.array([2.0, 4.0]))
    np.testing.assert_array_equal(matrix, np.column_stack([(x - 1) / 2, w / 4]))


def test_codes_are_looked_up_from_each_pieces_start():
    column, table = packed(np.array([0.0, -1, 1]), np.array([200.0] * 300)), np.arange(300) * 2
    assert column.looked_up(table, np.array([1, 5])).tolist() == [2, 0, 4] + [410] * 300
    for starts in ([0, 5], [1, 100]):
        with pytest.raises(ValueError, match="outside"):
            column.looked_up(table, np.array(starts))


@pytest.mark.parametrize("scale", [1, 100])
def test_flagged_atoms_are_those_of_the_doubles(scale):
    rng = np.random.default_rng(0)
    x = np.append(rng.integers(-127, 128, 700), rng.integers(-300, 500, 900)) / scale
    x[::7], flags = np.nan, rng.integers(2, size=1600).astype(np.uint8)
    expected = kernels.atoms(x, flags * 1.0)
    found = packed(x[:700], x[700:]).flagged_atoms(flags)
    np.testing.assert_array_equal(found, expected[:, np.argsort(expected[0])])


@pytest.mark.parametrize("other", [[40_000.0], [0.5], [30_000.0]])
def test_wide_mixed_or_sparse_values_are_not_counted_by_position(other):
    assert packed(np.ones(50), np.array(other)).flagged_atoms(np.zeros(51, np.uint8)) is None


@pytest.mark.parametrize("skipped", [0, 3, 8])
def test_only_a_column_in_the_stored_form_is_copied(skipped):
    values = [None if k % 3 == 0 else k - 100 for k in range(200)]
    (parsed,) = kernels.parse_cells(
        "".join(f"{'' if k is None else k}\n" for k in values).encode(), 44, 1, 200, [(0, True)], mark=b"", markers=[]
    )
    stored = kernels.as_stored(pl.Series(parsed)[skipped:])
    assert stored.tolist() == [-128 if value is None else value for value in values[skipped:]]
    assert kernels.as_stored(pl.Series([5, -300], dtype=pl.Int16)).tolist() == [5, -300]
    for other in (pl.Series(values, dtype=pl.Int8), pl.Series([-128], dtype=pl.Int8), pl.Series([1], dtype=pl.Int32)):
        assert kernels.as_stored(other) is None


@pytest.mark.parametrize("odd", ["", " a", "a\t", "NA", "a long missing marker", "a long label\u00a0", "\u3000a"])
def test_texts_that_may_need_tidying_are_noticed(odd):
    markers, tidy = [b"", b"NA", b"a long missing marker"], ["NB", None, "a b", "São Paulo", "a long missing worker"]
    assert kernels.are_tidy(pl.Series(tidy), markers)
    assert not kernels.are_tidy(pl.concat([pl.Series(tidy), pl.Series([odd])], rechunk=False), markers)


@pytest.mark.parametrize("share", [0.0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("width", [1, 8, 21])
def test_rows_without_weight_add_nothing_to_a_cross_product(share, width):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(1000, width)), rng.uniform(size=1000) * (rng.random(1000) < share)
    matrix = kernels.Matrix(x, np.empty((1000, 0), np.uint16), None, width)
    np.testing.assert_allclose(matrix.gram(w), x.T * w @ x, atol=1e-10)


@pytest.mark.parametrize("run", [1, 25, 5000])
def test_rows_that_come_in_runs_are_packed_like_any_others(run):
    groups = np.repeat(np.random.default_rng(0).integers(-1, 3, 5000), run)[:9000]
    columns = [(np.arange(len(groups)) % 100).astype(dtype) for dtype in (np.int8, np.float64)]
    expected = b"".join(column[groups == group].tobytes() for group in range(3) for column in columns)
    assert kernels.pack(columns, *kernels.group_order(groups, 3)).tobytes() == expected
