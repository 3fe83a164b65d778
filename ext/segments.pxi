# Writing columns into segments, one for each group of rows, and finding them there.


def pack(list columns not None, order, sizes, each=map):
    """One segment of bytes per group, end to end. A segment holds its rows of the first column, then of the next.

    `each` maps a function over the columns' positions, and may use threads.
    """
    return pack_segments(columns, order, sizes, [False] * len(columns), each)[0]


def pack_segments(list columns not None, const int64_t[::1] order not None, const int64_t[::1] sizes not None, sparse,
                  each=map):
    """(the bytes of `pack`, each segment's length), where the columns that are `sparse` leave out their gaps."""
    cdef Py_ssize_t rows = order.shape[0]
    if np.sum(sizes) != rows or (sizes.shape[0] and not 0 <= np.min(sizes) <= np.max(sizes) <= rows):
        raise ValueError("the sizes do not add up to the rows")
    if rows and not 0 <= np.min(order) <= np.max(order) < min([len(column) for column in columns]):
        raise ValueError("the order points outside a column")
    starts, positions = stretches_of(order), range(len(columns))
    lengths = np.multiply.outer(np.array([checked_width(column.itemsize) for column in columns], np.int64), sizes)
    chosen = [j for j in positions if sparse[j]]

    def thin_out(j):
        return thinned_out(in_order(columns[j], order, starts), columns[j].itemsize, sizes, lengths[j])

    thinned = dict(zip(chosen, each(thin_out, chosen)))
    totals = lengths.sum(axis=0)
    out, places = np.empty(totals.sum(), np.uint8), np.cumsum(lengths, axis=0) - lengths + (np.cumsum(totals) - totals)

    def write(j):
        if j in thinned or starts is not None:
            distribute(thinned[j] if j in thinned else in_order(columns[j], order, starts), lengths[j], places[j], out)
        else:
            gather_into(columns[j].view(np.uint8), columns[j].itemsize, order, sizes, places[j], out)

    list(each(write, positions))
    return out, totals


cdef stretches_of(const int64_t[::1] order):
    """Where each stretch of consecutive rows starts, and the last one ends; None if they are short.

    They are long where rows are dealt by a key that they are sorted by, or in blocks.
    """
    cdef Py_ssize_t rows = order.shape[0], sampled = min(rows, 4096), i, count = 1, latest = 0
    if np.count_nonzero(np.diff(order[:sampled]) != 1) * 8 >= sampled:
        return None
    cdef int64_t[::1] starts = np.empty(rows + 1, np.int64)
    starts[0] = 0
    with nogil:
        for i in range(1, rows):
            if order[i] != order[i - 1] + 1 or i - latest == STRIDE:
                starts[count] = latest = i
                count += 1
    starts[count] = rows
    return starts[:count + 1]


cdef in_order(column, const int64_t[::1] order, const int64_t[::1] starts):
    """The bytes of column[order], and of 64 values more."""
    cdef const uint8_t[::1] values = column.view(np.uint8)
    cdef int width = column.itemsize
    cdef bint stretches = starts is not None
    cdef uint8_t[::1] out = np.empty((order.shape[0] + 64) * width, np.uint8)
    with nogil:
        if stretches:
            gather_stretches(&values[0], values.shape[0] // width, &order[0], &starts[0], starts.shape[0] - 1, width, &out[0])
        else:
            gather(&values[0], &order[0], order.shape[0], width, &out[0])
    return out.base


cdef thinned_out(const uint8_t[::1] values, int width, const int64_t[::1] sizes, int64_t[::1] lengths):
    """Sparse pieces of these sizes, end to end. It fills in their `lengths`."""
    cdef uint8_t[::1] out = np.empty(values.shape[0] + values.shape[0] // 8 + 8 * sizes.shape[0], np.uint8)
    cdef Py_ssize_t group, row = 0, written = 0
    with nogil:
        for group in range(sizes.shape[0]):
            lengths[group] = thin(&values[row * width], sizes[group], width, &out[written])
            row, written = row + sizes[group], written + lengths[group]
    return out.base[:written].copy()


cdef distribute(const uint8_t[::1] pieces, const int64_t[::1] lengths, const int64_t[::1] places, uint8_t[::1] out):
    cdef Py_ssize_t group, done = 0
    with nogil:
        for group in range(lengths.shape[0]):
            memcpy(&out[places[group]], &pieces[done], lengths[group])
            done += lengths[group]


cdef gather_into(const uint8_t[::1] values, int width, const int64_t[::1] order, const int64_t[::1] sizes,
                 const int64_t[::1] places, uint8_t[::1] out):
    cdef Py_ssize_t group, first = 0
    with nogil:
        for group in range(sizes.shape[0]):
            gather(&values[0], &order[first], sizes[group], width, &out[places[group]])
            first += sizes[group]


def piece_offsets(const uint8_t[::1] data not None, const int64_t[::1] starts not None, const int64_t[::1] sizes not None,
                  const int64_t[:, ::1] widths not None):
    """Where each column's piece is in each of the segments that have these `starts`. Both are columns by segments."""
    if not starts.shape[0] == sizes.shape[0] == widths.shape[1]:
        raise ValueError("starts, sizes and widths differ in length")
    cdef int64_t[:, ::1] out = np.empty((widths.shape[0], widths.shape[1]), np.int64)
    cdef Py_ssize_t s, j, at, length = 0
    with nogil:
        for s in range(starts.shape[0]):
            at = starts[s]
            for j in range(widths.shape[0]):
                length = piece_length(data, at, sizes[s], widths[j, s]) if length >= 0 else -1
                out[j, s], at = at, at + length
    if length < 0:
        raise ValueError("a piece lies outside the data")
    return out.base


cdef inline Py_ssize_t piece_length(const uint8_t[::1] data, int64_t at, int64_t rows, int64_t width) noexcept nogil:
    return piece_bytes(&data[0] + at, rows, width, data.shape[0] - at) if 0 <= at <= data.shape[0] else -1
