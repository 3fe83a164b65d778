/* One predictor beside the response, in one partition: its LP statistics and their influences, with no bins. */
#ifndef METAFW_SCREENING_H
#define METAFW_SCREENING_H

#include "influence.h"
#include "polynomials.h"

enum { COPIES = 4 };

/* Arrays to work in. Those by the predictor's code are `counted` (2 COPIES or 2 each), `summed` (3 each), `marks`
   (a bit each), `by_x` and `totals`. The first three are zero between partitions. `totals` gathers each code's weight
   and sum of the response. `codes`, `counts` and `sums` are by atom, and the others as their readers need them. */
typedef struct {
    uint32_t *counted;
    uint64_t *marks;
    int32_t *codes;
    double *summed, *totals, *by_x, *counts, *sums, *scores, *slopes, *y_counts, *ranks, *score_sums, *by_y, *by_cluster;
} Workspace;

/* Neighbouring rows go to different copies of a tally, so that equal values do not wait for each other. */
INLINED int copies_for(ptrdiff_t size) { return size <= MOST_TABULATED ? COPIES : 1; }

/* The response on the listed rows, which has `size` codes. */
static inline Ranks rank_beside(Listed x, Responding y, ptrdiff_t size, double *counts, double *ranks) {
    Ranks found = {counts, size, ranks};
    memset(counts, 0, size * sizeof *counts);
    if (y.counted) {
        ptrdiff_t ones = 0;
        for (ptrdiff_t k = 0; k < x.count; k++) ones += y.codes[x.rows[k]];
        counts[0] = (double)(x.count - ones), counts[1] = (double)ones;
    } else
        for (ptrdiff_t k = 0; k < x.count; k++) counts[y.codes[x.rows[k]]] += y.weights ? y.weights[x.rows[k]] : 1;
    rank_response(&found);
    return found;
}

/* The codes that may have rows, in rising order. A small partition has few of a column's codes. */
INLINED ptrdiff_t candidates(Listed x, Workspace *work) {
    ptrdiff_t found = 0;
    if (x.flag || x.size <= 2 * x.count) {
        for (int32_t code = 0; code < x.size; code++) work->codes[code] = code;
        return x.size;
    }
    for (ptrdiff_t k = 0; k < x.count; k++) work->marks[x.codes[k] / 64] |= (uint64_t)1 << x.codes[k] % 64;
    for (ptrdiff_t word = 0; word * 64 < x.size; work->marks[word++] = 0)
        for (uint64_t bits = work->marks[word]; bits; bits &= bits - 1)
            work->codes[found++] = (int32_t)(word * 64 + lowest_bit(bits));
    return found;
}

/* The atoms of counted rows, from one table of the two columns' codes, whose `values` are the response's. */
INLINED ptrdiff_t count_atoms(Listed x, Responding y, const double *values, Workspace *work, Ranks *ranks, int copies) {
    uint32_t *tally = work->counted;
    if (x.flag) {
        uint32_t ones = 0, all[2] = {0, 0};
        for (ptrdiff_t k = 0; k < x.count; k++) ones += y.codes[x.rows[k]];
        for (ptrdiff_t c = y.first; c < y.end; c++) all[0] += y.tallies[2 * c], all[1] += y.tallies[2 * c + 1];
        tally[0] = (uint32_t)x.count - ones, tally[copies] = ones;
        tally[2 * copies] = all[0] - tally[0], tally[3 * copies] = all[1] - ones;
    } else {
        ptrdiff_t k = 0;
        for (; k + COPIES <= x.count; k += COPIES)
            for (int step = 0; step < COPIES; step++)
                tally[(2 * (size_t)x.codes[k + step] + y.codes[x.rows[k + step]]) * copies + step % copies]++;
        for (; k < x.count; k++) tally[(2 * (size_t)x.codes[k] + y.codes[x.rows[k]]) * copies]++;
    }
    ptrdiff_t size = 0, rows = 0, events = 0;
    for (ptrdiff_t i = 0, tried = candidates(x, work); i < tried; i++) {
        ptrdiff_t code = work->codes[i], zeros = 0, ones = 0;
        uint32_t *own = tally + 2 * code * copies;
        for (int copy = 0; copy < copies; copy++)
            zeros += own[copy], ones += own[copies + copy], own[copy] = own[copies + copy] = 0;
        work->codes[size] = (int32_t)code, work->counts[size] = (double)(zeros + ones), work->sums[size] = (double)ones;
        work->totals[2 * code] += zeros + ones, work->totals[2 * code + 1] += zeros * values[0] + ones * values[1];
        size += zeros + ones > 0, rows += zeros + ones, events += ones;
    }
    work->y_counts[0] = (double)(rows - events), work->y_counts[1] = (double)events;
    *ranks = (Ranks){work->y_counts, 2, work->ranks};
    rank_response(ranks);
    double low = work->ranks[0], high = work->ranks[1];
    for (ptrdiff_t i = 0; i < size; i++) work->sums[i] = (work->counts[i] - work->sums[i]) * low + work->sums[i] * high;
    return size;
}

