"""LP score functions: the orthonormal polynomials in the mid-ranks of sorted atoms."""

from libc.math cimport sqrt

import numpy as np


cdef extern from "dispatch.h" nogil:
    double vector_dot(const double *, const double *, Py_ssize_t)
    void vector_axpy(double, const double *, double *, Py_ssize_t)


def lp_polynomials(const double[::1] counts not None, Py_ssize_t order):
    """A row for each order from 1, with its value at each atom. d atoms give d - 1 orders at most."""
    cdef Py_ssize_t size = counts.shape[0], orders = max(min(order, size - 1), 0), i, j, k, sweep
    # After the polynomials, from the constant up, come a row for the centred mid-ranks and one to work in.
    cdef double[:, ::1] rows = np.empty((orders + 3, size))
    cdef double *centred = &rows[orders + 1, 0]
    cdef double *weighted = &rows[orders + 2, 0]
    cdef double n = 0, factor
    with nogil:
        for i in range(size):
            rows[0, i], centred[i] = 1, n + counts[i] / 2
            n += counts[i]
        for i in range(size):
            centred[i] = centred[i] / n - 0.5
        for j in range(1, orders + 1):
            multiply(centred, &rows[j - 1, 0], &rows[j, 0], size)
            # The three-term recurrence alone drifts when the order nears the number of atoms.
            for sweep in range(1 if j < 3 else 2):
                multiply(&counts[0], &rows[j, 0], weighted, size)
                for k in range(j):
                    vector_axpy(-vector_dot(weighted, &rows[k, 0], size) / n, &rows[k, 0], &rows[j, 0], size)
            multiply(&counts[0], &rows[j, 0], weighted, size)
            factor = sqrt(n / vector_dot(weighted, &rows[j, 0], size))
            for i in range(size):
                rows[j, i] *= factor
    return rows.base[1:orders + 1]


cdef inline void multiply(const double *a, const double *b, double *out, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        out[i] = a[i] * b[i]
