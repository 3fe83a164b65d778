"""A response, and what each predictor comes to beside it: LP statistics, and the sums behind robust variances."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t, uintptr_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy

import numpy as np

include "coded.pxi"


cdef extern from "screening.h" nogil:
    enum: MOST_ORDERS, LANES, SPARE_ROWS, CELL_SUMS
    ctypedef struct Responding:
        const int32_t *codes
        const int32_t *clusters
        const double *values
        const double *weights
        const uint32_t *slots
        const uint32_t *tallies
        Py_ssize_t first, end
        int repeats, counted
    ctypedef struct Workspace:
        uint32_t *counted
        uint64_t *marks
        int32_t *codes
        double *summed
        double *totals
        double *by_x
        double *counts
        double *sums
        double *scores
        double *slopes
        double *y_counts
        double *ranks
        double *score_sums
        double *by_y
        double *by_cluster
    ctypedef struct Ranks:
        double tails[2]
    Py_ssize_t INFLUENCE_SUMS(Py_ssize_t)
    Py_ssize_t SCREENED(Py_ssize_t)
    int copies_for(Py_ssize_t)
    Ranks rank_beside(Listed, Responding, Py_ssize_t, double *, double *)
    void screen_partition(Listed, Responding, const double *, Py_ssize_t, Py_ssize_t, int, Workspace *, double *)
    void sum_influences(Listed, Responding, const double *, const double *, Py_ssize_t, double *, double *)
    void tally_slots(Responding, Py_ssize_t, Py_ssize_t, Py_ssize_t, uint32_t *, uint32_t *)
    Py_ssize_t clusters_end(const int32_t *, Py_ssize_t, Py_ssize_t, int *)
    void sum_cells(const int64_t *, Py_ssize_t, Responding, Py_ssize_t, int64_t *, double *)
    void count_cells(Listed, Responding, const int64_t *, Py_ssize_t, Py_ssize_t, uint32_t *)
    void counted_cell_sums(const uint32_t *, Responding, double, double, double *)


cdef struct Part:
    # Its rows, its clusters, and how many codes the response has in it.
    Py_ssize_t first_row, end_row, first, end, codes


@cython.final
@cython.auto_pickle(False)
cdef class Responses:
    """The response on the rows of consecutive partitions of these `sizes`. It has rising `values`, with these `counts`.

    `clusters` are numbered in order of first appearance, and none spans partitions. Without them each row is a unit.
    If a weight `repeats` its row, that counts as so many rows of weight one.
    """

    cdef Responding whole, within
    cdef Part *parts
    cdef Py_ssize_t rows, count, longest, most_codes
    cdef Memory memory
    cdef list held
    cdef bint in_order
    cdef readonly object values, weights, sizes, clusters

    def __cinit__(self, Coded y not None, const double[::1] weights, const int32_t[::1] clusters, bint repeats,
                  const int64_t[::1] sizes not None):
        self.rows, self.count, self.memory, self.held = y.rows, sizes.shape[0], Memory(), [weights]
        if (weights is not None and weights.shape[0] != self.rows) or (clusters is not None and clusters.shape[0] != self.rows):
            raise ValueError("the response, the weights and the clusters differ in length")
        if not (self.count and 0 < np.min(sizes) <= np.max(sizes) <= self.rows == np.sum(sizes)):
            raise ValueError("the sizes must be positive, and add up to the rows")
        self.weights = None if weights is None else np.asarray(weights)
        self.sizes, self.longest = np.asarray(sizes), np.max(sizes)
        self.whole.repeats = repeats
        if weights is not None:
            self.whole.weights = &weights[0]
        self.code(y.written_out().ranked())
        self.whole.counted = weights is None and repeats and len(self.values) <= 2
        self.divide(sizes, clusters)
        if self.whole.counted:
            self.tally()
        else:
            self.held.append(by_row := self.values[self.codes])
            self.whole.values = first_of(by_row)
        self.within = self.whole
        if self.count > 1 and len(self.values) > 2:
            self.code_within(sizes)

    cdef code(self, Coded y):
        """Only the values that occur get a code."""
        if y.present < self.rows:
            raise ValueError("the response has a gap")
        cdef int32_t *codes
        cdef Py_ssize_t i
        cdef int64_t[::1] places
        self.held.append(y)
        self.values, self.whole.codes = y.values, y.listed.codes
        # The least and the greatest value do occur.
        if y.listed.size > 2:
            places, codes = np.zeros(y.listed.size, np.int64), self.memory.integers(self.rows)
            for i in range(self.rows):
                places[y.listed.codes[i]] = 1
            self.values, places = y.values[places.base > 0], np.cumsum(places) - 1
            for i in range(self.rows):
                codes[i] = <int32_t>places[y.listed.codes[i]]
            self.whole.codes = codes
        self.most_codes = max(len(self.values), 2)

    @property
    def codes(self):
        """Each row's place among the values."""
        return np.array(<const int32_t[:self.rows]>self.whole.codes, np.int64)

    @property
    def counts(self):
        if self.whole.counted:
            return self.tallies().reshape(-1, 2).sum(axis=0, dtype=float)[:len(self.values)]
        return np.bincount(self.codes, self.weights).astype(float)

    cdef divide(self, const int64_t[::1] sizes, const int32_t[::1] clusters):
        """Without clusters, each partition's rows are tallied as if it were one."""
        cdef Py_ssize_t k, first_row = 0, first, end = 0
        cdef int in_order = True
        self.parts = <Part *>self.memory.take(self.count, sizeof(Part))
        for k in range(self.count):
            first, end = end, end + 1
            if clusters is not None and (end := clusters_end(&clusters[first_row], sizes[k], first, &in_order)) < 0:
                raise ValueError("clusters must be numbered in order of first appearance, and not span partitions")
            self.parts[k] = Part(first_row, first_row + sizes[k], first, end, self.most_codes)
            first_row += sizes[k]
        self.whole.end = end
        if clusters is not None:
            self.held.append(clusters)
            self.whole.clusters, self.in_order = &clusters[0], in_order
            self.clusters = np.array([self.parts[k].end - self.parts[k].first for k in range(self.count)])

    cdef tally(self):
        cdef uint32_t *slots = <uint32_t *>self.memory.integers(self.rows)
        cdef uint32_t *tallies = <uint32_t *>self.memory.take(2 * self.whole.end, sizeof(uint32_t), True)
        cdef Py_ssize_t k
        with nogil:
            for k in range(self.count):
                tally_slots(self.whole, self.parts[k].first_row, self.parts[k].end_row, k, slots, tallies)
        self.whole.slots, self.whole.tallies = slots, tallies

    cdef tallies(self):
        return np.asarray(<const uint32_t[:2 * self.whole.end]>self.whole.tallies)

    cdef code_within(self, sizes):
        """A small partition has few of the values, and its tables should have only those."""
        starts = np.arange(self.count + 1, dtype=np.int64) * len(self.values)
        distinct, places = np.unique(np.repeat(starts[:self.count], sizes) + self.codes, return_inverse=True)
        firsts = np.searchsorted(distinct, starts)
        cdef const int32_t[::1] codes = (places - np.repeat(firsts[:self.count], sizes)).astype(np.int32)
        self.held.append(codes)
        self.within.codes = &codes[0]
        for k, size in enumerate(np.diff(firsts)):
            self.parts[<Py_ssize_t>k].codes = size

    def collapsed(self):
        """(a weighted row for each cluster and value, the cluster of each), for the columns that belong to clusters.

        It is None unless the rows are unweighted, in clusters, and have two values at most.
        """
        if not (self.whole.counted and self.whole.clusters):
            return None
        tallies = self.tallies()
        slots = np.flatnonzero(tallies)
        sizes = np.diff(np.searchsorted(slots, 2 * np.cumsum(self.clusters)), prepend=0)
        y, clusters = Coded.of(self.values[slots % 2]), slots // 2
        return Responses(y, tallies[slots].astype(float), clusters.astype(np.int32), True, sizes), clusters

    cdef Coded beside(self, Coded x, bint by_cluster):
        if x.rows != self.rows:
            raise ValueError("the predictor and the response differ in length")
        return x if self.whole.counted and (self.whole.clusters or not by_cluster) else x.written_out()

    cdef inline Responding of_part(self, Part part) noexcept nogil:
        cdef Responding y = self.within
        y.first, y.end = part.first, part.end
        return y

    cdef double *by_cluster(self, Memory memory, Py_ssize_t order) except NULL:
        return memory.doubles(max(order + 1, <Py_ssize_t>LANES) * self.whole.end)

    cdef Workspace workspace(self, Memory memory, Listed x, Py_ssize_t order, bint robust) except *:
        cdef Workspace work
        cdef Py_ssize_t atoms = min(x.size, 2 * self.longest), robustly = order if robust else 0
        work.counted = <uint32_t *>memory.take(2 * copies_for(x.size) * x.size * self.whole.counted, sizeof(uint32_t), True)
        work.summed = memory.doubles(0 if self.whole.counted else 3 * x.size, True)
        work.marks, work.codes = <uint64_t *>memory.take(x.size // 64, sizeof(uint64_t), True), memory.integers(atoms)
        work.totals, work.by_x = memory.doubles(2 * x.size, True), memory.doubles(2 * robustly * x.size, True)
        work.counts, work.sums = memory.doubles(atoms), memory.doubles(atoms)
        work.scores = memory.doubles((order + SPARE_ROWS) * atoms)
        work.slopes = memory.doubles((robustly + SPARE_ROWS) * atoms)
        work.y_counts, work.ranks = memory.doubles(self.most_codes), memory.doubles(self.most_codes)
        work.score_sums = memory.doubles(robustly * self.most_codes)
        work.by_y = memory.doubles((robustly + 1) * self.most_codes)
        work.by_cluster = self.by_cluster(memory, robustly)
        return work

    def screen(self, Coded column not None, Py_ssize_t order, bint robust):
        """(a row for each partition, the column's atoms, the response's `counts` on the column's rows).

        A partition's row has, end to end: the weight of the rows with both columns; their `lp_moments`; the means of the
        response's T₁³ and T₁⁴; and the `influence_sums`, or zeros unless it is `robust`. The atoms are of all
        partitions, in three rows: the rising values, their weights, and their weighted sums of the response.
        """
        if not 0 <= order <= MOST_ORDERS:
            raise ValueError(f"the order must be from 0 to {MOST_ORDERS}")
        cdef Coded x = self.beside(column.ranked(), robust)
        cdef Memory memory = Memory()
        cdef Workspace work = self.workspace(memory, x.listed, order, robust)
        cdef double[:, ::1] out = np.zeros((self.count, SCREENED(order)))
        cdef double[::1] counts = np.zeros(self.most_codes)
        cdef double[2] pair = [self.values[0], self.values[len(self.values) - 1]]
        cdef Py_ssize_t k
        cdef Part part
        with nogil:
            for k in range(self.count):
                part = self.parts[k]
                screen_partition(listed_between(x.listed, part.first_row, part.end_row), self.of_part(part), pair, part.codes,
                                 order, robust, &work, &out[k, 0])
                if self.whole.counted:
                    counts[0] += work.y_counts[0]
                    counts[1] += work.y_counts[1]
            if not self.whole.counted:
                rank_beside(x.listed, self.whole, self.most_codes, &counts[0], work.ranks)
        return out.base, atoms_of(x.values, work.totals), counts.base[:len(self.values)]

    def scores(self, Coded column not None):
        """(each row's T₁ among its partition's rows that have the column, or 0; each partition's mean of T₁⁴, or NaN)."""
        cdef Coded x = self.beside(column, False).written_out()
        cdef double[::1] out = np.zeros(self.rows), fourth = np.empty(self.count)
        cdef double[:, ::1] work = np.empty((2, self.most_codes))
        cdef Py_ssize_t k, i
        cdef Listed own
        with nogil:
            for k in range(self.count):
                own = listed_between(x.listed, self.parts[k].first_row, self.parts[k].end_row)
                fourth[k] = rank_beside(own, self.within, self.parts[k].codes, &work[0, 0], &work[1, 0]).tails[1]
                for i in range(own.count):
                    out[own.rows[i]] = work[1, self.within.codes[own.rows[i]]]
        return out.base, fourth.base

    def influence_sums(self, Coded column not None, const double[:, :, ::1] by_x not None, by_value):
        """End to end: Σqqᵀ and Σq⁴ over the units' weighted sums q of the influences, the units; the rows; Σw²;
        Σq² if each row were a unit; and, unless a weight repeats its row, Σw²·by_x[a, j, 0]² and Σw²·by_value[b, 0]².

        A row with the column's a-th value and the response's b-th has the influence
        by_x[a, j, 0]·by_value[b, 0] + by_x[a, j, 1] + by_value[b, 1 + j] on order j.
        """
        cdef Coded x = self.beside(column, True)
        cdef Py_ssize_t order = by_x.shape[1]
        shapes = by_x.shape[0], by_x.shape[2], *by_value.shape
        if order > MOST_ORDERS or shapes != (x.listed.size, 2, len(self.values), order + 1):
            raise ValueError("the tables must have a row for each value, and the same few orders")
        cdef const double[:, ::1] by_y = np.tile(by_value, (2, 1)) if len(self.values) == 1 else by_value
        cdef double[::1] out = np.empty(INFLUENCE_SUMS(order))
        cdef Memory memory = Memory()
        cdef double *work = self.by_cluster(memory, order)
        with nogil:
            sum_influences(x.listed, self.whole, &by_x[0, 0, 0], &by_y[0, 0], order, work, &out[0])
        return out.base

    def cell_sums(self, Coded x not None, const int64_t[::1] cells not None, Py_ssize_t size, by_value):
        """`row_cell_sums`, given the cell of each of x's values and a number for each of the response's. Gaps are in the last."""
        if x.rows != self.rows or cells.shape[0] != x.listed.size or len(by_value) != len(self.values):
            raise ValueError("the tables must have an entry for each value")
        if size < 1 or (cells.shape[0] and not 0 <= np.min(cells) <= np.max(cells) < size):
            raise ValueError("a cell lies outside the size")
        if not (self.whole.counted and size * self.whole.end <= 2 * self.rows):
            return self.row_cell_sums(x.spread(cells, size - 1), size, by_value[self.codes])
        cdef Memory memory = Memory()
        cdef uint32_t *counts = <uint32_t *>memory.take(2 * size * self.whole.end, sizeof(uint32_t), True)
        cdef double[:, ::1] out = np.empty((size, 7))
        cdef double a = by_value[0], b = by_value[len(by_value) - 1]
        cdef Py_ssize_t cell
        with nogil:
            count_cells(x.listed, self.whole, &cells[0], cells[1] if x.listed.flag else size - 1, size, counts)
            for cell in range(size):
                counted_cell_sums(counts + 2 * cell * self.whole.end, self.whole, a, b, &out[cell, 0])
        return out.base

    def row_cell_sums(self, cells, Py_ssize_t size, y):
        """For each cell under `size`: its rows, Σw, Σwy and Σwy²; then ΣW², ΣWS and ΣS² over its units.

        W and S are a unit's Σw and Σwy in the cell. A row is left out if its cell is out of range.
        """
        if not len(cells) == len(y) == self.rows:
            raise ValueError("the cells and the response differ in length")
        weights = self.weights
        clusters = np.asarray(<const int32_t[:self.rows]>self.whole.clusters) if self.whole.clusters else None
        if clusters is not None and not self.in_order:
            order = np.argsort(clusters, kind="stable")
            cells, y, clusters, weights = cells[order], y[order], clusters[order], None if weights is None else weights[order]
        return cell_sums(cells, size, y, weights, clusters, self.whole.repeats)


cdef const double *first_of(const double[::1] values) noexcept:
    return &values[0]


cdef atoms_of(const double[::1] values, const double *totals):
    cdef double[:, ::1] out = np.empty((3, values.shape[0]))
    cdef Py_ssize_t code, kept = 0
    for code in range(values.shape[0]):
        out[0, kept], out[1, kept], out[2, kept] = values[code], totals[2 * code], totals[2 * code + 1]
        kept += totals[2 * code] != 0
    return out.base[:, :kept]


cdef cell_sums(const int64_t[::1] cells, Py_ssize_t size, const double[::1] y, const double[::1] weights,
               const int32_t[::1] clusters, bint repeats):
    cdef double[:, ::1] out = np.zeros((size, CELL_SUMS))
    cdef int64_t[::1] touched = np.empty(size + 1, np.int64)
    cdef Responding rows
    rows.values, rows.weights, rows.clusters, rows.repeats = &y[0], NULL, NULL, repeats
    if weights is not None:
        rows.weights = &weights[0]
    if clusters is not None:
        rows.clusters = &clusters[0]
    with nogil:
        sum_cells(&cells[0], cells.shape[0], rows, size, &touched[0], &out[0, 0])
    return out.base[:, :7]
