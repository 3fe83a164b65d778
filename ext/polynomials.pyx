"""LP score functions, the orthonormal polynomials in the mid-ranks of sorted atoms, and what follows from them."""

import numpy as np


cdef extern from "polynomials.h" nogil:
    enum: SPARE_ROWS
    ctypedef struct Polynomials:
        const double *counts
        Py_ssize_t size, orders
        double *scores
        double *slopes
    ctypedef struct Ranks:
        const double *counts
        Py_ssize_t size
        double *ranks
    Py_ssize_t orders_of(Py_ssize_t, Py_ssize_t)
    void orthonormalise(Polynomials *)
    void score_moments(const Polynomials *, const double *, Py_ssize_t, double *)
    void predictor_influences(const Polynomials *, const double *, Py_ssize_t, const int *, double *)
    void rank_response(Ranks *)
    void response_influences(const Ranks *, const double *, Py_ssize_t, const double *, double *)


def lp_polynomials(const double[::1] counts not None, Py_ssize_t order):
    """A row for each order from 1, with its value at each atom. d atoms give d - 1 orders at most."""
    cdef Polynomials of
    return filled(&of, counts, order, False)[0, 1:of.orders + 1]


def lp_moments(const double[::1] counts not None, const double[::1] sums not None, Py_ssize_t order):
    """Three rows, by order: the means of TⱼY, Tⱼ³ and Tⱼ⁴, given each atom's sum of Y. NaN past the last order."""
    cdef Polynomials of
    cdef double[:, ::1] out = np.empty((3, order))
    memory = filled(&of, matched(counts, sums), order, False)
    with nogil:
        score_moments(&of, &sums[0], order, &out[0, 0])
    return out.base


def lp_influences(const double[::1] counts not None, const double[::1] sums not None, Py_ssize_t order):
    """For each atom and order: Tⱼ, and the part of a row's influence on ρⱼ that depends on the atom alone.

    With Fⱼ = Σρₖ Tₖ over k < j, that part is Aₓ[g] − Tⱼ Fⱼ − ρⱼ Tⱼ²/2, where g = Tⱼ′(Y − Fⱼ − ρⱼ Tⱼ) − Tⱼ Fⱼ′. Aₓ[g] is
    the mean over all rows of g at the larger atoms and half of it at this one: a row moves the others' ranks.
    Both are zero past the last order.
    """
    cdef Polynomials of
    cdef double[:, :, ::1] out = np.empty((counts.shape[0], order, 2))
    memory = filled(&of, matched(counts, sums), order, True)
    with nogil:
        predictor_influences(&of, &sums[0], order, NULL, &out[0, 0, 0])
    return out.base


def lp_response_influences(const double[::1] counts not None, const double[::1] rho not None,
                           const double[:, ::1] score_sums):
    """For each atom of the response: its T₁, called Y, and the part of a row's influence on each ρⱼ that is its own.

    That part is A_y[(Tⱼ − ρⱼY)/sd(mid-rank)] − ρⱼY²/2, with A as in `lp_influences`. Its first term takes each atom's
    `score_sums` of Tⱼ. It is zero for two values, and is left out without them.
    """
    cdef Py_ssize_t size = counts.shape[0], order = rho.shape[0]
    if score_sums is not None and (score_sums.shape[0] != size or score_sums.shape[1] != order):
        raise ValueError("the scores' sums must be atoms by orders")
    cdef double[::1] ranks = np.empty(size)
    cdef double[:, ::1] out = np.empty((size, order + 1))
    cdef Ranks y
    y.counts, y.size, y.ranks = &counts[0], size, &ranks[0]
    rank_response(&y)
    cdef const double *sums = NULL
    if score_sums is not None:
        sums = &score_sums[0, 0]
    response_influences(&y, &rho[0], order, sums, &out[0, 0])
    return out.base


cdef filled(Polynomials *of, const double[::1] counts, Py_ssize_t order, bint slopes):
    """Returns the memory that `of` points into."""
    cdef Py_ssize_t orders = orders_of(counts.shape[0], max(order, 0))
    cdef double[:, :, ::1] memory = np.empty((1 + slopes, orders + SPARE_ROWS, counts.shape[0]))
    of.counts, of.size, of.orders, of.scores, of.slopes = &counts[0], counts.shape[0], orders, &memory[0, 0, 0], NULL
    if slopes:
        of.slopes = &memory[1, 0, 0]
    with nogil:
        orthonormalise(of)
    return memory.base


cdef const double[::1] matched(const double[::1] counts, const double[::1] sums):
    if counts.shape[0] != sums.shape[0]:
        raise ValueError("the counts and the sums differ in length")
    return counts
