/* Products of a design matrix over one block of rows, small enough to stay in the first-level cache. */
#ifndef METAFW_DESIGN_H
#define METAFW_DESIGN_H

#include "dispatch.h"

enum { BLOCK = 96, TILE = 8 };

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

INLINED void add_row(const Rows *x, ptrdiff_t row, double weight, double *__restrict out) {
    axpy(weight, x->dense + row * x->width, out, x->width);
    for (ptrdiff_t b = 0; b < x->blocks; b++) out[x->slots[row * x->blocks + b]] += weight * factor(x, row, b);
}

/* eta = X theta */
VECTORISED void block_predict(const Rows *x, ptrdiff_t first, ptrdiff_t n, const double *theta, double *eta) {
    for (ptrdiff_t i = 0; i < n; i++) {
        ptrdiff_t row = first + i;
        double sum = dot(x->dense + row * x->width, theta, x->width);
        for (ptrdiff_t b = 0; b < x->blocks; b++) sum += theta[x->slots[row * x->blocks + b]] * factor(x, row, b);
        eta[i] = sum;
    }
}

/* out += X' u */
VECTORISED void block_score(const Rows *x, ptrdiff_t first, ptrdiff_t n, const double *u, double *out) {
    for (ptrdiff_t i = 0; i < n; i++) add_row(x, first + i, u[i], out);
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

/* out[4 x 8] += a' b, with the sums held in registers over all rows */
INLINED void tile(const double *a, const double *b, ptrdiff_t n, ptrdiff_t stride, double *out, ptrdiff_t pitch) {
    double sums[4][TILE] = {{0}};
#if defined(__GNUC__)
    typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
    quad s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0}, s4 = {0}, s5 = {0}, s6 = {0}, s7 = {0};
    for (ptrdiff_t r = 0; r < n; r++, a += stride, b += stride) {
        quad low = *(const quad *)b, high = *(const quad *)(b + 4);
        s0 += a[0] * low, s1 += a[0] * high, s2 += a[1] * low, s3 += a[1] * high;
        s4 += a[2] * low, s5 += a[2] * high, s6 += a[3] * low, s7 += a[3] * high;
    }
    quad *to = (quad *)sums;
    to[0] = s0, to[1] = s1, to[2] = s2, to[3] = s3, to[4] = s4, to[5] = s5, to[6] = s6, to[7] = s7;
#else
    for (ptrdiff_t r = 0; r < n; r++, a += stride, b += stride)
        for (int i = 0; i < 4; i++) axpy(a[i], b, sums[i], TILE);
#endif
    for (int i = 0; i < 4; i++) axpy(1.0, sums[i], out + i * pitch, TILE);
}

/* The lower triangle of the dense part of X' diag(w) X. `work` is 2 x BLOCK x padded zeros; `out` is padded square. */
VECTORISED void block_gram_dense(const Rows *x, ptrdiff_t first, ptrdiff_t n, const double *w, ptrdiff_t padded,
                                 double *work, double *out) {
    double *__restrict plain = work, *__restrict weighted = work + BLOCK * padded;
    ptrdiff_t width = x->width;
    for (ptrdiff_t i = 0; i < n; i++) {
        const double *__restrict row = x->dense + (first + i) * width;
        double weight = w[i];
        for (ptrdiff_t j = 0; j < width; j++) {
            plain[i * padded + j] = row[j];
            weighted[i * padded + j] = weight * row[j];
        }
    }
    for (ptrdiff_t i = 0; i < width; i += 4)
        for (ptrdiff_t j = 0; j <= i; j += TILE) tile(plain + i, weighted + j, n, padded, out + i * padded + j, padded);
}

/* The lower triangle of the coded rows of X' diag(w) X; `out` has terms + 1 rows and columns. */
VECTORISED void block_gram_coded(const Rows *x, ptrdiff_t first, ptrdiff_t n, const double *w, double *out) {
    ptrdiff_t pitch = x->terms + 1, blocks = x->blocks, width = x->width;
    for (ptrdiff_t i = 0; i < n; i++) {
        ptrdiff_t row = first + i;
        const uint16_t *slots = x->slots + row * blocks;
        for (ptrdiff_t a = 0; a < blocks; a++) {
            double weight = w[i] * factor(x, row, a), *line = out + slots[a] * pitch;
            axpy(weight, x->dense + row * width, line, width);
            for (ptrdiff_t b = 0; b <= a; b++) line[slots[b]] += weight * factor(x, row, b);
        }
    }
}

#endif
