"""Hashing: a column's distinct values (atoms), and the stable keys that deal rows into partitions."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memcpy, memset

import numpy as np


cdef extern from "tallies.h" nogil:
    enum: LOWEST, SMALL, TALLIES
    Py_ssize_t tally_small(const double *, const double *, const double *, Py_ssize_t, double *)

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15


cdef inline uint64_t bits_of(double value) noexcept nogil:
    cdef uint64_t bits
    value += 0.0  # -0.0 becomes 0.0
    memcpy(&bits, &value, 8)
    return bits


cdef inline uint64_t mixed(uint64_t x) noexcept nogil:
    """SplitMix64's one-to-one finaliser. Partitions depend on it, so it must never change."""
    x = (x ^ (x >> 30)) * <uint64_t>0xBF58476D1CE4E5B9
    x = (x ^ (x >> 27)) * <uint64_t>0x94D049BB133111EB
    return x ^ (x >> 31)


cdef struct Atom:
    double value, count, total


@cython.final
@cython.auto_pickle(False)
cdef class Table:
    """Open addressing over the atoms, which are numbered in order of first appearance."""

    cdef int32_t *cells
    cdef Atom *atoms
    cdef Py_ssize_t size
    cdef int bits

    def __cinit__(self):
        self.bits = 8
        self.grow()

    def __dealloc__(self):
        free(self.cells)
        free(self.atoms)

    cdef inline Py_ssize_t cell_of(self, double value) noexcept nogil:
        cdef uint64_t key = bits_of(value)
        cdef Py_ssize_t cell = ((key ^ (key >> 32)) * GOLDEN) >> (64 - self.bits)
        while self.cells[cell] >= 0 and self.atoms[self.cells[cell]].value != value:
            cell = (cell + 1) & ((<Py_ssize_t>1 << self.bits) - 1)
        return cell

    cdef int grow(self) except -1 nogil:
        cdef Py_ssize_t i, cells = <Py_ssize_t>1 << (self.bits + 2)
        cdef Atom *atoms = <Atom *>realloc(self.atoms, cells // 2 * sizeof(Atom)) if self.bits < 31 else NULL
        if atoms:
            self.atoms = atoms
        free(self.cells)
        self.cells = <int32_t *>malloc(cells * sizeof(int32_t)) if atoms else NULL
        if not self.cells:
            with gil:
                raise MemoryError("too many distinct values")
        self.bits += 2
        memset(self.cells, 0xFF, cells * sizeof(int32_t))
        for i in range(self.size):
            self.cells[self.cell_of(self.atoms[i].value)] = <int32_t>i
        return 0

    cdef inline Py_ssize_t find(self, double value) except -1 nogil:
        cdef Py_ssize_t cell = self.cell_of(value)
        if self.cells[cell] >= 0:
            return self.cells[cell]
        self.cells[cell] = <int32_t>self.size
        self.atoms[self.size] = Atom(value, 0, 0)
        self.size += 1
        if self.size * 2 >= <Py_ssize_t>1 << self.bits:
            self.grow()
        return self.size - 1

    cdef inline int add(self, double value, double count, double total) except -1 nogil:
        cdef Py_ssize_t found = self.find(value)
        self.atoms[found].count += count
        self.atoms[found].total += total
        return 0

    cdef columns(self):
        cdef double[:, ::1] out = np.empty((3, self.size))
        cdef Py_ssize_t i
        for i in range(self.size):
            out[0, i], out[1, i], out[2, i] = self.atoms[i].value, self.atoms[i].count, self.atoms[i].total
        return out.base


def atoms(const double[::1] x not None, const double[::1] y not None, const double[::1] weights=None):
    """Three rows: the distinct values of x, unsorted; their weighted counts; their weighted sums of y.

    Rows where x or y is NaN are left out.
    """
    cdef Py_ssize_t rows = x.shape[0], i
    cdef bint weighted = weights is not None
    if y.shape[0] != rows or (weighted and weights.shape[0] != rows):
        raise ValueError("x, y and the weights differ in length")
    cdef Table table = Table()
    cdef const double *w = &weights[0] if weighted else NULL
    cdef Py_ssize_t first
    cdef double tallies[2 * TALLIES]
    with nogil:
        first = tally_small(&x[0], &y[0], w, rows, tallies)
        for i in range(SMALL if first else 0):
            if tallies[2 * i] != 0:
                table.add(LOWEST + i, tallies[2 * i], tallies[2 * i + 1])
        for i in range(first, rows):
            if x[i] == x[i] and y[i] == y[i]:
                table.add(x[i], w[i] if w else 1.0, w[i] * y[i] if w else y[i])
    return table.columns()


def factorize(const double[::1] x not None):
    """(codes, distinct values in order of first appearance); NaN gets the code -1."""
    cdef int64_t[::1] codes = np.empty(x.shape[0], np.int64)
    cdef Table table = Table()
    cdef Py_ssize_t i
    with nogil:
        for i in range(x.shape[0]):
            codes[i] = table.find(x[i]) if x[i] == x[i] else -1
    return codes.base, table.columns()[0]


def mix(const uint64_t[::1] keys not None, uint64_t seed):
    """Well-spread 64-bit hashes of the keys, one-to-one for each seed."""
    cdef uint64_t[::1] out = np.empty(keys.shape[0], np.uint64)
    cdef uint64_t salt = mixed(seed + GOLDEN)
    cdef Py_ssize_t i
    with nogil:
        for i in range(keys.shape[0]):
            out[i] = mixed(keys[i] * GOLDEN + salt)
    return out.base


def hash_texts(const uint8_t[::1] text not None, const int64_t[::1] lengths not None):
    """A 64-bit hash of each of the strings that lie end to end in `text`."""
    if (lengths.shape[0] and not 0 <= np.min(lengths) <= np.max(lengths) <= text.shape[0]) or np.sum(lengths) != text.shape[0]:
        raise ValueError("the lengths do not add up to the text")
    cdef uint64_t[::1] out = np.empty(lengths.shape[0], np.uint64)
    cdef Py_ssize_t i, j, at = 0
    cdef uint64_t state
    with nogil:
        for i in range(lengths.shape[0]):
            state = GOLDEN
            for j in range(at, at + lengths[i]):
                state = mixed(state + text[j] + 1)
            out[i] = state
            at += lengths[i]
    return out.base
