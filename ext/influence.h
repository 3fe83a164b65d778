/* Sums by cluster over a column's listed rows, from which robust variances follow. */
#ifndef METAFW_INFLUENCE_H
#define METAFW_INFLUENCE_H

#include "coded.h"

enum { MOST_ORDERS = 50, LANES = 4, MOST_TABULATED = 512 };

/* By row: the response's code and value, and any weight and cluster. Rows are `counted` if they have no weights and
   the response has two values at most. Then `slots` is twice the cluster plus the code, and `tallies` has each slot's
   rows. The clusters at hand are those from `first` up to `end`. */
typedef struct {
    const int32_t *codes, *clusters;
    const double *values, *weights;
    const uint32_t *slots, *tallies;
    ptrdiff_t first, end;
    int repeats, counted;
} Responding;

/* One more than the last of n rows' clusters, or -1 unless they are numbered from `first` as they appear.
   It clears `in_order` if a cluster's rows are apart. */
VECTORISED ptrdiff_t clusters_end(const int32_t *clusters, ptrdiff_t n, ptrdiff_t first, int *in_order) {
    uint32_t steps = 0;
    ptrdiff_t end = first;
    for (ptrdiff_t i = 1; i < n; i++) steps |= (uint32_t)clusters[i] - (uint32_t)clusters[i - 1];
    if (steps <= 1 && clusters[0] == first && clusters[n - 1] >= first) return (ptrdiff_t)clusters[n - 1] + 1;
    for (ptrdiff_t i = 0; i < n; end += clusters[i++] == end)
        if (clusters[i] < first || clusters[i] > end) return -1;
    return *in_order = 0, end;
}

/* Runs a statement for each k under n, from four stretches in turn, so that a cluster's rows do not wait for each other. */
#define INTERLEAVED(n, ...)                                          \
    do {                                                             \
        ptrdiff_t quarter = (n) / 4, k;                              \
        for (ptrdiff_t step = 0; step < quarter; step++) {           \
            k = step; __VA_ARGS__; k += quarter; __VA_ARGS__;        \
            k += quarter; __VA_ARGS__; k += quarter; __VA_ARGS__;    \
        }                                                            \
        for (k = 4 * quarter; k < (n); k++) { __VA_ARGS__; }         \
    } while (0)

/* Fills in `slots` and `tallies` for the rows from `first` up to `end`. Without clusters they are all in the one given. */
VECTORISED void tally_slots(Responding y, ptrdiff_t first, ptrdiff_t end, ptrdiff_t cluster, uint32_t *__restrict slots,
                            uint32_t *__restrict tallies) {
    for (ptrdiff_t i = first; i < end; i++) slots[i] = 2 * (uint32_t)(y.clusters ? y.clusters[i] : cluster) + y.codes[i];
    INTERLEAVED(end - first, tallies[slots[first + k]]++);
}

/* The sums of `influence_sums` begin with Σqqᵀ, Σq⁴ and the units. These are the places of the others. */
#define ROWS(m) ((m) * (m) + (m) + 1)
#define SQUARED_WEIGHTS(m) (ROWS(m) + 1)
#define UNCLUSTERED(m) (ROWS(m) + 2)
#define INFLUENCE_SUMS(m) (UNCLUSTERED(m) + 2 * (m) + 1)

INLINED void add_unit(const double *q, ptrdiff_t m, double times, double *__restrict out) {
    for (ptrdiff_t j = 0; j < m; j++) {
        for (ptrdiff_t k = 0; k < m; k++) out[j * m + k] += times * q[j] * q[k];
        out[m * m + j] += times * q[j] * q[j] * q[j] * q[j];
    }
    out[m * m + m] += times;
}

INLINED double influence_of(const double *by_x, ptrdiff_t a, const double *by_y, ptrdiff_t b, ptrdiff_t m, ptrdiff_t j) {
    return by_x[2 * (m * a + j)] * by_y[(m + 1) * b] + by_x[2 * (m * a + j) + 1] + by_y[(m + 1) * b + 1 + j];
}

