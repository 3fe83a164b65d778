"""Moving columns: into compact segments by partition, back out, and into a row-major design."""

from libc.stdint cimport int64_t, uint8_t

import numpy as np


cdef extern from "packing.h" nogil:
    int width_needed(const double *, Py_ssize_t)
    void narrow(const double *, Py_ssize_t, int, void *)
    void widen(const uint8_t *, Py_ssize_t, int, double *)
    void gather(const uint8_t *, const int64_t *, Py_ssize_t, int, uint8_t *)
    void shifted_moments(const double *, const double *, Py_ssize_t, double, double *)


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


def pack(list columns not None, const int64_t[::1] order not None, const int64_t[::1] sizes not None, each=map):
    """One segment of bytes per group, end to end. A segment holds its rows of the first column, then of the next.

    `each` maps a function over the columns' positions, and may use threads.
    """
    cdef Py_ssize_t rows = order.shape[0], row_bytes = sum([column.itemsize for column in columns])
    if np.sum(sizes) != rows or (sizes.shape[0] and not 0 <= np.min(sizes) <= np.max(sizes) <= rows):
        raise ValueError("the sizes do not add up to the rows")
    if rows and not 0 <= np.min(order) <= np.max(order) < min([len(column) for column in columns]):
        raise ValueError("the order points outside a column")
    out, befores = np.empty(rows * row_bytes, np.uint8), np.cumsum([0] + [column.itemsize for column in columns])
    list(each(lambda j: pack_column(columns[j], order, sizes, befores[j], row_bytes, out), range(len(columns))))
    return out


cdef pack_column(column, const int64_t[::1] order, const int64_t[::1] sizes, Py_ssize_t before, Py_ssize_t row_bytes,
                 uint8_t[::1] out):
    cdef const uint8_t[::1] values = column.view(np.uint8)
    cdef Py_ssize_t first = 0, group
    cdef int width = checked_width(column.itemsize)
    with nogil:
        for group in range(sizes.shape[0]):
            gather(&values[0], &order[first], sizes[group], width, &out[first * row_bytes + before * sizes[group]])
            first += sizes[group]


cdef int checked_width(Py_ssize_t width) except -1:
    if width not in (1, 2, 4, 8):
        raise ValueError(f"no stored type is {width} bytes wide")
    return <int>width


def unpack(const uint8_t[::1] data not None, const int64_t[::1] offsets not None, const int64_t[::1] sizes not None,
           const int64_t[::1] widths not None):
    """One column as doubles, from pieces of sizes[s] values, each widths[s] bytes wide, at offsets[s] of `data`."""
    cdef Py_ssize_t pieces = offsets.shape[0], s, first = 0, rows = 0
    if not pieces == sizes.shape[0] == widths.shape[0]:
        raise ValueError("offsets, sizes and widths differ in length")
    for s in range(pieces):
        if not (0 <= offsets[s] <= data.shape[0] and 0 <= sizes[s] <= (data.shape[0] - offsets[s]) // checked_width(widths[s])):
            raise ValueError("a piece lies outside the data")
        rows += sizes[s]
    cdef double[::1] out = np.empty(rows)
    with nogil:
        for s in range(pieces):
            widen(&data[offsets[s]], sizes[s], <int>widths[s], &out[first])
            first += sizes[s]
    return out.base


def moments(const double[::1] column not None, const double[::1] weights, double origin):
    """The weighted sums of (x - origin) and of its square."""
    cdef double sums[2]
    cdef const double *w = NULL
    if weights is not None:
        if weights.shape[0] != column.shape[0]:
            raise ValueError("the column and the weights differ in length")
        w = &weights[0]
    sums[0] = sums[1] = 0
    with nogil:
        shifted_moments(&column[0], w, column.shape[0], origin, sums)
    return sums[0], sums[1]


def interleave(list columns not None, Py_ssize_t rows, const double[::1] centre not None, const double[::1] scale not None):
    """The row-major matrix of (column - centre) / scale."""
    cdef Py_ssize_t width = len(columns), first = 0, i, j
    if not width == centre.shape[0] == scale.shape[0] or any([len(column) != rows for column in columns]):
        raise ValueError("the columns, centres and scales differ in size")
    cdef double[:, ::1] out = np.empty((rows, width))
    cdef size_t[::1] addresses = np.empty(width, np.uintp)
    cdef const double[::1] values
    cdef const double *source
    cdef double shift, inverse
    for j in range(width):
        values = columns[j]
        addresses[j] = <size_t>&values[0]
    with nogil:
        while first < rows:
            for j in range(width):
                source, shift, inverse = <const double *>addresses[j], centre[j], 1 / scale[j]
                for i in range(first, min(first + 128, rows)):
                    out[i, j] = (source[i] - shift) * inverse
            first += 128
    return out.base
