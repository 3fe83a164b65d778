"""Find the records of delimited text and count their cells, which a parser that skips columns does not do."""

from cpython.bytearray cimport PyByteArray_FromStringAndSize
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy

import numpy as np


cdef extern from "delimiters.h" nogil:
    Py_ssize_t strict_record(const uint8_t *, Py_ssize_t, Py_ssize_t, uint8_t, Py_ssize_t *, Py_ssize_t *)
    int has_plain_bytes(const uint8_t *, Py_ssize_t)

cdef enum:
    QUOTE = 34
    NEWLINE = 10
    RETURN = 13
    SPACE = 32

# What a record's quotes are like: as RFC 4180 has them; loose but readable; or never closed properly.
cpdef enum Quoting:
    STRICT = 0
    LOOSE = 1
    UNCLOSED = 2


cdef struct Record:
    Py_ssize_t end, cells, breaks
    int quoting


cdef Record record_at(const uint8_t *text, Py_ssize_t at, Py_ssize_t size, uint8_t separator) noexcept nogil:
    """The record that starts at `at`. Its end is the position of its line break, or -1 if the text stops first."""
    cdef Record record = Record(-1, 1, 0, STRICT)
    record.end = strict_record(text, at, size, separator, &record.cells, &record.breaks)
    if record.end >= 0:
        return record
    cdef Py_ssize_t cell = at, breaks
    cdef bint opening = True, swallowed
    while at < size:
        if text[at] == NEWLINE:
            record.end = at
            break
        if text[at] == separator:
            record.cells += 1
            cell, opening = at + 1, True
        elif text[at] == QUOTE:
            if at != cell:
                record.quoting = max(record.quoting, <int>LOOSE)
            if opening:
                breaks, at = record.breaks, at + 1
                while at < size and (text[at] != QUOTE or (at + 1 < size and text[at + 1] == QUOTE)):
                    record.breaks += text[at] == NEWLINE
                    at += 2 if text[at] == QUOTE else 1
                if at + 1 < size and text[at + 1] != separator and text[at + 1] != NEWLINE and text[at + 1] != RETURN:
                    # Over several lines, this is a stray quote that has swallowed the rows between.
                    swallowed = record.breaks > breaks and text[at + 1] != SPACE
                    record.quoting = max(record.quoting, <int>UNCLOSED if swallowed else <int>LOOSE)
            opening = False
        elif text[at] != SPACE:
            opening = False
        at += 1
    return record


cdef inline Py_ssize_t filled_cells(const uint8_t *text, Py_ssize_t start, Py_ssize_t end, Py_ssize_t cells,
                                    uint8_t separator) noexcept nogil:
    while end > start:
        if text[end - 1] == separator:
            cells -= 1
        elif text[end - 1] != SPACE and text[end - 1] != RETURN:
            return cells
        end -= 1
    return 0


def joined(const uint8_t[::1] head not None, const uint8_t[::1] tail not None):
    """head + tail as bytes. Python holds the GIL while it copies a bytearray, which stalls the other readers."""
    out = PyBytes_FromStringAndSize(NULL, head.shape[0] + tail.shape[0])
    cdef char *start = PyBytes_AS_STRING(out)
    with nogil:
        memcpy(start, &head[0], head.shape[0])
        memcpy(start + head.shape[0], &tail[0], tail.shape[0])
    return out


def unset_bytes(Py_ssize_t size):
    """A bytearray to read into. Python would first clear it, holding the GIL."""
    return PyByteArray_FromStringAndSize(NULL, size)


def scan_records(const uint8_t[::1] text not None, uint8_t separator):
    """(bytes used, lines used, table) for the complete records of `text`.

    The table has a row per record: its first line from 0, its cells, its cells up to the last that is not empty,
    and its `Quoting`.
    """
    cdef Py_ssize_t size = text.shape[0], at = 0, count = 0, line = 0
    if size >= 2 ** 31:
        raise ValueError("the text is too long for one scan")
    cdef const uint8_t *start = &text[0]
    cdef Record record = Record(0, 0, 0, STRICT)
    cdef int32_t[:, ::1] table = np.empty((0, 4), np.int32)
    while count == table.shape[0] and record.end >= 0:
        table = np.concatenate([table.base, np.empty((count + size // 128 + 1, 4), np.int32)])
        with nogil:
            while count < table.shape[0]:
                record = record_at(start, at, size, separator)
                if record.end < 0:
                    break
                table[count, 0], table[count, 1], table[count, 3] = <int32_t>line, <int32_t>record.cells, record.quoting
                table[count, 2] = <int32_t>filled_cells(start, at, record.end, record.cells, separator)
                count, line, at = count + 1, line + 1 + record.breaks, record.end + 1
    return at, line, table.base[:count]


def is_plain(const uint8_t[::1] text not None):
    """Whether no byte is NUL, a backslash or beyond ASCII."""
    cdef bint plain
    with nogil:
        plain = has_plain_bytes(&text[0], text.shape[0])
    return plain
