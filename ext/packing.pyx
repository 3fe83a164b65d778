"""Moving columns: into compact segments by partition, back out, and into a row-major design."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.string cimport memcpy

import numpy as np


cdef extern from "packing.h" nogil:
    int width_needed(const double *, Py_ssize_t)
    void narrow(const double *, Py_ssize_t, int, void *)
    void widen(const uint8_t *, Py_ssize_t, int, double *)
    int scaled_exactly(const double *, Py_ssize_t, double, double *)
    void divide(double *, Py_ssize_t, double)
    enum: TALLY_COPIES, STRIDE
    void stored_range(const uint8_t *, Py_ssize_t, int, int *)
    void tally_stored(const uint8_t *, Py_ssize_t, int, const uint8_t *, int, uint32_t *)
    int look_up_stored(const uint8_t *, Py_ssize_t, int, const int64_t *, int64_t, Py_ssize_t, int64_t *)
    void lengthen(const uint8_t *, Py_ssize_t, int, int, void *)
    void gather(const uint8_t *, const int64_t *, Py_ssize_t, int, uint8_t *)
    void gather_stretches(const uint8_t *, Py_ssize_t, const int64_t *, const int64_t *, Py_ssize_t, int, uint8_t *)
    void shifted_moments(const double *, const double *, Py_ssize_t, double, double *)

cdef extern from "sparse.h" nogil:
    Py_ssize_t thin(const uint8_t *, Py_ssize_t, int, uint8_t *)
    Py_ssize_t piece_bytes(const uint8_t *, int64_t, int64_t, Py_ssize_t)
    Py_ssize_t widen_sparse(const uint8_t *, Py_ssize_t, int, Py_ssize_t, Py_ssize_t, Py_ssize_t, double *)
    Py_ssize_t list_piece(const uint8_t *, Py_ssize_t, int, int32_t, int32_t *, int32_t *)

cdef enum:
    TILE = 256
    MOST_DECIMALS = 7

cdef double[MOST_DECIMALS + 1] TENS = [1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7]


def group_order(const int64_t[::1] groups not None, Py_ssize_t count):
    """(the rows in order of group, each group's size), by a stable counting sort. Negative groups are left out."""
    cdef Py_ssize_t rows = groups.shape[0], i
    if rows and np.max(groups) >= count:
        raise ValueError(f"groups must lie below {count}")
    cdef int64_t[::1] sizes = np.zeros(count, np.int64)
    with nogil:
        for i in range(rows):
            if groups[i] >= 0:
                sizes[groups[i]] += 1
    cdef int64_t[::1] place = np.cumsum(sizes) - sizes.base, order = np.empty(np.sum(sizes), np.int64)
    with nogil:
        for i in range(rows):
            if groups[i] >= 0:
                order[place[groups[i]]] = i
                place[groups[i]] += 1
    return order.base, sizes.base


def narrowed(const double[::1] column not None):
    """The column as 1-, 2- or 4-byte integers if they hold it exactly, NaN being the least of them; else unchanged."""
    cdef int width
    with nogil:
        width = width_needed(&column[0], column.shape[0])
    if width == 8:
        return column.base
    cdef uint8_t[::1] out = np.empty(column.shape[0] * width, np.uint8)
    with nogil:
        narrow(&column[0], column.shape[0], width, &out[0])
    return out.base.view(f"i{width}")


def without_point(const double[::1] column not None):
    """(the column times 10^d as narrow integers, d), if it has so few decimals. Otherwise (the column, 0)."""
    cdef Py_ssize_t rows = column.shape[0], first = 0, n
    cdef int decimals = 1
    cdef double[::1] whole = np.empty(rows)
    with nogil:
        while first < rows and decimals <= MOST_DECIMALS:
            n = min(rows - first, <Py_ssize_t>TILE)
            if scaled_exactly(&column[first], n, TENS[decimals], &whole[first]):
                first += n
            else:
                first, decimals = 0, decimals + 1
    if decimals <= MOST_DECIMALS and (integers := narrowed(whole.base)).itemsize < 8:
        return integers, decimals
    return column.base, 0


include "segments.pxi"


cdef int checked_width(Py_ssize_t width) except -1:
    if width not in (1, 2, 4, 8):
        raise ValueError(f"no stored type is {width} bytes wide")
    return <int>width


cdef struct Cursor:
    # The pieces that are left, and how many rows of the first have been read, with how many values if it is sparse.
    const uint8_t *data
    const int64_t *offsets
    const int64_t *sizes
    const int64_t *widths
    const int64_t *decimals
    Py_ssize_t done, used


cdef inline Cursor from_piece(Cursor at, Py_ssize_t s) noexcept nogil:
    return Cursor(at.data, at.offsets + s, at.sizes + s, at.widths + s, at.decimals + s, 0, 0)


cdef void read(Cursor *at, Py_ssize_t n, double *out) noexcept nogil:
    """The next n values, which must be there."""
    cdef Py_ssize_t count
    while n:
        count = min(n, at.sizes[0] - at.done)
        if at.widths[0] < 0:
            at.used += widen_sparse(at.data + at.offsets[0], at.sizes[0], <int>-at.widths[0], at.done, at.used, count, out)
        else:
            widen(at.data + at.offsets[0] + at.done * at.widths[0], count, <int>at.widths[0], out)
        if at.decimals[0]:
            divide(out, count, TENS[at.decimals[0]])
        n, out, at.done = n - count, out + count, at.done + count
        if at.done == at.sizes[0]:
            at[0] = from_piece(at[0], 1)


@cython.final
@cython.auto_pickle(False)
cdef class Packed:
    """A column in pieces of sizes[s] values, each widths[s] bytes wide, at offsets[s] of `data`.

    A piece with a negative width is sparse. Its integers are to be divided by 10^decimals[s]. A kernel that takes such a
    column widens it a tile at a time, and so needs no copy of the whole.
    """

    cdef Cursor start
    cdef readonly Py_ssize_t rows
    cdef Py_ssize_t pieces
    cdef tuple arrays

    def __cinit__(self, const uint8_t[::1] data not None, const int64_t[::1] offsets not None,
                  const int64_t[::1] sizes not None, const int64_t[::1] widths not None, const int64_t[::1] decimals=None):
        cdef Py_ssize_t s
        if decimals is None:
            decimals = np.zeros(offsets.shape[0], np.int64)
        if not offsets.shape[0] == sizes.shape[0] == widths.shape[0] == decimals.shape[0]:
            raise ValueError("offsets, sizes, widths and decimals differ in length")
        for s in range(offsets.shape[0]):
            if piece_length(data, offsets[s], sizes[s], widths[s]) < 0:
                checked_width(abs(widths[s]))
                raise ValueError("a piece lies outside the data")
            if not 0 <= decimals[s] <= MOST_DECIMALS:
                raise ValueError(f"no piece is stored with {decimals[s]} decimals")
            self.rows += sizes[s]
        self.start, self.pieces = Cursor(&data[0], &offsets[0], &sizes[0], &widths[0], &decimals[0], 0, 0), offsets.shape[0]
        self.arrays = data, offsets, sizes, widths, decimals

    @staticmethod
    def of(column):
        """An array of doubles as one piece. A `Packed` column stays as it is."""
        if isinstance(column, Packed):
            return column
        cdef const double[::1] values = column
        return Packed(np.asarray(values).view(np.uint8), *np.array([[0], [values.shape[0]], [8]], np.int64))

    def values(self, rows=None):
        """The column as doubles, or its first `rows`."""
        cdef double[::1] out = np.empty(self.rows if rows is None else min(rows, self.rows))
        cdef Cursor at = self.start
        with nogil:
            read(&at, out.shape[0], &out[0])
        return out.base

    def looked_up(self, const int64_t[::1] table not None, const int64_t[::1] starts not None):
        """table[starts[s] + value] for each value of each piece s."""
        if starts.shape[0] != self.pieces:
            raise ValueError("each piece needs a start")
        cdef int64_t[::1] out = np.empty(self.rows, np.int64)
        cdef Py_ssize_t s, i, n, first = 0, left
        cdef Cursor at = self.start
        cdef double tile[TILE]
        cdef double place
        cdef bint inside = True
        with nogil:
            for s in range(self.pieces):
                at, left = from_piece(self.start, s), self.start.sizes[s]
                if 0 < at.widths[0] <= 2 and not at.decimals[0] and inside:
                    inside = look_up_stored(at.data + at.offsets[0], left, <int>at.widths[0], &table[0], starts[s],
                                            table.shape[0], &out[0] + first)
                    first, left = first + left, 0
                while left and inside:
                    n = min(left, <Py_ssize_t>TILE)
                    read(&at, n, tile)
                    for i in range(n):
                        place = tile[i] + starts[s]
                        if not 0 <= place < table.shape[0]:
                            inside = False
                            break
                        out[first + i] = table[<Py_ssize_t>place]
                    first, left = first + n, left - n
        if not inside:
            raise ValueError("a value lies outside the table")
        return out.base

    cdef bint is_short(self, int *ends):
        """Whether the values are short integers of one scale in a range, left in `ends`, that is less than the rows."""
        cdef Cursor at = self.start
        cdef Py_ssize_t s
        ends[0] = ends[1] = 0
        for s in range(self.pieces):
            if not 0 < at.widths[s] <= 2 or at.decimals[s] != at.decimals[0]:
                return False
            stored_range(at.data + at.offsets[s], at.sizes[s], <int>at.widths[s], ends)
        return ends[1] - ends[0] < self.rows

    cdef double divisor(self) noexcept:
        """That of all pieces, if they are integers of one scale. Otherwise 0."""
        cdef Py_ssize_t s
        for s in range(self.pieces):
            if abs(self.start.widths[s]) == 8 or self.start.decimals[s] != self.start.decimals[0]:
                return 0
        return TENS[self.start.decimals[0]] if self.pieces else 1

    cdef bint is_sparse(self) noexcept:
        cdef Py_ssize_t s, sparse = 0
        for s in range(self.pieces):
            sparse += self.start.widths[s] < 0
        return sparse > 0

    def integers(self):
        """(the column times a divisor, in the form of `narrowed`; that divisor), if it is stored so. Otherwise None."""
        cdef Cursor at = self.start
        cdef Py_ssize_t s, row = 0
        cdef int width = 1
        if self.is_sparse() or not self.divisor():
            return None
        for s in range(self.pieces):
            width = max(width, <int>at.widths[s])
        cdef uint8_t[::1] out = np.empty(self.rows * width, np.uint8)
        with nogil:
            for s in range(self.pieces):
                lengthen(at.data + at.offsets[s], at.sizes[s], <int>at.widths[s], width, &out[0] + row * width)
                row += at.sizes[s]
        return out.base.view(f"i{width}"), self.divisor()

    def listed(self):
        """(the rows that are present, their values times a divisor, that divisor), of sparse integers. Otherwise None."""
        cdef Cursor at = self.start
        cdef Py_ssize_t s, row = 0, count = 0
        if not (self.is_sparse() and self.divisor() and self.rows < 2 ** 31 - 64):
            return None
        cdef int32_t[:, ::1] out = np.empty((2, self.rows + 8), np.int32)
        with nogil:
            for s in range(self.pieces):
                count += list_piece(at.data + at.offsets[s], at.sizes[s], <int>at.widths[s], <int32_t>row,
                                    &out[0, count], &out[1, count])
                row += at.sizes[s]
        return out.base[0, :count], out.base[1, :count], self.divisor()

    def flagged_atoms(self, const uint8_t[::1] flags not None):
        """Three rows: the rising values, their counts, and how many of their rows are flagged.

        They are counted as they are stored, by position. It is None unless they are short integers in a modest range.
        """
        cdef Cursor at = self.start
        cdef Py_ssize_t s, row = 0, done, n
        cdef int[2] ends
        if flags.shape[0] != self.rows:
            raise ValueError("the column and the flags differ in length")
        if not (self.rows < 2 ** 32 and self.is_short(ends)):
            return None
        cdef uint32_t[:, :, ::1] counts = np.zeros((ends[1] - ends[0] + 2, 2, TALLY_COPIES), np.uint32)
        with nogil:
            for s in range(self.pieces):
                done = 0
                while done < at.sizes[s]:
                    n = min(at.sizes[s] - done, <Py_ssize_t>TILE)
                    tally_stored(at.data + at.offsets[s] + done * at.widths[s], n, <int>at.widths[s], &flags[row], ends[0],
                                 &counts[0, 0, 0])
                    done, row = done + n, row + n
        return tallied(counts, ends[0], TENS[at.decimals[0]])


cdef tallied(const uint32_t[:, :, ::1] counts, int low, double scale):
    cdef double[:, ::1] out = np.empty((3, counts.shape[0]))
    cdef Py_ssize_t cell, copy, kept = 0
    cdef uint32_t plain, flagged
    for cell in range(1, counts.shape[0]):
        plain = flagged = 0
        for copy in range(TALLY_COPIES):
            plain, flagged = plain + counts[cell, 0, copy], flagged + counts[cell, 1, copy]
        out[0, kept], out[1, kept], out[2, kept] = (cell - 1 + low) / scale, plain + flagged, flagged
        kept += plain + flagged > 0
    return out.base[:, :kept]


def unpack(data, offsets, sizes, widths):
    """A `Packed` column as doubles."""
    return Packed(data, offsets, sizes, widths).values()


def moments(column, const double[::1] weights, double origin):
    """The weighted sums of (x - origin) and of its square. The column is doubles, or `Packed`."""
    cdef Packed packed = Packed.of(column)
    cdef Cursor at = packed.start
    cdef Py_ssize_t first = 0, n
    cdef double tile[TILE]
    cdef double sums[2]
    cdef const double *w = NULL
    if weights is not None:
        if weights.shape[0] != packed.rows:
            raise ValueError("the column and the weights differ in length")
        w = &weights[0]
    sums[0] = sums[1] = 0
    with nogil:
        while first < packed.rows:
            n = min(packed.rows - first, <Py_ssize_t>TILE)
            read(&at, n, tile)
            shifted_moments(tile, w + first if w else NULL, n, origin, sums)
            first += n
    return sums[0], sums[1]


def interleave(list columns not None, Py_ssize_t rows, const double[::1] centre not None, const double[::1] scale not None):
    """The row-major matrix of (column - centre) / scale. A column is doubles, or `Packed`."""
    cdef list packed = [Packed.of(column) for column in columns]
    cdef Py_ssize_t width = len(packed), first = 0, n, i, j
    if not width == centre.shape[0] == scale.shape[0] or any([column.rows != rows for column in packed]):
        raise ValueError("the columns, centres and scales differ in size")
    cdef double[:, ::1] out = np.empty((rows, width))
    cdef uint8_t[::1] memory = np.empty(width * sizeof(Cursor), np.uint8)
    cdef Cursor *cursors = <Cursor *>&memory[0]
    cdef double tile[TILE]
    cdef double shift, inverse
    for j in range(width):
        cursors[j] = (<Packed>packed[j]).start
    with nogil:
        while first < rows:
            n = min(rows - first, 128)
            for j in range(width):
                read(cursors + j, n, tile)
                shift, inverse = centre[j], 1 / scale[j]
                for i in range(n):
                    out[first + i, j] = (tile[i] - shift) * inverse
            first += n
    return out.base
