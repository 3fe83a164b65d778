"""Sums by cluster, from which robust variances follow. A cluster's rows are consecutive, and stop before its end."""

from libc.stdint cimport int64_t

import numpy as np


cdef extern from "influence.h" nogil:
    enum: MOST_ORDERS
    ctypedef struct Influences:
        const int64_t *x
        const int64_t *y
        const int64_t *ends
        const double *by_x
        const double *by_y
        const double *weights
        Py_ssize_t rows, clusters, x_bins, y_bins
        int repeats
    void sum_influences(const Influences *, Py_ssize_t, double *)


def influence_sums(
    const int64_t[::1] x not None, const double[:, :, ::1] by_x not None,
    const int64_t[::1] y not None, const double[:, ::1] by_y not None,
    const double[::1] weights, const int64_t[::1] ends, bint repeats,
):
    """End to end: Σqqᵀ and Σq⁴ over the units' weighted sums q of the influences, the units; the rows; Σw²;
    Σq² if each row were a unit; and, unless a weight `repeats` its row, Σw²·by_x[x, j, 0]² and Σw²·by_y[y, 0]².

    A row in the bins x and y has the influence by_x[x, j, 0]·by_y[y, 0] + by_x[x, j, 1] + by_y[y, 1 + j] on order j, and
    is left out if either bin is out of range. Without `ends` each row is a unit. If a weight `repeats` its row, that
    counts as so many rows of weight one.
    """
    cdef Py_ssize_t orders = by_x.shape[1]
    check_rows(x.shape[0], y.shape[0], weights, ends)
    if not (orders <= MOST_ORDERS and by_x.shape[2] == 2 and by_y.shape[1] == orders + 1):
        raise ValueError("the tables are not of the same few orders")
    cdef double[::1] out = np.zeros(orders * orders + 3 * orders + 4)
    cdef Influences of
    of.x, of.y, of.rows, of.repeats = &x[0], &y[0], x.shape[0], repeats
    of.by_x, of.by_y, of.x_bins, of.y_bins = &by_x[0, 0, 0], &by_y[0, 0], by_x.shape[0], by_y.shape[0]
    of.weights, of.ends, of.clusters = NULL, NULL, 0
    if weights is not None:
        of.weights = &weights[0]
    if ends is not None:
        of.ends, of.clusters = &ends[0], ends.shape[0]
    with nogil:
        sum_influences(&of, orders, &out[0])
    return out.base


def cell_sums(
    const int64_t[::1] cells not None, Py_ssize_t size, const double[::1] y not None,
    const double[::1] weights, const int64_t[::1] ends, bint repeats,
):
    """For each cell under `size`: its rows, Σw, Σwy and Σwy²; then ΣW², ΣWS and ΣS² over its units.

    W and S are a unit's Σw and Σwy in the cell. Units, `repeats` and rows out of range are as in `influence_sums`.
    """
    cdef Py_ssize_t rows = cells.shape[0], first = 0, unit, end, i, met
    check_rows(rows, y.shape[0], weights, ends)
    # The last two columns hold W and S of the unit at hand, which has rows in the cells that it has `touched`.
    cdef double[:, ::1] out = np.zeros((size, 9))
    cdef int64_t[::1] touched = np.empty(rows + 1, np.int64)
    cdef bint weighted = weights is not None, clustered = ends is not None
    cdef double weight, share
    cdef double *cell
    with nogil:
        for unit in range(ends.shape[0] if clustered else rows):
            end, met = ends[unit] if clustered else unit + 1, 0
            for i in range(first, end):
                if 0 <= cells[i] < size:
                    cell, weight = &out[cells[i], 0], weights[i] if weighted else 1
                    touched[met] = cells[i]
                    met += cell[7] == 0
                    cell[0] += weight if repeats else 1
                    cell[3] += weight * y[i] * y[i]
                    cell[7] += weight
                    cell[8] += weight * y[i]
            for i in range(met):
                cell = &out[touched[i], 0]
                share = 1 / cell[7] if weighted and repeats and not clustered and cell[7] else 1
                cell[1] += cell[7]
                cell[2] += cell[8]
                cell[4] += share * cell[7] * cell[7]
                cell[5] += share * cell[7] * cell[8]
                cell[6] += share * cell[8] * cell[8]
                cell[7] = cell[8] = 0
            first = end
    return out.base[:, :7]


cdef check_rows(Py_ssize_t rows, Py_ssize_t others, const double[::1] weights, const int64_t[::1] ends):
    cdef Py_ssize_t unit
    if others != rows or (weights is not None and weights.shape[0] != rows):
        raise ValueError("the columns and the weights differ in length")
    for unit in range(0 if ends is None else ends.shape[0]):
        if not (ends[unit - 1] if unit else 0) <= ends[unit] <= rows:
            raise ValueError("the clusters' ends must rise within the rows")
