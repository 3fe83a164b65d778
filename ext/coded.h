/* A column as the rows that have a value, each with a small code. Gaps then cost nothing, and a code indexes a table. */
#ifndef METAFW_CODED_H
#define METAFW_CODED_H

#include "bits.h"

/* `count` rising rows, whose codes are under `size`. A `flag` has the code 0 on these rows, and 1 on all others. */
typedef struct {
    const int32_t *rows, *codes;
    ptrdiff_t count, size;
    int flag;
} Listed;

INLINED int32_t integer_at(const void *x, int width, ptrdiff_t i) {
    return width == 1 ? ((const int8_t *)x)[i] : width == 2 ? ((const int16_t *)x)[i] : ((const int32_t *)x)[i];
}

INLINED ptrdiff_t list_of_width(const void *x, ptrdiff_t n, int width, int32_t gap, int32_t *__restrict rows,
                                int32_t *__restrict values) {
    ptrdiff_t count = 0, first = 0;
    for (; first + 64 <= n; first += 64) {
        uint8_t gaps[64];
        for (int i = 0; i < 64 && width > 1; i++) gaps[i] = integer_at(x, width, first + i) == (width == 2 ? (int16_t)gap : gap);
        uint64_t bits = ~(width > 1 ? matches(gaps, 1) : matches((const uint8_t *)x + first, (uint8_t)gap));
        ptrdiff_t k = count;
        count += bits_set(bits);
        if (!~bits)
            for (int i = 0; i < 64; i++) rows[k + i] = (int32_t)first + i, values[k + i] = integer_at(x, width, first + i);
        else
            for (; bits; bits &= bits - 1, k++) values[k] = integer_at(x, width, rows[k] = (int32_t)first + lowest_bit(bits));
    }
    for (; first < n; first++)
        if ((values[count] = integer_at(x, width, first)) != gap) rows[count++] = (int32_t)first;
    return count;
}

/* Lists the integers other than `gap` with their rows, and returns how many there are. */
VECTORISED ptrdiff_t list_integers(const void *x, ptrdiff_t n, int width, int32_t gap, int32_t *rows, int32_t *values) {
    if (width == 1) return list_of_width(x, n, 1, gap, rows, values);
    return width == 2 ? list_of_width(x, n, 2, gap, rows, values) : list_of_width(x, n, 4, gap, rows, values);
}

/* Whether the rows rise, from 0 to under n. */
VECTORISED int rise_within(const int32_t *rows, ptrdiff_t count, ptrdiff_t n) {
    int falls = count && (rows[0] < 0 || rows[count - 1] >= n);
    for (ptrdiff_t k = 1; k < count; k++) falls |= rows[k] <= rows[k - 1];
    return !falls;
}

static inline ptrdiff_t list_doubles(const double *x, ptrdiff_t n, int32_t *rows, double *values) {
    ptrdiff_t count = 0;
    /* Adding zero turns -0.0 into 0.0. */
    for (ptrdiff_t i = 0; i < n; i++) rows[count] = (int32_t)i, values[count] = x[i] + 0.0, count += x[i] == x[i];
    return count;
}

/* If the integers span fewer than `most` values, they become offsets from `low`, and the span is returned; else 0. */
VECTORISED ptrdiff_t code_by_offset(int32_t *x, ptrdiff_t n, ptrdiff_t most, int32_t *low) {
    int32_t least = INT32_MAX, greatest = INT32_MIN;
    for (ptrdiff_t i = 0; i < n; i++) least = x[i] < least ? x[i] : least, greatest = x[i] > greatest ? x[i] : greatest;
    if (!n || (int64_t)greatest - least >= most) return 0;
    for (ptrdiff_t i = 0; i < n && least; i++) x[i] -= least;
    return *low = least, (ptrdiff_t)greatest - least + 1;
}

VECTORISED void unscale(const int32_t *x, ptrdiff_t n, double divisor, double *out) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = x[i] / divisor;
}

/* Keeps one value of each run, and returns how many. A column that belongs to a cluster has few. */
static inline ptrdiff_t code_by_run(double *values, ptrdiff_t n, int32_t *codes) {
    int32_t last = -1;
    double before = NAN;
    for (ptrdiff_t i = 0; i < n; i++) last += values[i] != before, values[last] = before = values[i], codes[i] = last;
    return last + 1;
}

/* A word that sorts as the double does. */
INLINED uint64_t sorting_key(const double *value) {
    uint64_t bits = word_at(value);
    return bits ^ (-(bits >> 63) | (uint64_t)1 << 63);
}

