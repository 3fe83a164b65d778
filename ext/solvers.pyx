"""Sequential loops of the solvers: a rank-revealing Cholesky, coordinate descent and risk-set sums."""

from libc.math cimport fabs, log, sqrt
from libc.stdint cimport int64_t

import numpy as np


cdef extern from "dispatch.h" nogil:
    double vector_dot(const double *, const double *, Py_ssize_t)
    void vector_axpy(double, const double *, double *, Py_ssize_t)


def ordered_pivots(const double[:, ::1] matrix not None, double tolerance):
    """The squared Cholesky pivots of a symmetric matrix, in its own order.

    A column whose pivot is at most `tolerance` is left out of the factor, so of collinear columns the later one goes.
    """
    cdef Py_ssize_t size = matrix.shape[0], i, j
    if matrix.shape[1] != size:
        raise ValueError("the matrix must be square")
    cdef double[:, ::1] lower = np.zeros((size, size))
    cdef double[::1] pivots = np.empty(size)
    with nogil:
        for i in range(size):
            for j in range(i):
                if lower[j, j] > 0:
                    lower[i, j] = (matrix[i, j] - vector_dot(&lower[i, 0], &lower[j, 0], j)) / lower[j, j]
            pivots[i] = matrix[i, i] - vector_dot(&lower[i, 0], &lower[i, 0], i)
            if pivots[i] > tolerance:
                lower[i, i] = sqrt(pivots[i])
    return pivots.base


def coordinate_descent(const double[:, ::1] gram not None, const double[::1] score not None,
                       const double[::1] start not None, const double[::1] l1 not None, const double[::1] l2 not None,
                       double tolerance, Py_ssize_t sweeps):
    """Minimise d'Gd/2 - score'd + sum(l1 |b|) + sum(l2 b^2)/2 over b = start + d. Returns (b, converged).

    It stops when no coordinate lowers the quadratic by more than about `tolerance`.
    """
    cdef Py_ssize_t size = gram.shape[0], j, sweep
    if not size == gram.shape[1] == score.shape[0] == start.shape[0] == l1.shape[0] == l2.shape[0]:
        raise ValueError("the Gram matrix and the vectors differ in size")
    cdef double[::1] beta = np.array(start), gradient = np.array(score)
    cdef double target, change, largest = 0
    with nogil:
        for sweep in range(sweeps):
            largest = 0
            for j in range(size):
                if gram[j, j] <= 0:
                    continue
                target = gradient[j] + gram[j, j] * beta[j]
                if fabs(target) <= l1[j]:
                    target = 0
                else:
                    target = (target - l1[j] if target > 0 else target + l1[j]) / (gram[j, j] + l2[j])
                change = target - beta[j]
                if change != 0:
                    beta[j] = target
                    vector_axpy(-change, &gram[j, 0], &gradient[0], size)
                    largest = max(largest, gram[j, j] * change * change)
            if largest <= tolerance:
                break
    return beta.base, largest <= tolerance


def running_sums(double[:, :] values not None, const int64_t[::1] starts not None, bint backward):
    """Replace each row by the sum of its stratum's rows up to it, or from it on. Stratum s is starts[s]:starts[s + 1]."""
    cdef Py_ssize_t strata = starts.shape[0] - 1, s, i, j, row, step = -1 if backward else 1
    if strata < 0 or starts[0] < 0 or starts[strata] > values.shape[0] or np.any(np.diff(starts) < 0):
        raise ValueError("starts must rise from 0 to at most the number of rows")
    with nogil:
        for s in range(strata):
            for i in range(1, starts[s + 1] - starts[s]):
                row = starts[s + 1] - 1 - i if backward else starts[s] + i
                for j in range(values.shape[1]):
                    values[row, j] += values[row - step, j]


def efron_sums(const double[::1] at_risk not None, const double[::1] dying not None, const int64_t[::1] steps not None):
    """For each event time, with d = steps, f = k/d and r = at_risk - f dying, the means over k < d of
    log r, 1/r, f/r, 1/r^2, f/r^2 and f^2/r^2, as six rows. One step gives Breslow's rule.
    """
    cdef Py_ssize_t times = at_risk.shape[0], t, k, j
    if not times == dying.shape[0] == steps.shape[0] or (times and np.min(steps) < 1):
        raise ValueError("each event time needs a risk sum, an event sum and at least one step")
    cdef double[:, ::1] out = np.zeros((6, times))
    cdef double share, inverse
    with nogil:
        for t in range(times):
            for k in range(steps[t]):
                share = <double>k / steps[t]
                inverse = 1 / (at_risk[t] - share * dying[t])
                out[0, t] -= log(inverse)
                out[1, t] += inverse
                out[2, t] += share * inverse
                out[3, t] += inverse * inverse
                out[4, t] += share * inverse * inverse
                out[5, t] += share * inverse * share * inverse
            for j in range(6):
                out[j, t] /= steps[t]
    return out.base