/* Any weights and any response. `work` has m + 1 numbers for each cluster: its sums, and whether it has a row. */
INLINED void sum_rows(Listed x, Responding y, const double *by_x, const double *by_y, ptrdiff_t m, double *__restrict work,
                      double *__restrict out) {
    double q[MOST_ORDERS], alone[2 * MOST_ORDERS + 1], rows = 0, squares = 0;
    for (ptrdiff_t j = 0; j <= 2 * m; j++) alone[j] = 0;
    if (y.clusters) memset(work + (m + 1) * y.first, 0, (m + 1) * (y.end - y.first) * sizeof *work);
    INTERLEAVED(x.count, {
        ptrdiff_t row = x.rows[k], a = x.codes[k], b = y.codes[row];
        double weight = y.weights ? y.weights[row] : 1, square = y.repeats ? weight : weight * weight;
        for (ptrdiff_t j = 0; j < m; j++) q[j] = influence_of(by_x, a, by_y, b, m, j), alone[j] += square * q[j] * q[j];
        if (!y.repeats) {
            for (ptrdiff_t j = 0; j < m; j++) alone[m + j] += square * by_x[2 * (m * a + j)] * by_x[2 * (m * a + j)];
            alone[2 * m] += square * by_y[(m + 1) * b] * by_y[(m + 1) * b];
        }
        rows += y.repeats ? weight : 1, squares += square;
        if (y.clusters) {
            double *own = work + (m + 1) * y.clusters[row];
            for (ptrdiff_t j = 0; j < m; j++) own[j] += weight * q[j];
            own[m] = 1;
        } else {
            /* A row that stands for several is that many units. */
            for (ptrdiff_t j = 0; j < m && !y.repeats; j++) q[j] *= weight;
            add_unit(q, m, y.repeats ? weight : 1, out);
        }
    });
    for (ptrdiff_t c = y.first; c < y.end && y.clusters; c++) add_unit(work + (m + 1) * c, m, work[(m + 1) * c + m], out);
    out[ROWS(m)] = rows, out[SQUARED_WEIGHTS(m)] = squares;
    for (ptrdiff_t j = 0; j <= 2 * m; j++) out[UNCLUSTERED(m) + j] = alone[j];
}

/* Counted rows in clusters, with few codes. Each pair of codes has its influences and a 1 in a table, so that a row
   costs one addition. `work` has LANES numbers for each cluster. The sums are in the order of `sum_rows`, since the number of
   codes depends on how a column was stored, and that must not change a digit. */
INLINED void sum_tabulated(Listed x, Responding y, const double *by_x, const double *by_y, ptrdiff_t m,
                           double *__restrict work, double *__restrict out) {
    double memory[2 * MOST_TABULATED * LANES + LANES], *table = memory + -(uintptr_t)memory / sizeof *memory % LANES;
    double alone[LANES] = {0};
    for (ptrdiff_t pair = 0; pair < 2 * x.size; pair++)
        for (ptrdiff_t j = 0; j < LANES; j++)
            table[LANES * pair + j] = j < m ? influence_of(by_x, pair / 2, by_y, pair % 2, m, j) : 1;
    memset(work + LANES * y.first, 0, LANES * (y.end - y.first) * sizeof *work);
#define OWN_AND_ROW                                    \
    size_t slot = y.slots[x.rows[k]];                  \
    double *own = work + LANES * (slot / 2), *row = table + LANES * (2 * (size_t)x.codes[k] + slot % 2)
#if HAS_QUADS
    quad squares = {0};
    INTERLEAVED(x.count, {
        OWN_AND_ROW;
        squares += QUAD(row) * QUAD(row), QUAD(own) += QUAD(row);
    });
    QUAD(alone) = squares;
#else
    INTERLEAVED(x.count, {
        OWN_AND_ROW;
        for (int j = 0; j < LANES; j++) own[j] += row[j], alone[j] += row[j] * row[j];
    });
#endif
    for (ptrdiff_t c = y.first; c < y.end; c++) add_unit(work + LANES * c, m, work[LANES * c + m] > 0, out);
    out[ROWS(m)] = out[SQUARED_WEIGHTS(m)] = (double)x.count;
    for (ptrdiff_t j = 0; j < m; j++) out[UNCLUSTERED(m) + j] = alone[j];
}

/* A flag's counted rows in clusters. A cluster has only four kinds of row, and those with the code 1 are the rest. */
INLINED void sum_flag(Listed x, Responding y, const double *by_x, const double *by_y, ptrdiff_t m, uint32_t *listed,
                      double *__restrict out) {
    double table[4][MOST_ORDERS], q[MOST_ORDERS], totals[4] = {0};
    for (int kind = 0; kind < 4; kind++)
        for (ptrdiff_t j = 0; j < m; j++) table[kind][j] = influence_of(by_x, kind / 2, by_y, kind % 2, m, j);
    memset(listed + 2 * y.first, 0, 2 * (y.end - y.first) * sizeof *listed);
    INTERLEAVED(x.count, listed[y.slots[x.rows[k]]]++);
    for (ptrdiff_t slot = 2 * y.first; slot < 2 * y.end; slot += 2) {
        double n[4] = {listed[slot], listed[slot + 1], y.tallies[slot] - listed[slot], y.tallies[slot + 1] - listed[slot + 1]};
        for (ptrdiff_t j = 0; j < m; j++)
            q[j] = n[0] * table[0][j] + n[1] * table[1][j] + n[2] * table[2][j] + n[3] * table[3][j];
        for (int kind = 0; kind < 4; kind++) totals[kind] += n[kind];
        add_unit(q, m, 1, out);
    }
    for (int kind = 0; kind < 4; kind++) {
        out[ROWS(m)] += totals[kind], out[SQUARED_WEIGHTS(m)] += totals[kind];
        for (ptrdiff_t j = 0; j < m; j++) out[UNCLUSTERED(m) + j] += totals[kind] * table[kind][j] * table[kind][j];
    }
}

