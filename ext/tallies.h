/* Counting small whole numbers by position, which needs no hashing and no branch for a missing value. */
#ifndef METAFW_TALLIES_H
#define METAFW_TALLIES_H

#include "dispatch.h"

/* Each of the COPIES has a cell for the SMALL values from LOWEST up, and one for the rows that are left out. */
enum { LOWEST = -64, SMALL = 512, COPIES = 4, TALLIES = COPIES * (SMALL + 1), STRETCH = 256 };

/* Leaves the count and the sum of y for the value v in tallies[2 (v - LOWEST)] and the next place.
   Stops before the first stretch with another kind of value, and returns how many rows were counted. */
VECTORISED ptrdiff_t tally_small(const double *x, const double *y, const double *w, ptrdiff_t n, double *tallies) {
    uint64_t cell[STRETCH];
    ptrdiff_t first = 0;
    for (; first + STRETCH <= n; first += STRETCH) {
        uint64_t others = 0;
        for (ptrdiff_t i = 0; i < STRETCH; i++) {
            /* Adding 1.5 * 2^52 rounds to a whole number, left in the low bits. */
            double shift = 6755399441055744.0, shifted = x[first + i] + (shift - LOWEST);
            double fraction = shifted - (shift - LOWEST) - x[first + i];
            uint64_t place = word_at(&shifted) ^ word_at(&shift);
            uint64_t present = -(uint64_t)((x[first + i] == x[first + i]) & (y[first + i] == y[first + i]));
            others |= present & (place / SMALL | word_at(&fraction));
            cell[i] = (present & place) | (~present & SMALL);
        }
        if (others) break;
        if (!first) memset(tallies, 0, 2 * TALLIES * sizeof *tallies);
        /* Neighbouring rows go to different copies, so that equal values do not wait for each other. */
        for (ptrdiff_t i = 0; i < STRETCH; i += COPIES)
            for (ptrdiff_t k = 0; k < COPIES; k++) {
                double *tally = tallies + 2 * (cell[i + k] + k * (SMALL + 1)), weight = w ? w[first + i + k] : 1;
                tally[0] += weight, tally[1] += weight * y[first + i + k];
            }
    }
    for (int copy = 1; first && copy < COPIES; copy++) axpy(1, tallies + 2 * copy * (SMALL + 1), tallies, 2 * SMALL);
    return first;
}

#endif
