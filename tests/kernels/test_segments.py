import numpy as np
import pytest

from metafw import kernels
from metafw.data.spill import RunWriter, Spill


def columns(rng, rows, gaps):
    whole = [rng.integers(-most, most, rows) * 1.0 for most in (100, 30_000, 2**30)]
    return [np.where(rng.random(rows) < gaps, np.nan, x) for x in (*whole, rng.normal(size=rows))]


@pytest.mark.parametrize("gaps", [0, 0.6, 0.98, 1])
@pytest.mark.parametrize("run", [1, 25, 100])
def test_segments_give_back_their_rows_whether_sparse_or_not(gaps, run):
    rng = np.random.default_rng(run)
    values = columns(rng, 1500, gaps) * 2
    stored, sparse = list(map(kernels.narrowed, values)), [True] * 4 + [False] * 4
    order, sizes = kernels.group_order(np.repeat(rng.choice([-1, 0, 1, 1, 3], 1500), run)[:1500], 5)
    data, lengths = kernels.pack_segments(stored, order, sizes, sparse)
    widths = np.outer([column.itemsize for column in stored] * np.where(sparse, -1, 1), np.ones(5, np.int64))
    offsets = kernels.piece_offsets(data, np.cumsum(lengths) - lengths, sizes, widths)
    for k, x in enumerate(values):
        column = kernels.Packed(data, offsets[k], sizes, widths[k])
        np.testing.assert_array_equal(column.values(), x[order])
        # This reads a tile at a time, across the pieces' words.
        np.testing.assert_array_equal(kernels.interleave([column], len(order), np.zeros(1), np.ones(1))[:, 0], x[order])
    for k in range(3):
        # Sparse pieces, and then the same rows in dense ones.
        both = kernels.Packed(data, offsets[[k, k + 4]].ravel(), np.tile(sizes, 2), widths[[k, k + 4]].ravel())
        coded = kernels.Coded.of_listed(both.rows, *both.listed())
        found = np.append(coded.values, np.nan)[coded.spread(np.arange(len(coded.values)), -1)]
        np.testing.assert_array_equal(found, np.tile(values[k][order], 2))
        assert both.integers() is None


def test_a_sparse_piece_must_lie_within_the_data():
    x = np.array([1, -128, 3], np.int8)
    data, _ = kernels.pack_segments([x], np.arange(3), np.array([3]), [True])
    assert len(data) == 8 + 2
    for damaged, rows in [(data[:-1], 3), (data[:7], 3), (data, 2), (data, 65), (data, 2**62)]:
        with pytest.raises(ValueError, match="outside"):
            kernels.Packed(damaged, *np.array([[0], [rows], [-1]]))
        with pytest.raises(ValueError, match="outside"):
            kernels.piece_offsets(damaged, np.array([0]), np.array([rows]), np.array([[-1]]))
    with pytest.raises(ValueError, match="rise"):
        kernels.Coded.of_listed(3, *np.array([[1, 3], [0, 0]], np.int32), 1)


def test_a_run_of_mostly_gaps_is_small_and_keeps_every_bit():
    rng = np.random.default_rng(0)
    values = [*columns(rng, 4000, 0.9), columns(rng, 4000, 0.9)[1] / 100]
    hashes, keys = rng.integers(2**64, size=4000, dtype=np.uint64), np.arange(4000.0).view(np.uint64)
    # As doubles these are NaN, but no gaps.
    hashes[400:] |= np.uint64(0x7FF8000000000001)
    writer = RunWriter(Spill(None, 2**30))
    writer.add([*map(kernels.narrowed, values), hashes, keys], np.zeros(4000, np.int64), 1)
    writer.flush()
    (run,) = writer.runs
    assert run.widths[:5].tolist() == [-1, -2, -4, -8, -2]
    assert run.widths[-1] == 4
    for found, expected in zip(run.columns(), [*map(kernels.narrowed, values), hashes, keys], strict=True):
        assert found.tobytes() == expected.tobytes()
