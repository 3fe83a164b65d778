/* LP score functions, the orthonormal polynomials in the mid-ranks of sorted atoms, and what follows from them. */
#ifndef METAFW_POLYNOMIALS_H
#define METAFW_POLYNOMIALS_H

#include "dispatch.h"

/* `scores` has a row of `size` for each order from the constant up, and SPARE_ROWS in all beyond the `orders`.
   `slopes`, unless it is NULL, is as large and has their derivatives in the mid-rank. `n` is the counts' sum. */
enum { SPARE_ROWS = 3 };
typedef struct {
    const double *counts;
    ptrdiff_t size, orders;
    double *scores, *slopes, n;
} Polynomials;

INLINED void multiply(const double *a, const double *b, double *__restrict out, ptrdiff_t size) {
    for (ptrdiff_t i = 0; i < size; i++) out[i] = a[i] * b[i];
}

/* d atoms give d - 1 orders at most. */
INLINED ptrdiff_t orders_of(ptrdiff_t size, ptrdiff_t order) { return order < size ? order : size ? size - 1 : 0; }

VECTORISED void orthonormalise(Polynomials *of) {
    ptrdiff_t size = of->size;
    double *scores = of->scores, *slopes = of->slopes, n = 0;
    double *centred = scores + (of->orders + 1) * size, *weighted = centred + size;
    for (ptrdiff_t i = 0; i < size; i++) centred[i] = n + of->counts[i] / 2, n += of->counts[i];
    for (ptrdiff_t i = 0; i < size; i++) scores[i] = 1, centred[i] = centred[i] / n - 0.5;
    if (slopes) memset(slopes, 0, size * sizeof *slopes);
    for (ptrdiff_t j = 1; j <= of->orders; j++) {
        double *row = scores + j * size, *slope = slopes ? slopes + j * size : NULL;
        multiply(centred, row - size, row, size);
        if (slope) multiply(centred, slope - size, slope, size), axpy(1, row - size, slope, size);
        /* The three-term recurrence alone drifts when the order nears the number of atoms. */
        for (int sweep = 0; sweep < (j < 3 ? 1 : 2); sweep++) {
            multiply(of->counts, row, weighted, size);
            for (ptrdiff_t k = 0; k < j; k++) {
                double factor = -dot(weighted, scores + k * size, size) / n;
                axpy(factor, scores + k * size, row, size);
                if (slope && k) axpy(factor, slopes + k * size, slope, size);
            }
        }
        multiply(of->counts, row, weighted, size);
        double factor = sqrt(n / dot(weighted, row, size));
        scale(factor, row, row, size);
        if (slope) scale(factor, slope, slope, size);
    }
    of->n = n;
}

/* Three rows of `order`: the means of TⱼY, Tⱼ³ and Tⱼ⁴, given each atom's sum of Y. NaN past the last order. */
VECTORISED void score_moments(const Polynomials *of, const double *sums, ptrdiff_t order, double *out) {
    ptrdiff_t size = of->size;
    double *squares = of->scores + (of->orders + 1) * size, *weighted = squares + size;
    for (ptrdiff_t j = 0; j < 3 * order; j++) out[j] = NAN;
    for (ptrdiff_t j = 0; j < of->orders; j++) {
        const double *row = of->scores + (j + 1) * size;
        multiply(row, row, squares, size), multiply(of->counts, squares, weighted, size);
        out[j] = dot(sums, row, size) / of->n;
        out[order + j] = dot(weighted, row, size) / of->n, out[2 * order + j] = dot(weighted, squares, size) / of->n;
    }
}

/* As `lp_influences`, with zeros up to `order`. Atom i goes to the row places[i] of `out`, or to row i. */
VECTORISED void predictor_influences(const Polynomials *of, const double *sums, ptrdiff_t order, const int32_t *places,
                                     double *out) {
    ptrdiff_t size = of->size;
    double *fitted = of->slopes + (of->orders + 1) * size, *fitted_slope = fitted + size, inverse = 1 / of->n;
    memset(fitted, 0, 2 * size * sizeof *fitted);
    for (ptrdiff_t j = 0; j < of->orders; j++) {
        const double *row = of->scores + (j + 1) * size, *slope = of->slopes + (j + 1) * size;
        double rho = dot(sums, row, size) / of->n, above = 0;
        for (ptrdiff_t i = size - 1; i >= 0; i--) {
            double score = row[i], count = of->counts[i], *own = out + 2 * ((places ? places[i] : i) * order + j);
            double moved = slope[i] * (sums[i] - count * (fitted[i] + rho * score)) - count * score * fitted_slope[i];
            own[0] = score, own[1] = (above + moved / 2) * inverse - score * (fitted[i] + rho * score / 2);
            above += moved;
        }
        axpy(rho, row, fitted, size), axpy(rho, slope, fitted_slope, size);
    }
    for (ptrdiff_t i = 0; i < size && of->orders < order; i++)
        memset(out + 2 * ((places ? places[i] : i) * order + of->orders), 0, 2 * (order - of->orders) * sizeof *out);
}

/* A response's atoms, of which `distinct` have rows. Their T₁ are the `ranks`, which are zero if it is constant.
   `deviation` is that of the mid-ranks, and `tails` are the means of T₁³ and T₁⁴, or NaN. */
typedef struct {
    const double *counts;
    ptrdiff_t size;
    double *ranks;
    ptrdiff_t distinct;
    double n, deviation, tails[2];
} Ranks;

static inline void rank_response(Ranks *y) {
    double n = 0, above = 0, squares = 0, third = 0, fourth = 0;
    y->distinct = 0;
    /* Rows below less rows above, each summed from its own end, so that a rare extreme value keeps its digits. */
    for (ptrdiff_t i = 0; i < y->size; i++) y->ranks[i] = n, n += y->counts[i], y->distinct += y->counts[i] != 0;
    for (ptrdiff_t i = y->size - 1; i >= 0; i--) {
        double centred = y->ranks[i] = (y->ranks[i] - above) / (2 * n), square = y->counts[i] * centred * centred;
        above += y->counts[i], squares += square, third += square * centred, fourth += square * centred * centred;
    }
    double variance = y->distinct > 1 ? squares / n : NAN;
    y->n = n, y->deviation = sqrt(variance);
    y->tails[0] = third / n / (variance * y->deviation), y->tails[1] = fourth / n / (variance * variance);
    for (ptrdiff_t i = 0; i < y->size; i++) y->ranks[i] = y->distinct > 1 ? y->ranks[i] / y->deviation : 0;
}

/* As `lp_response_influences`. `score_sums` has a row of `order` for each atom, or is NULL. */
static inline void response_influences(const Ranks *y, const double *rho, ptrdiff_t order, const double *score_sums,
                                       double *out) {
    for (ptrdiff_t i = 0; i < y->size; i++) out[i * (order + 1)] = y->ranks[i];
    for (ptrdiff_t j = 0; j < order; j++) {
        double above = 0, factor = score_sums ? 1 / (y->deviation * y->n) : 0;
        for (ptrdiff_t i = y->size - 1; i >= 0; i--) {
            double rank = y->ranks[i], moved = score_sums ? score_sums[i * order + j] - y->counts[i] * rank * rho[j] : 0;
            out[i * (order + 1) + 1 + j] = (above + moved / 2) * factor - rank * rank * rho[j] / 2;
            above += moved;
        }
    }
}

#endif
