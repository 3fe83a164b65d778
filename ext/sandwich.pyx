"""Scores, sensitivities and variabilities over dense columns and coded blocks."""

cimport cython
from libc.stdint cimport int64_t, uint16_t

import numpy as np


cdef extern from "families.h" nogil:
    enum: BLOCK, TILE, BINOMIAL, GAUSSIAN, GAMMA
    ctypedef struct Rows:
        const double *dense
        const uint16_t *slots
        const double *factors
        Py_ssize_t width, blocks, terms
    ctypedef struct Terms:
        double k[BLOCK]
        double score[BLOCK]
        double information[BLOCK]
    void block_predict(const Rows *, Py_ssize_t, Py_ssize_t, const double *, double *)
    void block_score(const Rows *, Py_ssize_t, Py_ssize_t, const double *, double *)
    void block_gram_dense(const Rows *, Py_ssize_t, Py_ssize_t, const double *, Py_ssize_t, double *, double *)
    void block_gram_coded(const Rows *, Py_ssize_t, Py_ssize_t, const double *, double *, double *)
    void rows_scatter(const Rows *, Py_ssize_t, const int64_t *, const double *, double *)
    void rows_combine(const Rows *, Py_ssize_t, const int64_t *, const int64_t *, const double *, double *)
    double family_block(int, int, const double *, const double *, const double *, Py_ssize_t, Terms *)
    double smoothed_check_block(double, double, const double *, const double *, const double *, Py_ssize_t, Terms *)

FAMILIES = ("gaussian", "binomial", "poisson", "gamma")
LINKS = ("identity", "logit", "probit", "cloglog", "log", "inverse")
cdef int SMOOTHED_CHECK = -1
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
        cdef double[:, ::1] out = np.empty((terms, terms))
        for i in range(terms):
            for j in range(i + 1):
                if i < width:
                    out[i, j] = dense[i, j]
                elif j < width:
                    out[i, j] = self.cross[i, j]
                else:
                    out[i, j] = self.coded[i, j] + (self.coded[j, i] if j < i else 0)
                out[j, i] = out[i, j]
        if self.x.view.blocks > 1 and not self.x.view.factors:
            # Each row of a term has been paired once with every other block.
            paired, coded = np.sum(self.coded, axis=0) + np.sum(self.coded, axis=1), np.arange(width, terms)
            out.base[coded, coded] = paired[coded] / (self.x.view.blocks - 1)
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

    def glm(self, theta, y, weights, offset, str family, str link, bint variability):
        """(loss, Pearson's statistic, score, sensitivity, variability by row) of a GLM, in one pass."""
        return self.one_pass(Loss(FAMILIES.index(family), LINKS.index(link), 0, 0), theta, y, weights, offset, variability)

    def smoothed_quantile(self, theta, y, weights, double tau, double width):
        """As `glm`, for the check loss convolved with a logistic density of scale `width`."""
        return self.one_pass(Loss(SMOOTHED_CHECK, 0, tau, width), theta, y, weights, None, False)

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
                if model.family == GAUSSIAN or model.family == GAMMA:
                    for i in range(n):
                        pearson += (w[first + i] if w else 1) * terms.score[i] * terms.score[i] / terms.information[i]
                if variability:
                    squared_scores(model, y + first, w + first if w else NULL, n, &terms, squares)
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
    if model.family == SMOOTHED_CHECK:
        return smoothed_check_block(model.tau, model.width, eta, y, w, n, terms)
    return family_block(model.family, model.link, eta, y, w, n, terms)


cdef inline void squared_scores(Loss model, const double *y, const double *w, Py_ssize_t n, const Terms *terms,
                                double *out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = terms.score[i] * terms.score[i]
        # A weighted proportion stands for that many zeros and ones, which vary about it.
        if w and model.family == BINOMIAL:
            out[i] += y[i] * (1 - y[i]) * terms.k[i] * terms.k[i]
        if w:
            out[i] *= w[i]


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
