"""Scores, sensitivities and variabilities over dense columns and coded blocks."""

cimport cython
from libc.stdint cimport int64_t, uint16_t

import numpy as np


cdef extern from "families.h" nogil:
    enum: BLOCK, TILE, GAUSSIAN, GAMMA
    ctypedef struct Rows:
        const double *dense
        const uint16_t *slots
        const double *factors
        Py_ssize_t width, blocks, terms
    ctypedef struct Terms:
        double k[BLOCK]
        double score[BLOCK]
        double information[BLOCK]
    double factor(const Rows *, Py_ssize_t, Py_ssize_t)
    double vector_dot(const double *, const double *, Py_ssize_t)
    double vector_sum(const double *, Py_ssize_t)
    void block_predict(const Rows *, Py_ssize_t, Py_ssize_t, const double *, double *)
    void block_score(const Rows *, Py_ssize_t, Py_ssize_t, const double *, double *)
    void block_gram_dense(const Rows *, Py_ssize_t, Py_ssize_t, const double *, Py_ssize_t, double *, double *)
    void block_gram_coded(const Rows *, Py_ssize_t, Py_ssize_t, const double *, double *, double *)
    void rows_scatter(const Rows *, Py_ssize_t, const int64_t *, const double *, double *)
    void rows_combine(const Rows *, Py_ssize_t, const int64_t *, const int64_t *, const double *, double *)
    double family_block(int, int, const double *, const double *, const double *, Py_ssize_t, Terms *)
    void add_misfit(const Terms *, const double *, int, Py_ssize_t, double *)
    double negative_binomial_block(double, const double *, const double *, const double *, Py_ssize_t, Terms *, double *)
    double smoothed_check_block(double, double, const double *, const double *, const double *, Py_ssize_t, Terms *)

FAMILIES = ("gaussian", "binomial", "poisson", "gamma")
LINKS = ("identity", "logit", "probit", "cloglog", "log", "inverse")
cdef int SMOOTHED_CHECK = -1, NEGATIVE_BINOMIAL = -2
# From this many dense columns BLAS beats the register tiles.
cdef Py_ssize_t WIDE = 64
cdef Py_ssize_t BLAS_ROWS = 2048


cdef const double *one_per_row(const double[::1] values, Py_ssize_t rows, str name) except? NULL:
    if values is None:
        return NULL
    if values.shape[0] != rows:
        raise ValueError(f"{name} has {values.shape[0]} values, where {rows} are needed")
    return &values[0]


cdef struct Loss:
    int family, link
    double tau, width
    bint pearson, repeats
    double *misfit
    double alpha
    double *by_alpha


