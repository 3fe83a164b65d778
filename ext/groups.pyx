"""Sweeping absorbed factors out of columns, linking their levels, and integrating over a random intercept."""

from libc.math cimport INFINITY, exp, expm1, fabs, log, sqrt
from libc.stdint cimport int32_t, int64_t

import numpy as np


cdef extern from "groups.h" nogil:
    enum: BINOMIAL, POISSON
    ctypedef struct Factors:
        const int32_t *nested
        const int32_t *crossed
        const double *weights
        Py_ssize_t rows, factors
    void sweep_factors(const Factors *, const double *, const double *, Py_ssize_t, Py_ssize_t, double *, double *,
                       double *, double *)
    void shifted_sums(int, const double *, const double *, const double *, Py_ssize_t, double, double *)


def sweep(const double[:, ::1] columns, const double[:, ::1] effects not None, const int32_t[:, ::1] crossed not None,
          const int32_t[::1] nested, const double[::1] weights):
    """Take each row's crossed effects from the columns, and then the weighted mean of its nested level.

    Returns (what is left, its weighted sums by crossed level). Without columns, they are zeros and None is left.
    """
    cdef Py_ssize_t rows = crossed.shape[0], width = effects.shape[1], groups = 0
    cdef Factors x = Factors(NULL, &crossed[0, 0], NULL, rows, crossed.shape[1])
    if width < 1 or (columns is not None and (columns.shape[0] != rows or columns.shape[1] != width)):
        raise ValueError("the columns need a value for each row and each column of the effects")
    if rows and x.factors and not 0 <= np.min(crossed) <= np.max(crossed) < effects.shape[0]:
        raise ValueError(f"crossed levels must lie below {effects.shape[0]}")
    if nested is not None:
        if nested.shape[0] != rows or (rows and np.min(nested) < 0):
            raise ValueError("each row needs a nested level, counted from 0")
        x.nested, groups = &nested[0], int(np.max(nested, initial=-1)) + 1
    if weights is not None:
        if weights.shape[0] != rows:
            raise ValueError("each row needs a weight")
        x.weights = &weights[0]
    cdef double[:, ::1] sums = np.zeros((effects.shape[0], width)), means = np.zeros((groups, width + 1))
    cdef double[:, ::1] left = np.empty((0 if columns is None else rows, width))
    cdef double[::1] value = np.empty(width)
    cdef const double *given = NULL
    cdef double *kept = NULL
    if columns is not None:
        given, kept = &columns[0, 0], &left[0, 0]
    with nogil:
        sweep_factors(&x, given, &effects[0, 0], width, groups, &means[0, 0], &value[0], &sums[0, 0], kept)
    return None if columns is None else left.base, sums.base


cdef inline int64_t root(int64_t *parent, int64_t node) noexcept nogil:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


def components(const int64_t[::1] a not None, const int64_t[::1] b not None, Py_ssize_t count):
    """For each of `count` nodes, the lowest one that the edges from a[i] to b[i] link it with."""
    cdef Py_ssize_t i, edges = a.shape[0]
    cdef int64_t one, other
    if b.shape[0] != edges or (edges and not 0 <= min(np.min(a), np.min(b)) <= max(np.max(a), np.max(b)) < count):
        raise ValueError(f"each edge needs two nodes below {count}")
    cdef int64_t[::1] parent = np.arange(count, dtype=np.int64)
    with nogil:
        for i in range(edges):
            one, other = root(&parent[0], a[i]), root(&parent[0], b[i])
            parent[max(one, other)] = min(one, other)
        for i in range(count):
            parent[i] = parent[parent[i]]
    return parent.base


cdef struct Group:
    int family
    const double *eta
    const double *y
    const double *w
    Py_ssize_t rows
    double sigma, mode
    double at_mode[3]


