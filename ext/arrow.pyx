"""Reading a polars column through Arrow's C stream interface, which is several times faster than its `to_numpy`."""

cimport cython
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int64_t, uint8_t, uint32_t

import numpy as np


cdef extern from "arrow.h" nogil:
    cdef struct ArrowSchema:
        const char *format
        void *dictionary
        void (*release)(ArrowSchema *) noexcept
    cdef struct ArrowArray:
        int64_t length
        void (*release)(ArrowArray *) noexcept
    cdef struct ArrowArrayStream:
        int (*get_schema)(ArrowArrayStream *, ArrowSchema *) noexcept
        int (*get_next)(ArrowArrayStream *, ArrowArray *) noexcept
    void as_doubles(const ArrowArray *, char, double *)
    ctypedef struct Markers:
        pass
    void set_markers(Markers *, const uint8_t *, Py_ssize_t)
    int all_tidy(const ArrowArray *, const Markers *)
    int copy_if_stored(const ArrowArray *, int, void *)
    ctypedef struct Text:
        pass
    Py_ssize_t number_texts(const ArrowArray *, Py_ssize_t, int, uint32_t *, Text *, int64_t *, int64_t *)


@cython.final
@cython.auto_pickle(False)
cdef class Chunks:
    """A column's arrays in turn. `first` is the row at which `array` starts."""

    cdef object capsule
    cdef ArrowArrayStream *stream
    cdef ArrowArray array
    cdef bytes format
    cdef Py_ssize_t first, rows

    def __cinit__(self, column):
        cdef ArrowSchema schema
        # A derived column's name has a NUL, which the interface cannot carry.
        self.capsule, self.rows = column.alias("").__arrow_c_stream__(), len(column)
        self.stream = <ArrowArrayStream *>PyCapsule_GetPointer(self.capsule, "arrow_array_stream")
        if self.stream.get_schema(self.stream, &schema):
            raise ValueError("the column has no type")
        self.format = b"dictionary" if schema.dictionary else <bytes>schema.format
        schema.release(&schema)

    def __dealloc__(self):
        if self.array.release:
            self.array.release(&self.array)

    cdef bint advance(self) except -1:
        if self.array.release:
            self.first += self.array.length
            self.array.release(&self.array)
        if self.stream.get_next(self.stream, &self.array):
            raise ValueError("the column cannot be read")
        if (self.first + self.array.length > self.rows) if self.array.release else self.first != self.rows:
            raise ValueError("the column's chunks do not add up to its length")
        return self.array.release != NULL

    cdef ArrowArray take(self) noexcept:
        """The array, which the caller must release."""
        cdef ArrowArray array = self.array
        self.first, self.array.release = self.first + array.length, NULL
        return array


def doubles(column):
    """A column of doubles or signed integers as doubles, with NaN for null."""
    cdef Chunks chunks = Chunks(column)
    if chunks.format not in (b"c", b"s", b"i", b"l", b"g"):
        raise ValueError(f"the column's Arrow format is {chunks.format.decode()}, not doubles or signed integers")
    cdef char format = chunks.format[0]
    cdef double[::1] out = np.empty(chunks.rows)
    while chunks.advance():
        with nogil:
            as_doubles(&chunks.array, format, &out[chunks.first])
    return out.base


def as_stored(column):
    """A column of short integers that is laid out as `narrowed` would give it, as an array. Otherwise None."""
    cdef Chunks chunks = Chunks(column)
    cdef int width = {b"c": 1, b"s": 2}.get(chunks.format, 0)
    cdef uint8_t[::1] out = np.empty(chunks.rows * width, np.uint8)
    cdef bint stored = width > 0
    while stored and chunks.advance():
        with nogil:
            stored = copy_if_stored(&chunks.array, width, &out[chunks.first * width])
    return out.base.view(f"i{width}") if stored else None


def are_tidy(column, markers):
    """Whether each string view starts and ends with a visible ASCII character, and is none of the markers."""
    cdef Chunks chunks = Chunks(column)
    cdef bytes run = b"".join([marker + b"\0" for marker in markers])
    cdef bint tidy = chunks.format == b"vu" and run.count(0) == len(markers)
    cdef Markers known
    set_markers(&known, run, len(run))
    while tidy and chunks.advance():
        with nogil:
            tidy = all_tidy(&chunks.array, &known)
    return tidy


def factorize_texts(column):
    """(codes, the row where each code first appears) for string views. Null gets the code -1."""
    cdef Chunks chunks = Chunks(column)
    cdef Py_ssize_t most = column.n_chunks(), taken = 0, k
    if chunks.format != b"vu" or chunks.rows >= 2 ** 31:
        raise ValueError("the column must be string views, with fewer than 2^31 rows")
    cdef uint8_t[::1] memory = np.empty(most * sizeof(ArrowArray), np.uint8)
    cdef ArrowArray *arrays = <ArrowArray *>&memory[0]
    try:
        while chunks.advance():
            if taken == most:
                raise ValueError("the column has more chunks than it says")
            arrays[taken] = chunks.take()
            taken += 1
        return numbered(arrays, taken, chunks.rows)
    finally:
        for k in range(taken):
            arrays[k].release(arrays + k)


cdef numbered(const ArrowArray *arrays, Py_ssize_t chunks, Py_ssize_t rows):
    cdef int64_t[::1] codes = np.empty(rows, np.int64), firsts
    cdef uint32_t[::1] cells
    cdef uint8_t[::1] known
    cdef Py_ssize_t count = -1
    # Most columns have few texts, and a small table stays in the cache.
    cdef int bits = 14
    while count < 0:
        cells, firsts = np.zeros(<Py_ssize_t>1 << bits, np.uint32), np.empty(<Py_ssize_t>1 << (bits - 2), np.int64)
        known = np.empty(firsts.shape[0] * sizeof(Text), np.uint8)
        with nogil:
            count = number_texts(arrays, chunks, bits, &cells[0], <Text *>&known[0], &codes[0], &firsts[0])
        bits = int(rows).bit_length() + 2
    return codes.base, firsts.base[:count]