#define VALUE_OF(item) (values + (uint32_t)(item))
enum { MOST_DIGIT_BITS = 11, FEW_ITEMS = 24 };

/* Sorts items by the values that their low halves point to. Three passes of a radix sort take the leading bits in
   which the values differ; the few stretches that are then out of order are sorted by their next bits. */
static void sort_items(const double *values, uint64_t *items, uint64_t *spare, ptrdiff_t n) {
    if (n <= FEW_ITEMS) {
        for (ptrdiff_t i = 1, k; i < n; i++) {
            uint64_t item = items[i];
            for (k = i; k && *VALUE_OF(items[k - 1]) > *VALUE_OF(item); k--) items[k] = items[k - 1];
            items[k] = item;
        }
        return;
    }
    uint64_t low = UINT64_MAX, high = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        uint64_t key = spare[i] = sorting_key(VALUE_OF(items[i]));
        low = key < low ? key : low, high = key > high ? key : high;
    }
    int bits = n < 512 ? 6 : n < 8192 ? 9 : MOST_DIGIT_BITS, shift = 0;
    while ((high - low) >> shift >> (3 * bits < 32 ? 3 * bits : 32)) shift++;
    uint32_t starts[3][1 << MOST_DIGIT_BITS], mask = (1u << bits) - 1;
    for (int pass = 0; pass < 3; pass++) memset(starts[pass], 0, sizeof(uint32_t) << bits);
    for (ptrdiff_t i = 0; i < n; i++) {
        uint64_t key = (spare[i] - low) >> shift;
        spare[i] = key << 32 | (uint32_t)items[i];
        starts[0][key & mask]++, starts[1][key >> bits & mask]++, starts[2][key >> 2 * bits]++;
    }
    for (int pass = 0; pass < 3; pass++) {
        uint64_t *from = pass == 1 ? items : spare, *to = pass == 1 ? spare : items;
        uint32_t *start = starts[pass], before = 0;
        for (uint32_t digit = 0; digit <= mask; digit++) before += start[digit], start[digit] = before - start[digit];
        for (ptrdiff_t i = 0; i < n; i++) to[start[from[i] >> (32 + pass * bits) & mask]++] = from[i];
    }
    for (ptrdiff_t i = 1; i < n; i++)
        if (UNLIKELY(*VALUE_OF(items[i]) < *VALUE_OF(items[i - 1]))) {
            ptrdiff_t first = i - 1;
            uint64_t key = items[i] >> 32;
            while (first && items[first - 1] >> 32 == key) first--;
            while (i < n && items[i] >> 32 == key) i++;
            sort_items(values, items + first, spare, i - first);
        }
}

/* Writes the distinct values in rising order, and each listed row's place among them. `work` has two words a value. */
static inline ptrdiff_t code_by_rank(const Listed *x, const double *values, uint64_t *work, double *distinct, int32_t *codes) {
    uint64_t *items = work, *places = work + x->size;
    ptrdiff_t last = -1;
    double before = NAN;
    for (ptrdiff_t i = 0; i < x->size; i++) items[i] = i;
    sort_items(values, items, places, x->size);
    for (ptrdiff_t i = 0; i < x->size; i++) {
        double value = *VALUE_OF(items[i]);
        last += value != before, distinct[last] = before = value, places[(uint32_t)items[i]] = last;
    }
    for (ptrdiff_t k = 0; k < x->count; k++) codes[k] = (int32_t)places[x->codes[k]];
    return last + 1;
}

INLINED int32_t code_at(const Listed *x, ptrdiff_t k) { return x->flag ? 0 : x->codes[k]; }

/* table[code] for each of the n rows, and `rest` for those that are not listed. */
VECTORISED void spread_codes(const Listed *x, const int64_t *table, int64_t rest, ptrdiff_t n, int64_t *__restrict out) {
    for (ptrdiff_t i = 0; i < n && x->count < n; i++) out[i] = rest;
    for (ptrdiff_t k = 0; k < x->count; k++) out[x->rows[k]] = table[code_at(x, k)];
}

/* The listed rows from `first` up to `end`. */
static inline Listed listed_between(Listed x, ptrdiff_t first, ptrdiff_t end) {
    ptrdiff_t places[2] = {0, 0};
    for (int side = 0; side < 2; side++)
        for (ptrdiff_t above = x.count; places[side] < above;) {
            ptrdiff_t middle = (places[side] + above) / 2;
            if (x.rows[middle] < (side ? end : first)) places[side] = middle + 1;
            else above = middle;
        }
    x.rows += places[0], x.codes += places[0], x.count = places[1] - places[0];
    return x;
}

#endif