@cython.final
cdef class Gram:
    """Accumulates X' diag(w) X. A wide dense block is left to BLAS, in `result`."""

    cdef Matrix x
    cdef Py_ssize_t padded
    cdef bint wide
    cdef double[::1] work, weights
    cdef double[:, ::1] dense, cross, coded

    def __init__(self, Matrix x not None):
        self.x = x
        self.wide = x.view.width >= WIDE
        self.padded = TILE if self.wide else (x.view.width // TILE + (x.view.width % TILE > 0)) * TILE
        self.weights = np.empty(x.rows if self.wide else 0)
        self.work = np.zeros((BLOCK + 1) * self.padded)
        self.dense = np.zeros((self.padded, self.padded))
        cdef Py_ssize_t lines = x.terms + 1 if x.view.blocks or x.terms > x.view.width else 0
        self.cross, self.coded = np.zeros((lines, x.view.width)), np.zeros((lines, lines))

    cdef void add(self, Py_ssize_t first, Py_ssize_t n, const double *w) noexcept nogil:
        cdef Py_ssize_t i
        if self.wide:
            for i in range(n):
                self.weights[first + i] = w[i]
        elif self.padded:
            block_gram_dense(&self.x.view, first, n, w, self.padded, &self.work[0], &self.dense[0, 0])
        if self.x.view.blocks:
            block_gram_coded(&self.x.view, first, n, w, &self.cross[0, 0], &self.coded[0, 0])

    cdef result(self):
        cdef Py_ssize_t i, j, width = self.x.view.width, terms = self.x.terms
        cdef const double[:, ::1] dense = self.through_blas() if self.wide else self.dense
        cdef const double[:, ::1] cross = self.cross, coded = self.coded
        cdef double[:, ::1] out = np.empty((terms, terms))
        for i in range(terms):
            for j in range(min(i + 1, width)):
                out[i, j] = out[j, i] = dense[i, j] if i < width else cross[i, j]
        for i in range(width, terms):
            for j in range(width, terms):
                out[i, j] = coded[i, j] + coded[j, i]
            if self.x.view.blocks > 1 and not self.x.view.factors:
                # Each row of a term has been paired once with every other block.
                paired = vector_sum(&out[i, width], terms - width) + coded[i, terms] + coded[terms, i]
                out[i, i] = paired / (self.x.view.blocks - 1)
            else:
                out[i, i] = coded[i, i]
        return out.base

    cdef through_blas(self):
        weights, total = np.asarray(self.weights), np.zeros((self.x.view.width, self.x.view.width))
        for first in range(0, self.x.rows, BLAS_ROWS):
            rows, w = self.x.dense[first:first + BLAS_ROWS], weights[first:first + BLAS_ROWS, None]
            if w.min() >= 0:
                rows = rows * np.sqrt(w)
                total += rows.T @ rows  # NumPy sees the symmetry and calls syrk
            else:
                total += (rows * w).T @ rows
        return total


@cython.final
@cython.auto_pickle(False)
cdef class Matrix:
    """Dense columns first, then coded terms. `slots[i, b]` is the term that row i has in block b, or `terms` for none.

    Two blocks never share a term.
    """

    cdef Rows view
    cdef readonly Py_ssize_t rows, terms
    cdef readonly object dense, slots, factors

    def __init__(self, dense, slots, factors, Py_ssize_t terms):
        cdef const double[:, ::1] dense_view = dense, factor_view = factors
        cdef const uint16_t[:, ::1] slot_view = slots
        if slots.shape[0] != dense.shape[0] or (factors is not None and factors.shape != slots.shape):
            raise ValueError("the dense columns, slots and factors differ in shape")
        if terms < dense.shape[1] or (slots.size and not dense.shape[1] <= slots.min() <= slots.max() <= terms):
            raise ValueError(f"slots must lie between {dense.shape[1]} and {terms}")
        self.dense, self.slots, self.factors, self.rows, self.terms = dense, slots, factors, dense.shape[0], terms
        self.view = Rows(&dense_view[0, 0], &slot_view[0, 0], NULL, dense.shape[1], slots.shape[1], terms)
        if factors is not None:
            self.view.factors = &factor_view[0, 0]

    def __reduce__(self):
        return Matrix, (self.dense, self.slots, self.factors, self.terms)

    cdef with_sink(self, const double[::1] theta):
        one_per_row(theta, self.terms, "theta")
        return np.append(theta, 0.0)

    def predict(self, const double[::1] theta not None):
        """X theta"""
        cdef double[::1] padded = self.with_sink(theta), eta = np.empty(self.rows)
        with nogil:
            block_predict(&self.view, 0, self.rows, &padded[0], &eta[0])
        return eta.base

    def score(self, const double[::1] u not None):
        """X' u"""
        cdef const double *values = one_per_row(u, self.rows, "u")
        cdef double[::1] out = np.zeros(self.terms + 1)
        with nogil:
            block_score(&self.view, 0, self.rows, values, &out[0])
        return out.base[:self.terms]

    def gram(self, const double[::1] w not None):
        """X' diag(w) X"""
        cdef const double *weights = one_per_row(w, self.rows, "w")
        cdef Gram gram = Gram(self)
        cdef Py_ssize_t first = 0
        with nogil:
            while first < self.rows:
                gram.add(first, min(<Py_ssize_t>BLOCK, self.rows - first), weights + first)
                first += BLOCK
        return gram.result()

    def scatter(self, const double[::1] u not None, const int64_t[::1] groups not None, Py_ssize_t count):
        """Row g of the result is the sum of u[i] x[i] over the rows of group g. A negative group is left out."""
        cdef const double *values = one_per_row(u, self.rows, "u")
        if groups.shape[0] != self.rows or (self.rows and np.max(groups) >= count):
            raise ValueError(f"each row needs a group below {count}")
        cdef double[:, ::1] out = np.zeros((count, self.terms + 1))
        with nogil:
            rows_scatter(&self.view, self.rows, &groups[0], values, &out[0, 0])
        return out.base[:, :self.terms]

    def combine(self, const double[::1] u not None, const int64_t[::1] starts not None, const int64_t[::1] rows=None):
        """Row g of the result is the sum of u[k] x[rows[k]] over starts[g] <= k < starts[g + 1]; rows[k] defaults to k."""
        cdef Py_ssize_t groups = starts.shape[0] - 1
        cdef const int64_t *chosen = NULL
        if groups < 0 or starts[0] < 0 or starts[groups] > u.shape[0] or np.any(np.diff(starts) < 0):
            raise ValueError("starts must rise from 0 to at most the length of u")
        if rows is None:
            one_per_row(u, self.rows, "u")
        else:
            one_per_row(u, rows.shape[0], "u")
            used = np.asarray(rows)[starts[0]:starts[groups]]
            if used.size and not 0 <= used.min() <= used.max() < self.rows:
                raise ValueError(f"rows must lie below {self.rows}")
            chosen = &rows[0]
        cdef double[:, ::1] out = np.zeros((groups, self.terms + 1))
        with nogil:
            rows_combine(&self.view, groups, &starts[0], chosen, &u[0], &out[0, 0])
        return out.base[:, :self.terms]

    def unit_moments(self, const double[::1] w not None, const int64_t[::1] starts, const double[::1] centre not None,
                     const double[::1] scale not None):
        """With n, s and q a unit's sums of w, w x and w x^2, the sums over units of s, q, ns, nq, ss, sq and qq.

        A unit is a run starts[g] <= i < starts[g + 1]; without `starts` each row is w units. After the terms comes a
        column for each block, which is one where the block has no term. A coded value is read as centre + scale x.
        """
        cdef const double *weights = one_per_row(w, self.rows, "w")
        one_per_row(centre, self.terms, "centre")
        one_per_row(scale, self.terms, "scale")
        cdef bint by_row = starts is None
        cdef Py_ssize_t units = self.rows if by_row else starts.shape[0] - 1, size = self.terms + self.view.blocks
        if not by_row and (units < 0 or starts[0] < 0 or starts[units] > self.rows or np.any(np.diff(starts) < 0)):
            raise ValueError("starts must rise from 0 to at most the number of rows")
        cdef double[:, ::1] out = np.zeros((size, 7))
        cdef double[::1] s = np.zeros(size), q = np.zeros(size)
        cdef Py_ssize_t width = self.view.width, blocks = self.view.blocks, g, i, j, b, first, stop
        cdef double n, weight, x, times
        with nogil:
            for g in range(units):
                first, stop = (g if by_row else starts[g]), (g + 1 if by_row else starts[g + 1])
                n, times = 0, (weights[g] if by_row else 1)
                for i in range(first, stop):
                    weight = 1 if by_row else weights[i]
                    n += weight
                    for j in range(width):
                        x = self.view.dense[i * width + j]
                        s[j] += weight * x
                        q[j] += weight * x * x
                    for b in range(blocks):
                        j, x = self.coded_column(i, b), 1
                        if self.view.factors and j < self.terms:
                            x = centre[j] + scale[j] * self.view.factors[i * blocks + b]
                        s[j] += weight * x
                        q[j] += weight * x * x
                for j in range(width):
                    close_unit(&out[j, 0], times, n, &s[j], &q[j])
                for i in range(first, stop):
                    for b in range(blocks):
                        j = self.coded_column(i, b)
                        if q[j]:
                            close_unit(&out[j, 0], times, n, &s[j], &q[j])
        return out.base.T

    cdef inline Py_ssize_t coded_column(self, Py_ssize_t row, Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t slot = self.view.slots[row * self.view.blocks + block]
        return slot if slot < self.terms else slot + block

    def glm(self, theta, y, weights, offset, str family, str link, bint variability, *, bint pearson=False,
            double[::1] misfit=None, bint repeats=True):
        """(loss, Pearson's statistic, score, sensitivity, variability by row) of a GLM, in one pass.

        For counts, Pearson's statistic is worked out only if asked for. `misfit` gets the three sums of `add_misfit`
        in families.h, which alone reads `repeats`.
        """
        cdef int code = FAMILIES.index(family)
        cdef Loss model = Loss(code, LINKS.index(link), 0, 0, pearson or code == GAUSSIAN or code == GAMMA, repeats,
                               <double *>one_per_row(misfit, 3, "misfit"), 0, NULL)
        return self.one_pass(model, theta, y, weights, offset, variability)

    def smoothed_quantile(self, theta, y, weights, double tau, double width):
        """As `glm`, for the check loss convolved with a logistic density of scale `width`."""
        cdef Loss model = Loss(SMOOTHED_CHECK, 0, tau, width, False, True, NULL, 0, NULL)
        return self.one_pass(model, theta, y, weights, None, False)

    def negative_binomial(self, theta, y, weights, offset, double alpha):
        """(loss, the three sums of `negative_binomial_block` in families.h, score, sensitivity), in one pass."""
        cdef double[::1] sums = np.zeros(3)
        cdef Loss model = Loss(NEGATIVE_BINOMIAL, 0, 0, 0, False, True, NULL, alpha, &sums[0])
        loss, _, score, sensitivity, _ = self.one_pass(model, theta, y, weights, offset, False)
        return loss, sums.base, score, sensitivity

    def quadratic_forms(self, const double[:, ::1] matrix not None):
        """x' A x for each row x, where A is symmetric."""
        if not matrix.shape[0] == matrix.shape[1] == self.terms:
            raise ValueError(f"the matrix must be {self.terms} square")
        cdef Py_ssize_t width = self.view.width, blocks = self.view.blocks, i, j, a, b, slot
        cdef double[:, ::1] padded = np.pad(matrix, (0, 1))
        cdef double[::1] out = np.empty(self.rows)
        cdef const double *x
        cdef double total, inner
        with nogil:
            for i in range(self.rows):
                x, total = self.view.dense + i * width, 0
                for j in range(width):
                    total += x[j] * (2 * vector_dot(&padded[j, 0], x, j) + padded[j, j] * x[j])
                for a in range(blocks):
                    slot = self.view.slots[i * blocks + a]
                    inner = 2 * vector_dot(&padded[slot, 0], x, width)
                    for b in range(blocks):
                        inner += padded[slot, self.view.slots[i * blocks + b]] * factor(&self.view, i, b)
                    total += inner * factor(&self.view, i, a)
                out[i] = total
        return out.base

    cdef one_pass(self, Loss model, const double[::1] theta, const double[::1] response, const double[::1] weights,
                  const double[::1] offsets, bint variability):
        if response is None or theta is None:
            raise ValueError("theta and the response are required")
        cdef const double *y = one_per_row(response, self.rows, "the response")
        cdef const double *w = one_per_row(weights, self.rows, "weights")
        cdef const double *offset = one_per_row(offsets, self.rows, "offset")
        cdef double[::1] padded = self.with_sink(theta), score = np.zeros(self.terms + 1)
        cdef Gram sensitivity = Gram(self), outer = Gram(self) if variability else None
        cdef double eta[BLOCK]
        cdef double squares[BLOCK]
        cdef double loss = 0, pearson = 0
        cdef Py_ssize_t first = 0, n, i
        cdef Terms terms
        with nogil:
            while first < self.rows:
                n = min(<Py_ssize_t>BLOCK, self.rows - first)
                block_predict(&self.view, first, n, &padded[0], eta)
                if offset:
                    for i in range(n):
                        eta[i] += offset[first + i]
                loss += loss_block(model, eta, y + first, w + first if w else NULL, n, &terms)
                if model.misfit:
                    add_misfit(&terms, w + first if w else NULL, model.repeats, n, model.misfit)
                if model.pearson:
                    for i in range(n):
                        pearson += (w[first + i] if w else 1) * terms.score[i] * terms.score[i] / terms.information[i]
                if variability:
                    for i in range(n):
                        squares[i] = terms.score[i] * terms.score[i] * (w[first + i] if w else 1)
                    outer.add(first, n, squares)
                if w:
                    for i in range(n):
                        terms.score[i] *= w[first + i]
                        terms.information[i] *= w[first + i]
                block_score(&self.view, first, n, terms.score, &score[0])
                sensitivity.add(first, n, terms.information)
                first += BLOCK
        return loss, pearson, score.base[:self.terms], sensitivity.result(), outer.result() if variability else None


cdef inline double loss_block(Loss model, const double *eta, const double *y, const double *w, Py_ssize_t n,
                              Terms *terms) noexcept nogil:
    if model.family == NEGATIVE_BINOMIAL:
        return negative_binomial_block(model.alpha, eta, y, w, n, terms, model.by_alpha)
    if model.family == SMOOTHED_CHECK:
        return smoothed_check_block(model.tau, model.width, eta, y, w, n, terms)
    return family_block(model.family, model.link, eta, y, w, n, terms)


cdef inline void close_unit(double *out, double times, double n, double *first, double *second) noexcept nogil:
    cdef double s = first[0], q = second[0]
    out[0] += times * s
    out[1] += times * q
    out[2] += times * n * s
    out[3] += times * n * q
    out[4] += times * s * s
    out[5] += times * s * q
    out[6] += times * q * q
    first[0] = second[0] = 0


def glm_rows(str family, str link, const double[::1] eta not None, const double[::1] y not None,
             const double[::1] weights=None):
    """(weighted loss, each row's score, each row's expected information), with respect to the linear predictor."""
    cdef Py_ssize_t rows = eta.shape[0], first = 0, n, i
    cdef int family_code = FAMILIES.index(family), link_code = LINKS.index(link)
    cdef const double *response = one_per_row(y, rows, "the response")
    cdef const double *w = one_per_row(weights, rows, "weights")
    cdef double[::1] score = np.empty(rows), information = np.empty(rows)
    cdef double loss = 0
    cdef Terms terms
    with nogil:
        while first < rows:
            n = min(<Py_ssize_t>BLOCK, rows - first)
            loss += family_block(family_code, link_code, &eta[first], response + first, w + first if w else NULL, n, &terms)
            for i in range(n):
                score[first + i] = terms.score[i]
                information[first + i] = terms.information[i]
            first += BLOCK
    return loss, score.base, information.base
