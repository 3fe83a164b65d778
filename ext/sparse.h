/* A piece of a column that is mostly gaps: a bit for each row, in whole words, and then only the values that are present.
   Its width is recorded as negative. */
#ifndef METAFW_SPARSE_H
#define METAFW_SPARSE_H

#include "bits.h"
#include "packing.h"

INLINED ptrdiff_t bitmap_bytes(ptrdiff_t rows) { return (rows + 63) / 64 * 8; }

/* Doubles go by their bits, since keys are stored among them. */
INLINED int is_gap(const uint8_t *in, ptrdiff_t i, int width) {
    if (width == 1) return ((const int8_t *)in)[i] == INT8_MIN;
    if (width == 2) return ((const int16_t *)in)[i] == INT16_MIN;
    return width == 4 ? ((const int32_t *)in)[i] == INT32_MIN : word_at(in + 8 * i) == 0x7FF8000000000000u;
}

INLINED ptrdiff_t thin_of_width(const uint8_t *__restrict in, ptrdiff_t n, int width, uint8_t *__restrict out) {
    uint8_t *next = out + bitmap_bytes(n);
    for (ptrdiff_t first = 0; first < n; first += 64, in += 64 * width) {
        uint8_t gaps[64];
        for (int i = 0; i < 64; i++) gaps[i] = is_gap(in, i, width);
        uint64_t bits = matches(gaps, 0) & UINT64_MAX >> (n - first < 64 ? 64 - (n - first) : 0);
        memcpy(out + first / 8, &bits, sizeof bits);
        for (; bits; bits &= bits - 1, next += width) memcpy(next, in + lowest_bit(bits) * width, width);
    }
    return next - out;
}

/* Writes n values as a sparse piece, and returns its bytes. It reads up to 63 values beyond them. */
VECTORISED ptrdiff_t thin(const uint8_t *in, ptrdiff_t n, int width, uint8_t *out) {
    if (width == 1) return thin_of_width(in, n, 1, out);
    if (width == 2) return thin_of_width(in, n, 2, out);
    return width == 4 ? thin_of_width(in, n, 4, out) : thin_of_width(in, n, 8, out);
}

/* The bytes of a piece of any kind, or -1 if it is none or would take more than `room`. */
VECTORISED ptrdiff_t piece_bytes(const uint8_t *piece, int64_t rows, int64_t width, ptrdiff_t room) {
    int64_t size = width < 0 ? 0 - (uint64_t)width : (uint64_t)width, present = width < 0 ? 0 : rows;
    if ((size != 1 && size != 2 && size != 4 && size != 8) || rows < 0 || rows / 8 > room) return -1;
    ptrdiff_t bitmap = width < 0 ? bitmap_bytes(rows) : 0;
    if (bitmap > room || (bitmap && rows % 64 && word_at(piece + bitmap - 8) >> rows % 64)) return -1;
    for (ptrdiff_t at = 0; at < bitmap; at += 8) present += bits_set(word_at(piece + at));
    return bitmap + present * size <= room ? bitmap + present * size : -1;
}

/* The n rows from `first` on as doubles, where `used` values come before them. Returns how many are present. */
static inline ptrdiff_t widen_sparse(const uint8_t *piece, ptrdiff_t rows, int width, ptrdiff_t first, ptrdiff_t used,
                                     ptrdiff_t n, double *out) {
    const uint8_t *values = piece + bitmap_bytes(rows) + used * width;
    ptrdiff_t present = 0;
    for (ptrdiff_t i = 0; i < n; i++) out[i] = NAN;
    for (ptrdiff_t row = first, end = first + n, step; row < end; row += step) {
        double some[64];
        step = end - row < 64 - row % 64 ? end - row : 64 - row % 64;
        uint64_t bits = word_at(piece + row / 64 * 8) >> row % 64 & UINT64_MAX >> (64 - step);
        widen(values + present * width, bits_set(bits), width, some);
        for (int k = 0; bits; bits &= bits - 1, present++) out[row - first + lowest_bit(bits)] = some[k++];
    }
    return present;
}

/* Lists a piece of integers: the rows that are present, counted from `first`, and their values. Returns how many.
   `rows` has room for 8 more. */
VECTORISED ptrdiff_t list_piece(const uint8_t *in, ptrdiff_t n, int width, int32_t first, int32_t *rows, int32_t *values) {
    ptrdiff_t count = 0;
    if (width > 0) {
        lengthen(in, n, width, 4, values);
        for (int32_t i = 0; i < n; i++) rows[count] = first + i, values[count] = values[i], count += values[i] != INT32_MIN;
        return count;
    }
    for (int32_t row = 0; row < n; row += 64) {
        uint64_t bits = word_at(in + row / 8);
        int32_t *next = rows + count;
        /* Writing a few too many costs less than a branch for each. The top bit stands in where none is left. */
        for (count += bits_set(bits); bits; next += 8)
            for (int k = 0; k < 8; k++) next[k] = (uint32_t)first + row + lowest_bit(bits | (uint64_t)1 << 63), bits &= bits - 1;
    }
    lengthen(in + bitmap_bytes(n), count, -width, 4, values);
    return count;
}

#endif
