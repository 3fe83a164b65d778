"""Sorted atoms and bins: merging, thinning, and counting rows between knots."""

from libc.stdint cimport int32_t, int64_t

import numpy as np


cdef extern from "grid.h" nogil:
    enum: FEW_KNOTS
    ctypedef struct Grid:
        Py_ssize_t squares
        int32_t *firsts
    int lay_grid(Grid *, const double *, Py_ssize_t)
    void bins_on_grid(const Grid *, const double *, Py_ssize_t, const double *, Py_ssize_t, int64_t *)

# Searches that run side by side, so that one's wait for memory is another's turn.
cdef enum:
    LANES = 8


def merge_atoms(
    const double[::1] values not None, const double[::1] counts not None, const double[::1] sums not None,
    const double[::1] more_values not None, const double[::1] more_counts not None, const double[::1] more_sums not None,
):
    """Three rows: the values of both rising lists, with the counts and sums of equal ones added."""
    cdef Py_ssize_t ours = checked(values, counts, sums), theirs = checked(more_values, more_counts, more_sums)
    cdef Py_ssize_t i = 0, j = 0, size = 0
    cdef double[:, ::1] out = np.empty((3, ours + theirs))
    cdef bint left, right
    with nogil:
        while i < ours and j < theirs:
            left, right = not values[i] > more_values[j], not values[i] < more_values[j]
            out[0, size] = min(values[i], more_values[j])
            out[1, size] = left * counts[i] + right * more_counts[j]
            out[2, size] = left * sums[i] + right * more_sums[j]
            i, j, size = i + left, j + right, size + 1
        while i < ours:
            out[0, size], out[1, size], out[2, size] = values[i], counts[i], sums[i]
            i, size = i + 1, size + 1
        while j < theirs:
            out[0, size], out[1, size], out[2, size] = more_values[j], more_counts[j], more_sums[j]
            j, size = j + 1, size + 1
    return out.base[:, :size]


def thin_atoms(
    const double[::1] values not None, const double[::1] counts not None, const double[::1] sums not None,
    Py_ssize_t cells,
):
    """Three rows: runs of neighbours with about equal counts, each under its lowest value; at most twice `cells`.

    A heavy value stays alone, and takes only one of the cells however heavy it is: the higher scores of a column
    that is nearly always zero are functions of the other values alone.
    """
    cdef Py_ssize_t size = checked(values, counts, sums), i, kept = 0
    if not 0 < cells < size:
        raise ValueError("there must be more values than cells")
    cdef double[:, ::1] out = np.zeros((3, size))
    cdef double step, room = 0
    cdef bint heavy, after_heavy = True
    with nogil:
        step = cell_count(&counts[0], size, cells)
        for i in range(size):
            heavy = counts[i] >= step
            if heavy or after_heavy or room <= 0:
                out[0, kept] = values[i]
                kept += 1
            if not heavy:
                room += (step if room <= 0 else 0) - counts[i]
            out[1, kept - 1] += counts[i]
            out[2, kept - 1] += sums[i]
            after_heavy = heavy
    return out.base[:, :kept].copy()


cdef double cell_count(const double *counts, Py_ssize_t size, Py_ssize_t cells) noexcept nogil:
    """The count that fills a cell, once each value of that count or more has taken one."""
    cdef double step = 1e308, before, light
    cdef Py_ssize_t i, heavy
    while True:
        light, heavy, before = 0, 0, step
        for i in range(size):
            light += counts[i] if counts[i] < step else 0
            heavy += counts[i] >= step
        if heavy >= cells:
            return step
        step = light / (cells - heavy)
        if not step < 0.9 * before:
            return before


def bins_of(const double[::1] x not None, const double[::1] knots not None):
    """Twice the number of rising knots below each value, plus one if it is a knot. NaN gets 2·knots + 1."""
    cdef Py_ssize_t rows = x.shape[0], size = knots.shape[0], row = 0, count
    cdef int64_t[::1] bins = np.empty(rows, np.int64)
    cdef Py_ssize_t present[LANES]
    if not size:
        return np.isnan(x).astype(np.int64)
    if 2 * size < rows and size < 2 ** 24 and by_grid(x, knots, bins):
        return bins.base
    with nogil:
        while row < rows:
            count = 0
            while count < LANES and row < rows:
                bins[row], present[count] = 2 * size + 1, row
                count, row = count + (x[row] == x[row]), row + 1
            if count:
                search(&x[0], present, count, &knots[0], size, &bins[0])
    return bins.base


cdef bint by_grid(const double[::1] x, const double[::1] knots, int64_t[::1] bins) except -1:
    """Whether the knots are even enough for that."""
    cdef Py_ssize_t size = knots.shape[0]
    cdef const double[::1] padded = np.append(knots, [np.nan] * (FEW_KNOTS + 1))
    cdef int32_t[::1] firsts = np.empty(4 * size + 257, np.int32)
    cdef Grid grid
    cdef bint even
    grid.squares, grid.firsts = firsts.shape[0] - 1, &firsts[0]
    with nogil:
        even = lay_grid(&grid, &padded[0], size)
        if even:
            bins_on_grid(&grid, &padded[0], size, &x[0], x.shape[0], &bins[0])
    return even


cdef inline void search(const double *x, const Py_ssize_t *rows, Py_ssize_t count, const double *knots, Py_ssize_t left,
                        int64_t *bins) noexcept nogil:
    cdef Py_ssize_t base[LANES]
    cdef double value[LANES]
    cdef Py_ssize_t k, half
    for k in range(LANES):
        base[k], value[k] = 0, x[rows[min(k, count - 1)]]
    while left > 1:
        half = left // 2
        for k in range(LANES):
            base[k] += half * (knots[base[k] + half] <= value[k])
        left -= half
    for k in range(count):
        bins[rows[k]] = 2 * base[k] + (knots[base[k]] <= value[k]) + (knots[base[k]] < value[k])


def tally_bins(
    const int64_t[::1] bins not None, Py_ssize_t size, const int64_t[::1] other not None,
    const double[::1] scores not None, const double[::1] weights=None,
):
    """Three rows: the bins under `size` that have rows; their weighted counts; their weighted sums of scores[other].

    A row is left out if either of its bins is out of range.
    """
    cdef Py_ssize_t rows = bins.shape[0], i, kept = 0
    cdef bint weighted = weights is not None
    if other.shape[0] != rows or (weighted and weights.shape[0] != rows):
        raise ValueError("the bins and the weights differ in length")
    cdef double[:, ::1] tallies = np.zeros((size, 2))
    cdef double[:, ::1] out = np.empty((3, min(size, rows) + 1))
    cdef double weight
    with nogil:
        for i in range(rows):
            if 0 <= bins[i] < size and 0 <= other[i] < scores.shape[0]:
                weight = weights[i] if weighted else 1
                tallies[bins[i], 0] += weight
                tallies[bins[i], 1] += weight * scores[other[i]]
        for i in range(size):
            out[0, kept], out[1, kept], out[2, kept] = i, tallies[i, 0], tallies[i, 1]
            kept += tallies[i, 0] != 0
    return out.base[:, :kept]


cdef Py_ssize_t checked(const double[::1] values, const double[::1] counts, const double[::1] sums) except -1:
    if not values.shape[0] == counts.shape[0] == sums.shape[0]:
        raise ValueError("the values, counts and sums differ in length")
    return values.shape[0]
