/* Columns of doubles, stored in the narrowest type that holds them exactly. */
#ifndef METAFW_PACKING_H
#define METAFW_PACKING_H

#include "dispatch.h"

/* The least value of each integer type stands for NaN. */
#define NARROWED(type, least) \
    for (ptrdiff_t i = 0; i < n; i++) ((type *)out)[i] = (type)(int32_t)(x[i] == x[i] ? x[i] : (double)(least))
#define WIDENED(type, least)                          \
    for (ptrdiff_t i = 0; i < n; i++) {               \
        type stored;                                  \
        memcpy(&stored, in + i * sizeof stored, sizeof stored); \
        double value = stored;                        \
        out[i] = value == (double)(least) ? NAN : value; \
    }
#define GATHERED(type) \
    for (ptrdiff_t i = 0; i < n; i++) memcpy(out + i * sizeof(type), in + order[i] * sizeof(type), sizeof(type))

/* Bytes needed for each value: 1, 2 or 4 for whole numbers, else 8. */
VECTORISED int width_needed(const double *x, ptrdiff_t n) {
    const double shift = 6755399441055744.0; /* adding 1.5 * 2^52 rounds to a whole number, left in the low bits */
    uint64_t sizes = 0, fractions = 0;
    for (ptrdiff_t first = 0; first < n && !fractions; first += 1024) {
        ptrdiff_t last = n < first + 1024 ? n : first + 1024;
        for (ptrdiff_t i = first; i < last; i++) {
            double size = fabs(x[i]) > 0 ? fabs(x[i]) : 0, shifted = size + shift, fraction = shifted - shift - size;
            sizes |= word_at(&shifted) ^ word_at(&shift), fractions |= word_at(&fraction);
        }
    }
    return fractions || sizes > INT32_MAX ? 8 : sizes > INT16_MAX ? 4 : sizes > INT8_MAX ? 2 : 1;
}

VECTORISED void narrow(const double *__restrict x, ptrdiff_t n, int width, void *__restrict out) {
    if (width == 1) NARROWED(int8_t, INT8_MIN);
    else if (width == 2) NARROWED(int16_t, INT16_MIN);
    else if (width == 4) NARROWED(int32_t, INT32_MIN);
    else memcpy(out, x, n * sizeof(double));
}

VECTORISED void widen(const uint8_t *__restrict in, ptrdiff_t n, int width, double *__restrict out) {
    if (width == 1) WIDENED(int8_t, INT8_MIN)
    else if (width == 2) WIDENED(int16_t, INT16_MIN)
    else if (width == 4) WIDENED(int32_t, INT32_MIN)
    else memcpy(out, in, n * sizeof(double));
}

/* Whether dividing the whole numbers `out` by `scale` gives x back, bit for bit. */
VECTORISED int scaled_exactly(const double *__restrict x, ptrdiff_t n, double scale, double *__restrict out) {
    const double shift = 6755399441055744.0;
    uint64_t differences = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        double whole = x[i] * scale + shift - shift, back = x[i] == x[i] ? whole / scale : NAN;
        out[i] = whole, differences |= word_at(&back) ^ word_at(x + i);
    }
    return !differences;
}

VECTORISED void divide(double *x, ptrdiff_t n, double scale) {
    for (ptrdiff_t i = 0; i < n; i++) x[i] = x[i] == x[i] ? x[i] / scale : NAN;
}

#define EACH_STORED(statement)                                                                    \
    if (width == 1) for (ptrdiff_t i = 0; i < n; i++) {                                           \
        int value = (int8_t)in[i], missing = value == INT8_MIN;                                   \
        statement;                                                                                \
    } else for (ptrdiff_t i = 0; i < n; i++) {                                                    \
        int16_t stored;                                                                           \
        memcpy(&stored, in + 2 * i, 2);                                                           \
        int value = stored, missing = value == INT16_MIN;                                         \
        statement;                                                                                \
    }

