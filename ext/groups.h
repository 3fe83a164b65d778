/* Loops over the levels of absorbed factors, and over the groups of a mixed model. */
#ifndef METAFW_GROUPS_H
#define METAFW_GROUPS_H

#include "families.h"

/* Row i has level nested[i], or none if that is NULL, and the levels crossed[i * factors + f]. */
typedef struct {
    const int32_t *nested, *crossed;
    const double *weights;
    ptrdiff_t rows, factors;
} Factors;

/* value = the row of `columns`, or zero, less its levels' effects */
INLINED void remainder_of(const Factors *x, ptrdiff_t i, const double *columns, const double *effects, ptrdiff_t width,
                          double *__restrict value) {
    for (ptrdiff_t j = 0; j < width; j++) value[j] = columns ? columns[i * width + j] : 0;
    for (ptrdiff_t f = 0; f < x->factors; f++) {
        const double *own = effects + x->crossed[i * x->factors + f] * width;
        for (ptrdiff_t j = 0; j < width; j++) value[j] -= own[j];
    }
}

INLINED void sweep_loop(const Factors x, const double *columns, const double *effects, ptrdiff_t width,
                        ptrdiff_t groups, double *__restrict means, double *__restrict value, double *__restrict sums,
                        double *__restrict left) {
    for (ptrdiff_t i = 0; x.nested && i < x.rows; i++) {
        double *mean = means + x.nested[i] * (width + 1), w = x.weights ? x.weights[i] : 1;
        remainder_of(&x, i, columns, effects, width, value);
        for (ptrdiff_t j = 0; j < width; j++) mean[j] += w * value[j];
        mean[width] += w;
    }
    for (double *mean = means; mean < means + groups * (width + 1); mean += width + 1)
        for (ptrdiff_t j = 0; j < width; j++) mean[j] = mean[width] > 0 ? mean[j] / mean[width] : 0;
    for (ptrdiff_t i = 0; i < x.rows; i++) {
        double w = x.weights ? x.weights[i] : 1;
        remainder_of(&x, i, columns, effects, width, value);
        for (ptrdiff_t j = 0; x.nested && j < width; j++) value[j] -= means[x.nested[i] * (width + 1) + j];
        for (ptrdiff_t j = 0; left && j < width; j++) left[i * width + j] = value[j];
        for (ptrdiff_t f = 0; f < x.factors; f++) {
            double *sum = sums + x.crossed[i * x.factors + f] * width;
            for (ptrdiff_t j = 0; j < width; j++) sum[j] += w * value[j];
        }
    }
}

/* With a constant width a row stays in registers. */
#define SWEEP_CASE(count) \
    case count: { double row[count]; sweep_loop(*x, columns, effects, count, groups, means, row, sums, left); } break;

/* What is `left` of the columns without the crossed effects and the nested means, and its `sums` by crossed level.
   `means` is groups x (width + 1) zeros, and `value` has room for a row. */
VECTORISED void sweep_factors(const Factors *x, const double *columns, const double *effects, ptrdiff_t width,
                              ptrdiff_t groups, double *means, double *value, double *sums, double *left) {
    switch (width) {
        SWEEP_CASE(1) SWEEP_CASE(2) SWEEP_CASE(3) SWEEP_CASE(4) SWEEP_CASE(5) SWEEP_CASE(6) SWEEP_CASE(7) SWEEP_CASE(8)
        default: sweep_loop(*x, columns, effects, width, groups, means, value, sums, left);
    }
}

/* A group's loss, score and information in a shift of its n linear predictors, under the canonical link. */
VECTORISED void shifted_sums(int family, const double *eta, const double *y, const double *w, ptrdiff_t n, double shift,
                             double *sums) {
    double moved[BLOCK];
    Terms terms;
    sums[0] = sums[1] = sums[2] = 0;
    for (ptrdiff_t first = 0; first < n; first += BLOCK) {
        ptrdiff_t size = n - first < BLOCK ? n - first : BLOCK;
        const double *own = w ? w + first : NULL;
        for (ptrdiff_t i = 0; i < size; i++) moved[i] = eta[first + i] + shift;
        sums[0] += (family == BINOMIAL ? logistic_block(moved, y + first, own, size, &terms)
                                       : poisson_block(moved, y + first, own, size, &terms));
        sums[1] += weighted_sum(terms.score, own, size);
        sums[2] += weighted_sum(terms.information, own, size);
    }
}

#endif
