# A column as the rows that have a value, each with a small code.

cdef extern from "coded.h" nogil:
    ctypedef struct Listed:
        const int32_t *rows
        const int32_t *codes
        Py_ssize_t count, size
        int flag
    Py_ssize_t list_integers(const void *, Py_ssize_t, int, int32_t, int32_t *, int32_t *)
    int rise_within(const int32_t *, Py_ssize_t, Py_ssize_t)
    Py_ssize_t list_doubles(const double *, Py_ssize_t, int32_t *, double *)
    Py_ssize_t code_by_offset(int32_t *, Py_ssize_t, Py_ssize_t, int32_t *)
    void unscale(const int32_t *, Py_ssize_t, double, double *)
    Py_ssize_t code_by_run(double *, Py_ssize_t, int32_t *)
    Py_ssize_t code_by_rank(const Listed *, const double *, uint64_t *, double *, int32_t *)
    void spread_codes(const Listed *, const int64_t *, int64_t, Py_ssize_t, int64_t *)
    Listed listed_between(Listed, Py_ssize_t, Py_ssize_t)

cdef extern from "packing.h" nogil:
    int width_needed(const double *, Py_ssize_t)
    void narrow(const double *, Py_ssize_t, int, void *)


@cython.final
@cython.auto_pickle(False)
cdef class Memory:
    """Arrays that last as long as it does. A NumPy array costs as much as a short column's whole loop."""

    cdef void *latest

    def __dealloc__(self):
        cdef void *earlier
        while self.latest:
            earlier = (<void **>self.latest)[0]
            free(self.latest)
            self.latest = earlier

    cdef void *take(self, Py_ssize_t count, size_t width, bint zeros=False) except NULL:
        """Aligned for vectors, and with room for a few more items."""
        cdef size_t size = (count + 8) * width + 64
        cdef void *block = calloc(size, 1) if zeros else malloc(size)
        if not block:
            raise MemoryError
        (<void **>block)[0], self.latest = self.latest, block
        return <void *>((<uintptr_t>block + 64) & ~<uintptr_t>31)

    cdef double *doubles(self, Py_ssize_t count, bint zeros=False) except NULL:
        return <double *>self.take(count, sizeof(double), zeros)

    cdef int32_t *integers(self, Py_ssize_t count) except NULL:
        return <int32_t *>self.take(count, sizeof(int32_t))