INLINED void sum_orders(Listed x, Responding y, const double *by_x, const double *by_y, ptrdiff_t m, double *work, double *out) {
    if (x.flag) sum_flag(x, y, by_x, by_y, m, (uint32_t *)work, out);
    else if (m < LANES && y.counted && y.clusters && x.size <= MOST_TABULATED && x.size <= x.count)
        sum_tabulated(x, y, by_x, by_y, m, work, out);
    else if (y.counted && y.clusters) y.weights = NULL, y.repeats = 1, sum_rows(x, y, by_x, by_y, m, work, out);
    else sum_rows(x, y, by_x, by_y, m, work, out);
}

/* With the usual orders fixed, the compiler keeps the sums in registers. A flag's rows must be counted, in clusters. */
VECTORISED void sum_influences(Listed x, Responding y, const double *by_x, const double *by_y, ptrdiff_t m, double *work,
                               double *out) {
    memset(out, 0, INFLUENCE_SUMS(m) * sizeof *out);
    if (m == 1) sum_orders(x, y, by_x, by_y, 1, work, out);
    else if (m == 2) sum_orders(x, y, by_x, by_y, 2, work, out);
    else sum_orders(x, y, by_x, by_y, m, work, out);
}

/* A cell has the sums of `row_cell_sums`, and then W and S of the unit at hand. */
enum { CELL_SUMS = 9 };

/* A cluster's rows are consecutive here. `touched` has room for each cell, and one more. */
static inline void sum_cells(const int64_t *cells, ptrdiff_t n, Responding y, ptrdiff_t size, int64_t *touched, double *out) {
    for (ptrdiff_t i = 0, met = 0; i < n;) {
        /* A column that belongs to a cluster has one run in it, whose sums stay in registers. */
        ptrdiff_t first = i;
        double rows = 0, weights = 0, sums = 0, squares = 0;
        do {
            double weight = y.weights ? y.weights[i] : 1;
            rows += y.repeats ? weight : 1, weights += weight;
            sums += weight * y.values[i], squares += weight * y.values[i] * y.values[i];
        } while (++i < n && y.clusters && cells[i] == cells[first] && y.clusters[i] == y.clusters[first]);
        if ((uint64_t)cells[first] < (uint64_t)size && weights > 0) {
            double *cell = out + CELL_SUMS * cells[first];
            touched[met] = cells[first], met += cell[7] == 0;
            cell[0] += rows, cell[3] += squares, cell[7] += weights, cell[8] += sums;
        }
        if (i < n && y.clusters && y.clusters[i] == y.clusters[first]) continue;
        for (; met; met--) {
            double *cell = out + CELL_SUMS * touched[met - 1], share = y.weights && y.repeats && !y.clusters ? 1 / cell[7] : 1;
            cell[1] += cell[7], cell[2] += cell[8];
            cell[4] += share * cell[7] * cell[7], cell[5] += share * cell[7] * cell[8], cell[6] += share * cell[8] * cell[8];
            cell[7] = cell[8] = 0;
        }
    }
}

/* counts[cell][slot] of counted rows, which must start as zeros. The rows that are not listed are in the cell `rest`. */
static inline void count_cells(Listed x, Responding y, const int64_t *cells, ptrdiff_t rest, ptrdiff_t size, uint32_t *counts) {
    ptrdiff_t slots = 2 * y.end;
    INTERLEAVED(x.count, counts[cells[code_at(&x, k)] * slots + y.slots[x.rows[k]]]++);
    uint32_t *others = counts + rest * slots;
    memcpy(others, y.tallies, slots * sizeof *others);
    for (ptrdiff_t cell = 0; cell < size; cell++)
        for (ptrdiff_t slot = 0; slot < slots && cell != rest; slot++) others[slot] -= counts[cell * slots + slot];
}

/* One cell's row of `cell_sums` from its counts, where the response's two codes stand for a and b. */
VECTORISED void counted_cell_sums(const uint32_t *counts, Responding y, double a, double b, double *out) {
    uint64_t as = 0, bs = 0, aa = 0, ab = 0, bb = 0;
    for (ptrdiff_t c = 0; c < y.end; c++) {
        uint32_t first = counts[2 * c], second = counts[2 * c + 1];
        as += first, bs += second;
        aa += (uint64_t)first * first, ab += (uint64_t)first * second, bb += (uint64_t)second * second;
    }
    if (!y.clusters) aa = as, ab = 0, bb = bs;
    out[0] = out[1] = (double)(as + bs), out[2] = a * as + b * bs, out[3] = a * a * as + b * b * bs;
    out[4] = (double)(aa + 2 * ab + bb), out[5] = a * (aa + ab) + b * (ab + bb);
    out[6] = a * a * aa + 2 * a * b * ab + b * b * bb;
}

#endif
