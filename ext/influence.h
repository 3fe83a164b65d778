/* Summing tabulated influences by cluster. */
#ifndef METAFW_INFLUENCE_H
#define METAFW_INFLUENCE_H

#include "dispatch.h"

enum { MOST_ORDERS = 50, LANES = 4, MOST_PAIRS = 1024 };

/* A row in x's bin a and y's bin b has the influence by_x[a][j][0] * by_y[b][0] + by_x[a][j][1] + by_y[b][1 + j]. */
typedef struct {
    const int64_t *x, *y, *ends;
    const double *by_x, *by_y, *weights;
    ptrdiff_t rows, clusters, x_bins, y_bins;
    int repeats;
} Influences;

/* `out` has Σqqᵀ and Σq⁴; the units, the rows and their squared weights; Σq² if each row were a unit; and
   the sums of each score's and the response's squares times the squared weights. */
INLINED void add_unit(const double *q, ptrdiff_t m, double times, double *out) {
    for (ptrdiff_t j = 0; j < m; j++) {
        for (ptrdiff_t k = 0; k < m; k++) out[j * m + k] += times * q[j] * q[k];
        out[m * m + j] += times * q[j] * q[j] * q[j] * q[j];
    }
    out[m * m + m] += times;
}

INLINED void sum_orders(const Influences *of, ptrdiff_t m, double *out) {
    double q[MOST_ORDERS], alone[2 * MOST_ORDERS + 1] = {0}, rows = 0, squares = 0;
    ptrdiff_t i = 0;
    for (ptrdiff_t unit = 0; unit < (of->ends ? of->clusters : of->rows); unit++) {
        /* A row that stands for several is that many units, unless a cluster holds them all. */
        int repeated = of->repeats && !of->ends;
        double met = 0;
        for (ptrdiff_t j = 0; j < m; j++) q[j] = 0;
        for (ptrdiff_t end = of->ends ? of->ends[unit] : unit + 1; i < end; i++) {
            if ((uint64_t)of->x[i] >= (uint64_t)of->x_bins || (uint64_t)of->y[i] >= (uint64_t)of->y_bins) continue;
            const double *x = of->by_x + 2 * m * of->x[i], *y = of->by_y + (m + 1) * of->y[i];
            double weight = of->weights ? of->weights[i] : 1, times = of->repeats ? weight : 1;
            double square = of->repeats ? weight : weight * weight;
            for (ptrdiff_t j = 0; j < m; j++) {
                double influence = x[2 * j] * y[0] + x[2 * j + 1] + y[1 + j];
                q[j] += (repeated ? 1 : weight) * influence, alone[j] += square * influence * influence;
                if (!of->repeats) alone[m + j] += square * x[2 * j] * x[2 * j];
            }
            alone[2 * m] += square * y[0] * y[0];
            met += times, squares += square;
        }
        if (met) add_unit(q, m, repeated ? met : 1, out);
        rows += met;
    }
    out[m * m + m + 1] = rows, out[m * m + m + 2] = squares;
    memcpy(out + m * m + m + 3, alone, (of->repeats ? m : 2 * m + 1) * sizeof *out);
}

/* Unweighted clusters, where the pairs of bins are few. Each pair's influences and a 1 are tabulated, with zeros for
   the bins out of range, so that a row costs one addition and no branch. */
INLINED void sum_tabulated(const Influences *of, ptrdiff_t m, double *out) {
    double table[MOST_PAIRS][LANES];
    uint64_t x_bins = of->x_bins, y_bins = of->y_bins;
    memset(table, 0, (x_bins + 1) * (y_bins + 1) * sizeof *table);
    for (uint64_t a = 0; a < x_bins; a++)
        for (uint64_t b = 0; b < y_bins; b++) {
            const double *x = of->by_x + 2 * m * a, *y = of->by_y + (m + 1) * b;
            for (ptrdiff_t j = 0; j < m; j++) table[a * (y_bins + 1) + b][j] = x[2 * j] * y[0] + x[2 * j + 1] + y[1 + j];
            table[a * (y_bins + 1) + b][LANES - 1] = 1;
        }
    double sums[LANES * LANES] = {0}, alone[LANES] = {0};
    for (ptrdiff_t unit = 0, i = 0; unit < of->clusters; unit++) {
        double q[LANES] = {0}, squares[LANES] = {0};
        for (ptrdiff_t end = of->ends[unit]; i < end; i++) {
            uint64_t a = of->x[i], b = of->y[i];
            const double *row = table[(a < x_bins ? a : x_bins) * (y_bins + 1) + (b < y_bins ? b : y_bins)];
#if HAS_QUADS
            QUAD(q) += QUAD(row), QUAD(squares) += QUAD(row) * QUAD(row);
#else
            for (int j = 0; j < LANES; j++) q[j] += row[j], squares[j] += row[j] * row[j];
#endif
        }
        add_unit(q, m, q[LANES - 1] > 0, sums);
        for (int j = 0; j < LANES; j++) alone[j] += squares[j];
    }
    memcpy(out, sums, (m * m + m + 1) * sizeof *out);
    out[m * m + m + 1] = out[m * m + m + 2] = alone[LANES - 1];
    memcpy(out + m * m + m + 3, alone, m * sizeof *out);
}

INLINED void sum_few_orders(const Influences *of, ptrdiff_t m, double *out) {
    if (of->ends && of->repeats && !of->weights && of->x_bins < MOST_PAIRS / (of->y_bins + 1)) sum_tabulated(of, m, out);
    else sum_orders(of, m, out);
}

/* With the usual orders fixed, the compiler keeps a cluster's sums in registers. */
VECTORISED void sum_influences(const Influences *of, ptrdiff_t m, double *out) {
    if (m == 1) sum_few_orders(of, 1, out);
    else if (m == 2) sum_few_orders(of, 2, out);
    else if (m == 3) sum_few_orders(of, 3, out);
    else sum_orders(of, m, out);
}

#endif
