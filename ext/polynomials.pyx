"""LP score functions, the orthonormal polynomials in the mid-ranks of sorted atoms, and what follows from them."""

from libc.math cimport sqrt

import numpy as np


cdef extern from "dispatch.h" nogil:
    double vector_dot(const double *, const double *, Py_ssize_t)
    void vector_axpy(double, const double *, double *, Py_ssize_t)


def lp_polynomials(const double[::1] counts not None, Py_ssize_t order):
    """A row for each order from 1, with its value at each atom. d atoms give d - 1 orders at most."""
    cdef Py_ssize_t orders = orders_of(counts, order)
    cdef double[:, ::1] rows = np.empty((orders + 3, counts.shape[0]))
    with nogil:
        orthonormalise(&counts[0], counts.shape[0], orders, &rows[0, 0], NULL)
    return rows.base[1:orders + 1]


def lp_moments(const double[::1] counts not None, const double[::1] sums not None, Py_ssize_t order):
    """Three rows, by order: the means of TⱼY, Tⱼ³ and Tⱼ⁴, given each atom's sum of Y. NaN past the last order."""
    cdef Py_ssize_t size = matched(counts, sums), orders = orders_of(counts, order), i, j
    cdef double[:, ::1] rows = np.empty((orders + 3, size)), out = np.full((3, order), np.nan)
    cdef double *squares = &rows[orders + 1, 0]
    cdef double *weighted = &rows[orders + 2, 0]
    cdef double n
    with nogil:
        n = orthonormalise(&counts[0], size, orders, &rows[0, 0], NULL)
        for j in range(1, orders + 1):
            multiply(&rows[j, 0], &rows[j, 0], squares, size)
            multiply(&counts[0], squares, weighted, size)
            out[0, j - 1] = vector_dot(&sums[0], &rows[j, 0], size) / n
            out[1, j - 1] = vector_dot(weighted, &rows[j, 0], size) / n
            out[2, j - 1] = vector_dot(weighted, squares, size) / n
    return out.base


def lp_influences(const double[::1] counts not None, const double[::1] sums not None, Py_ssize_t order):
    """For each atom and order: Tⱼ, and the part of a row's influence on ρⱼ that depends on the atom alone.

    With Fⱼ = Σρₖ Tₖ over k < j, that part is Aₓ[g] − Tⱼ Fⱼ − ρⱼ Tⱼ²/2, where g = Tⱼ′(Y − Fⱼ − ρⱼ Tⱼ) − Tⱼ Fⱼ′. Aₓ[g] is
    the mean over all rows of g at the larger atoms and half of it at this one: a row moves the others' ranks.
    """
    cdef Py_ssize_t size = matched(counts, sums), orders = orders_of(counts, order), i, j
    cdef double[:, ::1] rows = np.empty((orders + 3, size)), slopes = np.zeros((orders + 3, size))
    cdef double[:, :, ::1] out = np.empty((size, orders, 2))
    cdef double *fitted = &slopes[orders + 1, 0]
    cdef double *fitted_slope = &slopes[orders + 2, 0]
    cdef double n, rho, score, moved, above
    with nogil:
        n = orthonormalise(&counts[0], size, orders, &rows[0, 0], &slopes[0, 0])
        for j in range(1, orders + 1):
            rho, above = vector_dot(&sums[0], &rows[j, 0], size) / n, 0
            for i in range(size - 1, -1, -1):
                score = rows[j, i]
                moved = slopes[j, i] * (sums[i] - counts[i] * (fitted[i] + rho * score)) - counts[i] * score * fitted_slope[i]
                out[i, j - 1, 0] = score
                out[i, j - 1, 1] = (above + moved / 2) / n - score * (fitted[i] + rho * score / 2)
                above += moved
            vector_axpy(rho, &rows[j, 0], fitted, size)
            vector_axpy(rho, &slopes[j, 0], fitted_slope, size)
    return out.base


cdef double orthonormalise(const double *counts, Py_ssize_t size, Py_ssize_t orders, double *rows, double *slopes) noexcept nogil:
    """Fills `rows` with the polynomials from the constant up, using two more rows to work in. Returns the counts' sum.

    `slopes`, if given, must be zero, and gets their derivatives in the mid-rank.
    """
    cdef double *centred = rows + (orders + 1) * size
    cdef double *weighted = rows + (orders + 2) * size
    cdef double *row
    cdef double n = 0, factor
    cdef Py_ssize_t i, j, k, sweep
    for i in range(size):
        rows[i], centred[i] = 1, n + counts[i] / 2
        n += counts[i]
    for i in range(size):
        centred[i] = centred[i] / n - 0.5
    for j in range(1, orders + 1):
        row = rows + j * size
        multiply(centred, row - size, row, size)
        if slopes:
            multiply(centred, slopes + (j - 1) * size, slopes + j * size, size)
            vector_axpy(1, row - size, slopes + j * size, size)
        # The three-term recurrence alone drifts when the order nears the number of atoms.
        for sweep in range(1 if j < 3 else 2):
            multiply(counts, row, weighted, size)
            for k in range(j):
                factor = -vector_dot(weighted, rows + k * size, size) / n
                vector_axpy(factor, rows + k * size, row, size)
                if slopes:
                    vector_axpy(factor, slopes + k * size, slopes + j * size, size)
        multiply(counts, row, weighted, size)
        factor = sqrt(n / vector_dot(weighted, row, size))
        for i in range(size):
            row[i] *= factor
        for i in range(size if slopes else 0):
            slopes[j * size + i] *= factor
    return n


cdef inline Py_ssize_t orders_of(const double[::1] counts, Py_ssize_t order) noexcept:
    return max(min(order, counts.shape[0] - 1), 0)


cdef Py_ssize_t matched(const double[::1] counts, const double[::1] sums) except -1:
    if counts.shape[0] != sums.shape[0]:
        raise ValueError("the counts and the sums differ in length")
    return counts.shape[0]


cdef inline void multiply(const double *a, const double *b, double *out, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        out[i] = a[i] * b[i]