/* The atoms of any rows. */
INLINED ptrdiff_t sum_atoms(Listed x, Responding y, Workspace *work) {
    for (ptrdiff_t k = 0; k < x.count; k++) {
        ptrdiff_t row = x.rows[k];
        double weight = y.weights ? y.weights[row] : 1, *own = work->summed + 3 * (ptrdiff_t)x.codes[k];
        own[0] += weight, own[1] += weight * work->ranks[y.codes[row]], own[2] += weight * y.values[row];
    }
    ptrdiff_t size = 0;
    for (ptrdiff_t i = 0, tried = candidates(x, work); i < tried; i++) {
        ptrdiff_t code = work->codes[i];
        double *own = work->summed + 3 * code;
        work->codes[size] = (int32_t)code, work->counts[size] = own[0], work->sums[size] = own[1];
        work->totals[2 * code] += own[0], work->totals[2 * code + 1] += own[2];
        size += own[0] != 0, own[0] = own[1] = own[2] = 0;
    }
    return size;
}

/* A row moves the ranks of a response that has over two values, which takes the scores' sums by those. */
static inline const double *score_sums(Listed x, Responding y, const Ranks *ranks, ptrdiff_t m, Workspace *work) {
    if (ranks->distinct <= 2) return NULL;
    memset(work->score_sums, 0, ranks->size * m * sizeof(double));
    for (ptrdiff_t k = 0; k < x.count; k++) {
        double weight = y.weights ? y.weights[x.rows[k]] : 1, *own = work->score_sums + m * y.codes[x.rows[k]];
        for (ptrdiff_t j = 0; j < m; j++) own[j] += weight * work->by_x[2 * (m * x.codes[k] + j)];
    }
    return work->score_sums;
}

/* A row of `screen`: the weight, the `score_moments`, the response's tails, and the influences' sums. */
#define TAILS(m) (1 + 3 * (m))
#define SCREENED(m) (TAILS(m) + 2 + INFLUENCE_SUMS(m))

VECTORISED void screen_partition(Listed x, Responding y, const double *y_values, ptrdiff_t y_size, ptrdiff_t m, int robust,
                                 Workspace *work, double *out) {
    Ranks ranks;
    ptrdiff_t size;
    if (!y.counted) ranks = rank_beside(x, y, y_size, work->y_counts, work->ranks), size = sum_atoms(x, y, work);
    else if (copies_for(x.size) == COPIES) size = count_atoms(x, y, y_values, work, &ranks, COPIES);
    else size = count_atoms(x, y, y_values, work, &ranks, 1);
    out[0] = ranks.n, out[TAILS(m)] = ranks.tails[0], out[TAILS(m) + 1] = ranks.tails[1];
    if (!m) return;
    ptrdiff_t orders = ranks.distinct > 1 ? orders_of(size, m) : 0;
    Polynomials scores = {work->counts, size, orders, work->scores, robust ? work->slopes : NULL};
    orthonormalise(&scores);
    score_moments(&scores, work->sums, m, out + 1);
    if (!robust) return;
    double rho[MOST_ORDERS];
    for (ptrdiff_t j = 0; j < m; j++) rho[j] = j < scores.orders ? out[1 + j] : 0;
    predictor_influences(&scores, work->sums, m, work->codes, work->by_x);
    response_influences(&ranks, rho, m, score_sums(x, y, &ranks, m, work), work->by_y);
    sum_influences(x, y, work->by_x, work->by_y, m, work->by_cluster, out + TAILS(m) + 2);
}

#endif