/* Widens `ends`, the least and the greatest value, to take in n integers of one or two bytes. */
VECTORISED void stored_range(const uint8_t *in, ptrdiff_t n, int width, int *ends) {
    int low = ends[0], high = ends[1];
    EACH_STORED(value = missing ? 0 : value; low = value < low ? value : low; high = value > high ? value : high)
    ends[0] = low, ends[1] = high;
}

/* counts[value - low + 1][flag][copy] += 1, with the missing values at 0. Neighbouring rows go to different copies, so
   that equal values do not wait for each other. It takes at most 256 rows. */
enum { TALLY_COPIES = 4 };
VECTORISED void tally_stored(const uint8_t *in, ptrdiff_t n, int width, const uint8_t *flags, int low, uint32_t *counts) {
    uint32_t cell[256];
    EACH_STORED(cell[i] = (2 * (missing ? 0 : value - low + 1) + (flags[i] != 0)) * TALLY_COPIES + (i & (TALLY_COPIES - 1)))
    for (ptrdiff_t i = 0; i < n; i++) counts[cell[i]]++;
}

/* out[i] = table[start + value] for integers of one or two bytes, if all those lie within its size; it says whether. */
VECTORISED int look_up_stored(const uint8_t *in, ptrdiff_t n, int width, const int64_t *table, int64_t start, ptrdiff_t size,
                              int64_t *__restrict out) {
    int low = INT16_MAX, high = INT16_MIN, gaps = 0;
    EACH_STORED(low = value < low ? value : low; high = value > high ? value : high; gaps |= missing)
    if (n && (gaps || start < -low || start >= size - high)) return 0;
    EACH_STORED(out[i] = table[start + value]; (void)missing)
    return 1;
}

/* Integers as those of the same or a greater `length`. */
VECTORISED void lengthen(const uint8_t *__restrict in, ptrdiff_t n, int width, int length, void *__restrict out) {
    if (width == length) memcpy(out, in, n * width);
    else if (length == 2) { EACH_STORED(((int16_t *)out)[i] = missing ? INT16_MIN : value) }
    else { EACH_STORED(((int32_t *)out)[i] = missing ? INT32_MIN : value) }
}

INLINED void gather(const uint8_t *in, const int64_t *order, ptrdiff_t n, int width, uint8_t *out) {
    if (width == 1) GATHERED(int8_t);
    else if (width == 2) GATHERED(int16_t);
    else if (width == 4) GATHERED(int32_t);
    else GATHERED(int64_t);
}

/* Rows that follow each other are copied this many at a time, whatever their number, since a length would be a branch. */
enum { STRIDE = 32 };
#define STRIDDEN(bytes) \
    for (ptrdiff_t k = 0; k < count; k++) { \
        const uint8_t *first = in + order[starts[k]] * (bytes); \
        if (UNLIKELY(order[starts[k]] + STRIDE > rows)) \
            memcpy(out + starts[k] * (bytes), first, (starts[k + 1] - starts[k]) * (bytes)); \
        else memcpy(out + starts[k] * (bytes), first, STRIDE * (bytes)); \
    }

/* `gather`, where the order has `count` stretches of at most STRIDE consecutive rows, each up to the next of the `starts`.
   `out` has room for STRIDE more. */
VECTORISED void gather_stretches(const uint8_t *in, ptrdiff_t rows, const int64_t *order, const int64_t *starts,
                                 ptrdiff_t count, int width, uint8_t *__restrict out) {
    if (width == 1) STRIDDEN(1)
    else if (width == 2) STRIDDEN(2)
    else if (width == 4) STRIDDEN(4)
    else STRIDDEN(8)
}

/* Adds the weighted sums of (x - origin) and its square, for at most 256 values. */
VECTORISED void shifted_moments(const double *x, const double *w, ptrdiff_t n, double origin, double *sums) {
    double plain[256], weighted[256], ones[256];
    for (ptrdiff_t i = 0; i < n; i++) ones[i] = 1;
    const double *weight = w ? w : ones;
    for (ptrdiff_t i = 0; i < n; i++) plain[i] = x[i] - origin, weighted[i] = plain[i] * weight[i];
    sums[0] += dot(plain, weight, n), sums[1] += dot(plain, weighted, n);
}

#endif
