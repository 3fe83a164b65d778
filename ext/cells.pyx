"""Parsing the common case of delimited text: plain numbers, missing markers and labels, in records of one length."""

cimport cython
from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_New
from libc.stdint cimport int32_t, uint8_t
from libc.stdlib cimport calloc, free

import numpy as np


cdef extern from "cells.h" nogil:
    enum: UNSURE, NO_MEMORY, TILE_ROWS, SPARE
    cdef struct ArrowSchema:
        void (*release)(ArrowSchema *) noexcept
    cdef struct ArrowArray:
        void (*release)(ArrowArray *) noexcept
    ctypedef struct Column:
        pass
    ctypedef struct Markers:
        pass
    ctypedef struct Notation:
        int mark
        Markers markers
    void set_markers(Markers *, const uint8_t *, Py_ssize_t)
    Column *new_column(Py_ssize_t, int, Py_ssize_t)
    void free_column(Column *)
    int read_columns(const uint8_t *, Py_ssize_t, uint8_t, Py_ssize_t, Py_ssize_t, Notation *, Column **, Py_ssize_t,
                     int32_t *)
    void export_column(Column *, Py_ssize_t, ArrowSchema *, ArrowArray *)


cdef void free_schema(object capsule) noexcept:
    free(PyCapsule_GetPointer(capsule, "arrow_schema"))


cdef void free_array(object capsule) noexcept:
    cdef ArrowArray *array = <ArrowArray *>PyCapsule_GetPointer(capsule, "arrow_array")
    if array.release:
        array.release(array)
    free(array)


cdef void *zeroed(size_t size) except NULL:
    cdef void *memory = calloc(1, size)
    if not memory:
        raise MemoryError
    return memory


@cython.final
@cython.auto_pickle(False)
cdef class ParsedColumn:
    """A column that is handed over once, through Arrow's PyCapsule interface."""

    cdef Column *column
    cdef Py_ssize_t rows

    def __dealloc__(self):
        free_column(self.column)

    def __arrow_c_array__(self, requested_schema=None):
        if not self.column:
            raise ValueError("the column has been handed over already")
        cdef ArrowSchema *schema = <ArrowSchema *>zeroed(sizeof(ArrowSchema))
        schema_capsule = PyCapsule_New(schema, "arrow_schema", free_schema)
        cdef ArrowArray *array = <ArrowArray *>zeroed(sizeof(ArrowArray))
        array_capsule = PyCapsule_New(array, "arrow_array", free_array)
        export_column(self.column, self.rows, schema, array)
        self.column = NULL
        return schema_capsule, array_capsule


cdef ParsedColumn empty_column(Py_ssize_t position, bint numeric, Py_ssize_t rows):
    cdef ParsedColumn parsed = ParsedColumn()
    parsed.column, parsed.rows = new_column(position, numeric, rows), rows
    if not parsed.column:
        raise MemoryError
    return parsed


def parse_cells(const uint8_t[::1] text not None, uint8_t separator, Py_ssize_t cells, Py_ssize_t rows, wanted, *,
                bytes mark not None, markers):
    """A column for each (position, whether it is numeric) that is `wanted`, or None if the text is not that plain.

    The text is `rows` records of `cells` cells, with no NUL, and quotes as RFC 4180 has them. `mark` is the decimal
    mark, or empty for none. An empty cell is null, and so is a number that is one of the `markers`.
    """
    cdef Py_ssize_t size = text.shape[0], count = len(wanted)
    if not all([0 <= position < cells for position, _ in wanted]):
        raise ValueError("a position lies outside the records")
    if size >= 2 ** 30 or separator in b'\0\n"' or not (cells > 0 and 0 < rows <= size // cells):
        return None
    cdef list parsed = [empty_column(position, numeric, rows) for position, numeric in wanted]
    cdef size_t[::1] columns = np.array([<size_t>(<ParsedColumn>own).column for own in parsed], np.uintp)
    cdef int32_t[::1] places = np.empty(min(rows, <Py_ssize_t>TILE_ROWS) * cells + SPARE, np.int32)
    cdef uint8_t[::1] memory = np.zeros(sizeof(Notation), np.uint8)
    cdef Notation *notation = <Notation *>&memory[0]
    cdef bytes run = b"".join([marker + b"\0" for marker in markers if b"\0" not in marker])
    notation.mark = mark[0] if mark else -1
    set_markers(&notation.markers, run, len(run))
    cdef int status
    with nogil:
        status = read_columns(&text[0], size, separator, cells, rows, notation, <Column **>&columns[0], count, &places[0])
    if status == NO_MEMORY:
        raise MemoryError
    return None if status == UNSURE else parsed