cdef double mode_of(Group *group) noexcept nogil:
    """The most likely standardised intercept, by Newton's method inside a bracket. It fills in the sums there."""
    cdef double sigma = group.sigma, u = 0, low = -INFINITY, high = INFINITY, longest = 2 / max(fabs(sigma), 1e-3)
    cdef double slope, curvature, step
    cdef int tries
    for tries in range(1001):
        shifted_sums(group.family, group.eta, group.y, group.w, group.rows, sigma * u, group.at_mode)
        slope, curvature = sigma * group.at_mode[1] - u, sigma * sigma * group.at_mode[2] + 1
        step = max(-longest, min(longest, slope / curvature))
        if tries == 1000 or not fabs(step) > max(1e-9 / sqrt(curvature), 1e-14 * longest):
            break
        if slope > 0:
            low = u
        else:
            high = u
        u = u + step if low < u + step < high else (low + high) / 2
    return u


cdef double fall(const Group *group, double u) noexcept nogil:
    """How far the log posterior at u lies below that at the mode."""
    cdef double sums[3]
    cdef double shift = group.sigma * (u - group.mode), prior = (u - group.mode) * (u + group.mode) / 2
    if group.family == POISSON:
        # The rows' means all change by one factor. A difference of two losses would lose the digits of large counts.
        return prior + group.at_mode[2] * (expm1(min(shift, 700)) - shift) - group.at_mode[1] * shift
    shifted_sums(group.family, group.eta, group.y, group.w, group.rows, group.sigma * u, sums)
    return prior + (sums[0] - group.at_mode[0])


cdef double reach(const Group *group, double side, double spread, double depth) noexcept nogil:
    """A distance from the mode at which the log posterior has just fallen by `depth`. It falls as the prior at least."""
    cdef double near = 0.01 * spread, far = sqrt(2 * depth), middle
    while far > 1.02 * near:
        middle = sqrt(near * far)
        if fall(group, group.mode + side * middle) < depth:
            near = middle
        else:
            far = middle
    return far


def group_posteriors(str family, const double[::1] eta not None, const double[::1] y not None, const double[::1] weights,
                     const int64_t[::1] starts not None, double sigma, const double[::1] nodes not None,
                     const double[::1] log_weights not None, *, double depth=0):
    """Adaptive quadrature over eta + sigma u, with u standard normal in each group.

    The rule is one for that distribution, and is moved to each posterior's mode and curvature. With a `depth`, its
    nodes from -1 to 1 span instead the range where the log posterior is within that of its top.
    Returns the loss of all groups, then nodes by groups: u and its posterior.
    """
    cdef Py_ssize_t groups = starts.shape[0] - 1, count = nodes.shape[0], g, q, first
    cdef Group group
    group.family, group.sigma = (BINOMIAL, POISSON)[("binomial", "poisson").index(family)], sigma
    if groups < 0 or starts[0] < 0 or starts[groups] > eta.shape[0] or np.any(np.diff(starts) < 0):
        raise ValueError("starts must rise from 0 to at most the number of rows")
    if y.shape[0] != eta.shape[0] or (weights is not None and weights.shape[0] != eta.shape[0]):
        raise ValueError("each row needs a response, and a weight if any has one")
    if count < 1 or log_weights.shape[0] != count:
        raise ValueError("each node needs a weight")
    cdef double[:, ::1] points = np.empty((count, groups)), shares = np.empty((count, groups))
    cdef const double *every = NULL
    cdef double loss = 0, centre, spread, below, above, top, total
    if weights is not None:
        every = &weights[0]
    with nogil:
        for g in range(groups):
            first = starts[g]
            group.eta, group.y, group.rows = &eta[first], &y[first], starts[g + 1] - first
            group.w = every + first if every else NULL
            centre = group.mode = mode_of(&group)
            spread, top, total = 1 / sqrt(sigma * sigma * group.at_mode[2] + 1), -INFINITY, 0
            if depth > 0 and spread > 0:
                below, above = reach(&group, -1, spread, depth), reach(&group, 1, spread, depth)
                centre, spread = centre + (above - below) / 2, (above + below) / 2
            for q in range(count):
                points[q, g] = centre + spread * nodes[q]
                shares[q, g] = log_weights[q] + nodes[q] * nodes[q] / 2 - fall(&group, points[q, g])
                top = max(top, shares[q, g])
            for q in range(count):
                shares[q, g] = exp(shares[q, g] - top)
                total += shares[q, g]
            for q in range(count):
                shares[q, g] /= total
            loss += group.at_mode[0] + (group.mode * group.mode / 2 - top - log(total * spread))
    return loss, points.base, shares.base
