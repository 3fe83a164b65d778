/* Products of a design matrix over one block of rows, small enough to stay in the first-level cache. */
#ifndef METAFW_DESIGN_H
#define METAFW_DESIGN_H

#include "dispatch.h"

enum { BLOCK = 96, TILE = 8, LINE = 64 };

/* A row is `width` dense values, then one slot per coded block. Slot `terms` takes the reference levels. */
typedef struct {
    const double *dense;
    const uint16_t *slots;
    const double *factors; /* the value in each slot; NULL where all are one */
    ptrdiff_t width, blocks, terms;
} Rows;

INLINED double factor(const Rows *x, ptrdiff_t row, ptrdiff_t block) {
    return x->factors ? x->factors[row * x->blocks + block] : 1.0;
}

/* Calls `loop` with a copy `x` of the rows, which no store can alias. With a few plain blocks their number is a
   constant there, so the loops over blocks unroll; that halves the time. */
#define UNROLLED_CASE(count, loop, ...) \
    case count: x.blocks = count, x.factors = NULL, loop(x, __VA_ARGS__); break;
#define UNROLLED(loop, rows, ...)                                                                           \
    Rows x = *rows;                                                                                         \
    switch (x.factors ? -1 : x.blocks) {                                                                    \
        UNROLLED_CASE(0, loop, __VA_ARGS__) UNROLLED_CASE(1, loop, __VA_ARGS__) UNROLLED_CASE(2, loop, __VA_ARGS__) \
        UNROLLED_CASE(3, loop, __VA_ARGS__) UNROLLED_CASE(4, loop, __VA_ARGS__) UNROLLED_CASE(5, loop, __VA_ARGS__) \
        UNROLLED_CASE(6, loop, __VA_ARGS__) default: loop(x, __VA_ARGS__);                                  \
    }

#if HAS_QUADS
#define EACH(k, count) _Pragma("GCC unroll 6") for (ptrdiff_t k = 0; k < (count); k++)
#else
#define EACH(k, count) for (ptrdiff_t k = 0; k < (count); k++)
#endif

INLINED ptrdiff_t slot(const Rows *x, ptrdiff_t row, ptrdiff_t block) { return x->slots[row * x->blocks + block]; }

INLINED void add_row(const Rows *x, ptrdiff_t row, double weight, double *out) {
    axpy(weight, x->dense + row * x->width, out, x->width);
    for (ptrdiff_t b = 0; b < x->blocks; b++) out[slot(x, row, b)] += weight * factor(x, row, b);
}

/* Four adjacent rows at once, since each store to `out` must wait for the one before. */
INLINED void add_four(const double *u, const double *a, ptrdiff_t n, double *out) {
    const double *b = a + n, *c = b + n, *d = c + n, p = u[0], q = u[1], r = u[2], s = u[3];
    ptrdiff_t i = 0;
#if HAS_QUADS
    for (; i + 4 <= n; i += 4) QUAD(out + i) += p * QUAD(a + i) + q * QUAD(b + i) + r * QUAD(c + i) + s * QUAD(d + i);
    LAST_FEW(out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i])
#else
    for (; i < n; i++) out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i];
#endif
}

INLINED void predict_loop(const Rows x, ptrdiff_t first, ptrdiff_t n, const double *theta, double *eta) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double coded = 0;
        EACH(b, x.blocks) coded += theta[slot(&x, first + i, b)] * factor(&x, first + i, b);
        eta[i] = coded + dot(x.dense + (first + i) * x.width, theta, x.width);
    }
}

/* eta = X theta */
VECTORISED void block_predict(const Rows *rows, ptrdiff_t first, ptrdiff_t n, const double *theta, double *eta) {
    UNROLLED(predict_loop, rows, first, n, theta, eta)
}

INLINED void score_loop(const Rows x, ptrdiff_t first, ptrdiff_t n, const double *u, double *out) {
    ptrdiff_t i = 0;
    for (; i + 4 <= n; i += 4) add_four(u + i, x.dense + (first + i) * x.width, x.width, out);
    for (; i < n; i++) axpy(u[i], x.dense + (first + i) * x.width, out, x.width);
    for (i = 0; i < n; i++) {
        double weight = u[i];
        EACH(b, x.blocks) out[slot(&x, first + i, b)] += weight * factor(&x, first + i, b);
    }
}

/* out += X' u */
VECTORISED void block_score(const Rows *rows, ptrdiff_t first, ptrdiff_t n, const double *u, double *out) {
    UNROLLED(score_loop, rows, first, n, u, out)
}

/* out[group[i]] += u[i] x[i], for groups that are not negative */
VECTORISED void rows_scatter(const Rows *x, ptrdiff_t n, const int64_t *group, const double *u, double *out) {
    for (ptrdiff_t i = 0; i < n; i++)
        if (group[i] >= 0) add_row(x, i, u[i], out + group[i] * (x->terms + 1));
}

