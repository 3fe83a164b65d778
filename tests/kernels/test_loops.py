"""The hashing, packing, scanning and solver kernels against NumPy and the standard library."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from metafw import kernels

seeded = settings(derandomize=True, deadline=None, max_examples=150)
edges = [0.0, -0.0, 127, -127, -128, 128, 32767, -32768, 2**31 - 1, -(2**31), 2**53, 0.5, np.inf, np.nan]
columns = st.lists(st.sampled_from(edges) | st.integers(-300, 300) | st.floats(), max_size=40)


@pytest.mark.parametrize("distinct", [3, 50_000])
def test_atoms(distinct):
    rng = np.random.default_rng(0)
    x, y, w = rng.integers(distinct, size=100_000) / 8, rng.normal(size=100_000), rng.uniform(size=100_000)
    x[::7], y[::11] = np.nan, np.nan
    used = ~np.isnan(x + y)
    values, index = np.unique(x[used], return_inverse=True)
    atoms = kernels.atoms(x, y, w)
    expected = [values, np.bincount(index, w[used]), np.bincount(index, (w * y)[used])]
    np.testing.assert_allclose(atoms[:, np.argsort(atoms[0])], expected, atol=1e-10)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("late", [0, -0.0, -64, -65, 447, 448, 0.5, 1e-300, 2.0**60, np.inf])
def test_atoms_of_small_whole_numbers_and_one_late_other(late, weighted):
    rng = np.random.default_rng(0)
    x, y = rng.integers(-3, 9, 1500).astype(float), rng.normal(size=1500)
    w = rng.uniform(size=1500) if weighted else np.ones(1500)
    x[::7], y[::11], x[701] = np.nan, np.nan, late
    used = ~np.isnan(x) & ~np.isnan(y)
    values, index = np.unique(x[used], return_inverse=True)
    atoms = kernels.atoms(x, y, w if weighted else None)
    atoms = atoms[:, np.argsort(atoms[0])]
    np.testing.assert_array_equal(atoms[0], values)
    np.testing.assert_allclose(atoms[1:], [np.bincount(index, w[used]), np.bincount(index, (w * y)[used])])


@pytest.mark.parametrize(("size", "order"), [(0, 2), (1, 2), (2, 4), (12, 11), (500, 6)])
def test_lp_polynomials_are_the_qr_factor_of_the_powers_of_the_mid_rank(size, order):
    counts = np.random.default_rng(0).uniform(1, 9, size)
    scores = kernels.lp_polynomials(counts, order)
    assert scores.shape == (max(min(order, size - 1), 0), size)
    if size > 1:
        root, mid_ranks = np.sqrt(counts / counts.sum()), (np.cumsum(counts) - counts / 2) / counts.sum()
        q, r = np.linalg.qr(root[:, None] * np.polynomial.legendre.legvander(2 * mid_ranks - 1, len(scores)))
        np.testing.assert_allclose(scores, (q * np.sign(np.diag(r))).T[1:] / root, atol=1e-9)


def test_factorize_numbers_values_as_they_appear():
    codes, values = kernels.factorize(np.array([5.0, np.nan, -0.0, 5.0, 0.0]))
    assert (codes.tolist(), values.tolist()) == ([0, -1, 1, 0, 1], [5.0, 0.0])


def test_text_hashes_tell_texts_apart():
    hashes = kernels.hash_texts(b"abbaab\0", np.array([2, 2, 2, 0, 1]))
    assert hashes[0] == hashes[2]
    assert len(set(hashes.tolist())) == 4


@seeded
@given(columns, st.randoms(use_true_random=False))
def test_packing_loses_nothing(values, random):
    column = np.array(values, float)
    groups = np.array([random.randrange(-1, 3) for _ in values], np.int64)
    stored = [kernels.narrowed(np.arange(len(column), dtype=float)), kernels.narrowed(column)]
    order, sizes = kernels.group_order(groups, 3)
    data = kernels.pack(stored, order, sizes)
    offsets = (np.cumsum(sizes) - sizes) * (1 + stored[1].itemsize) + sizes
    unpacked = kernels.unpack(data, offsets, sizes, np.full(3, stored[1].itemsize))
    np.testing.assert_array_equal(unpacked, np.concatenate([column[groups == g] for g in range(3)]))


@pytest.mark.parametrize(("value", "width"), [(127, 1), (-128, 2), (40_000, 4), (2**31, 8), (0.5, 8)])
def test_the_narrowest_width_is_chosen(value, width):
    assert kernels.narrowed(np.array([1.0] * 3000 + [np.nan, value])).itemsize == width


def test_moments_and_interleave():
    x, w = np.random.default_rng(0).uniform(size=(2, 777))
    np.testing.assert_allclose(kernels.moments(x, w, 0.3), [w @ (x - 0.3), w @ (x - 0.3) ** 2])
    matrix = kernels.interleave([x, w], 777, np.array([1.0, 0.0]), np.array([2.0, 4.0]))
    np.testing.assert_allclose(matrix, np.column_stack([(x - 1) / 2, w / 4]))


@seeded
@given(st.lists(st.lists(st.text('ab," \n', max_size=40), min_size=2, max_size=12), max_size=8))
def test_the_scanner_finds_the_records_that_a_csv_writer_wrote(rows):
    out = io.StringIO()
    csv.writer(out).writerows(rows)
    text = out.getvalue().encode()
    used, lines, records = kernels.scan_records(text + b'x,"open\n', ord(","))
    assert (used, lines) == (len(text), text.count(b"\n"))
    assert records[:, 1].tolist() == [len(row) for row in rows]
    assert not records[:, 3].any()


@seeded
@given(st.binary(max_size=300) | st.text('a," \n\r', max_size=300).map(str.encode))
def test_the_scanner_stays_inside_any_bytes(text):
    used, lines, _ = kernels.scan_records(text, ord(","))
    assert lines == text[:used].count(b"\n")


@seeded
@given(st.binary(max_size=20), st.binary(max_size=300))
def test_joining_gives_bytes_and_lets_go_of_the_buffer(head, tail):
    buffer = bytearray(tail)
    text = kernels.joined(head, buffer)
    buffer.clear()
    assert (type(text), text) == (bytes, head + tail)


def test_pivots_reveal_the_later_collinear_column():
    x = np.random.default_rng(0).normal(size=(30, 4))
    x[:, 2] = x[:, 0] - x[:, 1]
    pivots = kernels.ordered_pivots(x.T @ x, 1e-9)
    kept = x[:, [0, 1, 3]]
    assert abs(pivots[2]) < 1e-9
    np.testing.assert_allclose(pivots[[0, 1, 3]], np.diag(np.linalg.cholesky(kept.T @ kept)) ** 2)


def test_coordinate_descent_meets_the_optimality_conditions():
    rng = np.random.default_rng(0)
    x, y, l1, l2 = rng.normal(size=(50, 12)), rng.normal(size=50), np.full(12, 5.0), np.full(12, 2.0)
    beta, converged = kernels.coordinate_descent(x.T @ x, x.T @ y, np.zeros(12), l1, l2, 1e-24, 1000)
    gradient = x.T @ (y - x @ beta) - l2 * beta
    assert converged
    assert 0 < np.count_nonzero(beta) < 12
    np.testing.assert_allclose(gradient[beta != 0], 5 * np.sign(beta[beta != 0]))
    assert np.all(np.abs(gradient[beta == 0]) <= 5)


def test_running_sums_restart_in_each_stratum():
    forward, backward = np.ones((2, 5, 2))
    kernels.running_sums(forward, np.array([0, 2, 5]), False)
    kernels.running_sums(backward, np.array([0, 2, 5]), True)
    assert (forward[:, 1].tolist(), backward[:, 0].tolist()) == ([1, 2, 1, 2, 3], [2, 1, 3, 2, 1])


def test_efron_sums():
    share = np.arange(3) / 3
    risk = 10 - share * 6
    expected = [np.log(risk), 1 / risk, share / risk, 1 / risk**2, share / risk**2, (share / risk) ** 2]
    sums = kernels.efron_sums(np.array([10.0]), np.array([6.0]), np.array([3]))
    np.testing.assert_allclose(sums[:, 0], np.mean(expected, axis=1))


ONES, WHOLE = np.ones(3), np.arange(3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: kernels.atoms(ONES, np.ones(2)),
        lambda: kernels.hash_texts(b"ab", np.array([3, -1])),
        lambda: kernels.group_order(WHOLE, 2),
        lambda: kernels.pack([ONES], np.array([3]), np.array([1])),
        lambda: kernels.pack([ONES], WHOLE, np.array([2])),
        lambda: kernels.unpack(np.zeros(8, np.uint8), np.array([4]), np.array([1]), np.array([8])),
        lambda: kernels.unpack(np.zeros(8, np.uint8), np.array([0]), np.array([1]), np.array([3])),
        lambda: kernels.moments(ONES, np.ones(2), 0.0),
        lambda: kernels.interleave([ONES], 4, np.ones(1), np.ones(1)),
        lambda: kernels.ordered_pivots(np.ones((2, 3)), 0.0),
        lambda: kernels.coordinate_descent(np.eye(2), ONES, ONES, ONES, ONES, 0.0, 1),
        lambda: kernels.running_sums(np.ones((2, 1)), np.array([0, 3]), False),
        lambda: kernels.efron_sums(ONES, ONES, WHOLE),
    ],
)
def test_shapes_and_codes_are_checked(call):
    with pytest.raises(ValueError, match=r"must|needs|differ|add up|outside|wide"):
        call()
