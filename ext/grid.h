/* Finding many values' places among the same knots, by a first guess from an even grid. */
#ifndef METAFW_GRID_H
#define METAFW_GRID_H

#include "dispatch.h"

/* A square with more knots than this is searched by halves. */
enum { FEW_KNOTS = 2 };

/* `firsts` has, for each of the squares and one more, how many knots lie in those before it. */
typedef struct {
    double low, density;
    ptrdiff_t squares;
    int32_t *firsts;
} Grid;

/* It never falls as the value rises, whatever the rounding. NaN is in the first. */
INLINED ptrdiff_t square_of(const Grid *grid, double value) {
    double place = (value - grid->low) * grid->density, last = (double)(grid->squares - 1);
    place = place > 0 ? place : 0;
    return (ptrdiff_t)(place < last ? place : last);
}

/* Lays the grid over all but the outer knots, and says whether most of them are then in squares of few. */
static inline int lay_grid(Grid *grid, const double *knots, ptrdiff_t size) {
    ptrdiff_t crowded = 0;
    grid->low = knots[size / 64], grid->density = grid->squares / (knots[size - 1 - size / 64] - grid->low);
    if (!(grid->density > 0 && grid->density < INFINITY)) return 0;
    memset(grid->firsts, 0, (grid->squares + 1) * sizeof *grid->firsts);
    for (ptrdiff_t k = 0; k < size; k++) crowded += ++grid->firsts[square_of(grid, knots[k]) + 1] > FEW_KNOTS;
    for (ptrdiff_t square = 0; square < grid->squares; square++) grid->firsts[square + 1] += grid->firsts[square];
    return 3 * crowded < size;
}

/* As `bins_of`. The knots are followed by FEW_KNOTS + 1 NaN. */
VECTORISED void bins_on_grid(const Grid *grid, const double *knots, ptrdiff_t size, const double *x, ptrdiff_t n,
                             int64_t *__restrict bins) {
    for (ptrdiff_t i = 0; i < n; i++) {
        ptrdiff_t square = square_of(grid, x[i]), below = grid->firsts[square], left = grid->firsts[square + 1] - below;
        for (; UNLIKELY(left > FEW_KNOTS); left -= left / 2) below += left / 2 * (knots[below + left / 2 - 1] < x[i]);
        below += (knots[below] < x[i]) + (knots[below + 1] < x[i]);
        bins[i] = x[i] == x[i] ? 2 * below + (knots[below] == x[i]) : 2 * size + 1;
    }
}

#endif