/* out[g] = the sum of u[k] x[row[k]] over k from start[g] up to start[g + 1] */
VECTORISED void rows_combine(const Rows *x, ptrdiff_t groups, const int64_t *start, const int64_t *row,
                             const double *u, double *out) {
    for (ptrdiff_t g = 0; g < groups; g++)
        for (int64_t k = start[g]; k < start[g + 1]; k++) add_row(x, row ? row[k] : k, u[k], out + g * (x->terms + 1));
}

/* out[4 x 8] += a' b, with the sums held in registers over all rows. Columns of `a` beyond `last` repeat it. */
INLINED void tile(const double *a, ptrdiff_t width, ptrdiff_t last, const double *b, ptrdiff_t padded, ptrdiff_t n,
                  double *out) {
#if HAS_QUADS
    ptrdiff_t one = last < 1 ? last : 1, two = last < 2 ? last : 2, three = last < 3 ? last : 3;
    quad s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0}, s4 = {0}, s5 = {0}, s6 = {0}, s7 = {0};
    for (ptrdiff_t r = 0; r < n; r++, a += width, b += padded) {
        quad low = QUAD(b), high = QUAD(b + 4);
        s0 += a[0] * low, s1 += a[0] * high, s2 += a[one] * low, s3 += a[one] * high;
        s4 += a[two] * low, s5 += a[two] * high, s6 += a[three] * low, s7 += a[three] * high;
    }
    QUAD(out) += s0, QUAD(out + 4) += s1, out += padded;
    QUAD(out) += s2, QUAD(out + 4) += s3, out += padded;
    QUAD(out) += s4, QUAD(out + 4) += s5, out += padded;
    QUAD(out) += s6, QUAD(out + 4) += s7;
#else
    for (ptrdiff_t r = 0; r < n; r++, a += width, b += padded)
        for (int i = 0; i < 4 && i <= last; i++) axpy(a[i], b, out + i * padded, TILE);
#endif
}

/* The lower triangle of the dense part of X' diag(w) X. `work` is (BLOCK + 1) x padded zeros; `out` is padded square. */
VECTORISED void block_gram_dense(const Rows *x, ptrdiff_t first, ptrdiff_t n, const double *w, ptrdiff_t padded,
                                 double *work, double *out) {
    ptrdiff_t width = x->width;
    const double *rows = x->dense + first * width;
    double *weighted = work + (-(uintptr_t)work % LINE) / sizeof *work;
    /* The next block comes in from memory while this one is multiplied. */
    uintptr_t next = (uintptr_t)(rows + n * width), end = next + n * width * sizeof *rows;
    ptrdiff_t stride = width, counting = 0;
    for (ptrdiff_t i = 0; i < n; i++) counting += w[i] != 0;
    if (counting <= BLOCK / 2 && counting < n) {
        /* Under a narrow kernel few rows have any weight. Those are put together in the second half of `work`. */
        double *chosen = weighted + BLOCK / 2 * padded;
        for (ptrdiff_t i = 0, k = 0; i < n; i++)
            if (w[i] != 0) {
                scale(w[i], rows + i * width, weighted + k * padded, width);
                scale(1, rows + i * width, chosen + k++ * padded, width);
            }
        rows = chosen, stride = padded, n = counting;
    } else {
        for (ptrdiff_t i = 0; i < n; i++) scale(w[i], rows + i * width, weighted + i * padded, width);
    }
    for (ptrdiff_t i = 0; i < width; i += 4)
        for (ptrdiff_t j = 0; j <= i; j += TILE) {
            for (int k = 0; k < 24 && next < end; k++, next += LINE) PREFETCH(next);
            tile(rows + i, stride, width - 1 - i, weighted + j, padded, n, out + i * padded + j);
        }
}

INLINED void coded_loop(const Rows x, ptrdiff_t first, ptrdiff_t n, const double *w, double *cross, double *out) {
    int diagonal = x.factors || x.blocks == 1;
    for (ptrdiff_t row = first; row < first + n; row++) {
        const double *dense = x.dense + row * x.width, weight = w[row - first];
        EACH(a, x.blocks) {
            double *line = out + slot(&x, row, a) * (x.terms + 1), product = weight * factor(&x, row, a);
            EACH(b, a + diagonal) line[slot(&x, row, b)] += product * factor(&x, row, b);
        }
        ptrdiff_t j = 0;
#if HAS_QUADS
        for (; j + 4 <= x.width; j += 4) {
            quad values = weight * QUAD(dense + j);
            EACH(a, x.blocks)
                QUAD(cross + slot(&x, row, a) * x.width + j) += values * factor(&x, row, a);
        }
#endif
        for (; j < x.width; j++) {
            double value = weight * dense[j];
            EACH(a, x.blocks) cross[slot(&x, row, a) * x.width + j] += value * factor(&x, row, a);
        }
    }
}

/* The coded rows of X' diag(w) X: `cross` against the dense columns, and `out` against this and the earlier blocks.
   Each has terms + 1 rows. With several plain blocks the diagonal is left out, since it follows from the rest. */
VECTORISED void block_gram_coded(const Rows *rows, ptrdiff_t first, ptrdiff_t n, const double *w, double *cross,
                                 double *out) {
    UNROLLED(coded_loop, rows, first, n, w, cross, out)
}

#endif