@cython.final
@cython.auto_pickle(False)
cdef class Coded:
    """A column of so many `rows`, of which some are `present`. Each of those has a code, which is a place in `values`.

    A value may have no rows. Until the column is `ranked`, the values may also repeat and be in any order.
    """

    cdef Listed listed
    cdef Memory memory
    cdef bint rising
    cdef readonly Py_ssize_t rows
    cdef readonly object values

    def __init__(self):
        raise TypeError("a column is made by Coded.of, or a method like it")

    @staticmethod
    def of(const double[::1] column not None):
        """NaN is a gap."""
        cdef Coded self = unfilled(column.shape[0], column.shape[0])
        cdef double[::1] values = np.empty(self.rows)
        cdef bint whole
        with nogil:
            self.listed.count = list_doubles(&column[0], self.rows, <int32_t *>self.listed.rows, &values[0])
            whole = width_needed(&values[0], self.listed.count) < 8
            if whole:
                narrow(&values[0], self.listed.count, 4, <void *>self.listed.codes)
        return self.by_offset(1) if whole else self.by_run(values)

    @staticmethod
    def of_integers(column, double divisor=1, gap=None):
        """Signed integers of up to 4 bytes, over a positive `divisor`. The `gap` is by default the least of their type."""
        cdef int width = column.itemsize
        if column.dtype.kind != "i" or width > 4 or column.ndim != 1:
            raise ValueError("the column must be signed integers of up to 4 bytes")
        cdef const uint8_t[::1] stored = column.view(np.uint8)
        cdef int32_t missing = -(<int64_t>1 << (8 * width - 1)) if gap is None else column.dtype.type(gap)
        cdef Coded self = unfilled(len(column), len(column))
        with nogil:
            self.listed.count = list_integers(&stored[0], self.rows, width, missing, <int32_t *>self.listed.rows,
                                              <int32_t *>self.listed.codes)
        return self.by_offset(divisor)

    @staticmethod
    def of_listed(Py_ssize_t size, const int32_t[::1] rows not None, const int32_t[::1] integers not None, double divisor):
        """A column of that `size` with these integers, over a positive `divisor`, in these rising rows."""
        cdef Py_ssize_t count = rows.shape[0]
        if integers.shape[0] != count or not rise_within(&rows[0], count, size):
            raise ValueError("each value must have a row, and those must rise within the size")
        cdef Coded self = unfilled(size, count)
        memcpy(<void *>self.listed.rows, &rows[0], count * sizeof(int32_t))
        memcpy(<void *>self.listed.codes, &integers[0], count * sizeof(int32_t))
        self.listed.count = count
        return self.by_offset(divisor)

    cdef Coded by_offset(self, double divisor):
        """The codes are still the integers themselves."""
        cdef int32_t low
        cdef Py_ssize_t count = self.listed.count, span, i
        with nogil:
            span = code_by_offset(<int32_t *>self.listed.codes, count, max(count, 64), &low)
        cdef double[::1] values = np.empty(span or count)
        if not span:
            unscale(self.listed.codes, count, divisor, &values[0])
            return self.by_run(values)
        for i in range(span):
            values[i] = (low + i) / divisor
        return self.with_values(values.base, True)

    cdef Coded by_run(self, double[::1] values):
        cdef Py_ssize_t size
        with nogil:
            size = code_by_run(&values[0], self.listed.count, <int32_t *>self.listed.codes)
        return self.with_values(values.base[:size], size < 2)

    cdef Coded with_values(self, values, bint rising):
        self.values, self.listed.size, self.rising = values, len(values), rising
        return self

    cdef Coded sharing(self):
        cdef Coded other = Coded.__new__(Coded)
        other.listed, other.memory, other.rows = self.listed, self.memory, self.rows
        return other

    @property
    def present(self):
        return self.rows if self.listed.flag else self.listed.count

    def ranked(self):
        """The same column, with distinct and rising values."""
        if self.rising:
            return self
        cdef Coded other = self.sharing()
        cdef Memory passing = Memory()
        cdef const double[::1] values = self.values
        cdef double[::1] distinct = np.empty(self.listed.size)
        cdef uint64_t *work = <uint64_t *>passing.take(2 * self.listed.size, sizeof(uint64_t))
        cdef int32_t *codes = self.memory.integers(self.listed.count)
        cdef Py_ssize_t size
        with nogil:
            size = code_by_rank(&self.listed, &values[0], work, &distinct[0], codes)
        other.listed.codes = codes
        return other.with_values(distinct.base[:size], True)

    def gaps(self):
        """The column that is 1 where this one has a gap, and otherwise 0."""
        cdef Coded other = self.written_out().sharing()
        other.listed.flag = True
        return other.with_values(np.array([0.0, 1.0]), True)

    cdef Coded written_out(self):
        """The same column, with a code for each row even if it is a flag."""
        if not self.listed.flag:
            return self
        cdef Coded other = unfilled(self.rows, self.rows)
        cdef int32_t *rows = <int32_t *>other.listed.rows
        cdef int32_t *codes = <int32_t *>other.listed.codes
        cdef Py_ssize_t i
        for i in range(self.rows):
            rows[i], codes[i] = <int32_t>i, 1
        for i in range(self.listed.count):
            codes[self.listed.rows[i]] = 0
        other.listed.count = self.rows
        return other.with_values(self.values, True)

    def spread(self, const int64_t[::1] table not None, int64_t gap):
        """table[code] for each row, or `gap`."""
        if table.shape[0] != self.listed.size:
            raise ValueError("the table must have an entry for each value")
        cdef int64_t[::1] out = np.empty(self.rows, np.int64)
        with nogil:
            spread_codes(&self.listed, &table[0], table[1] if self.listed.flag else gap, self.rows, &out[0])
        return out.base


cdef Coded unfilled(Py_ssize_t rows, Py_ssize_t present):
    if not 0 <= rows < 2 ** 31:
        raise ValueError("a partition must have fewer than 2^31 rows")
    cdef Coded column = Coded.__new__(Coded)
    column.memory, column.rows = Memory(), rows
    column.listed.rows, column.listed.codes = column.memory.integers(present), column.memory.integers(present)
    return column
