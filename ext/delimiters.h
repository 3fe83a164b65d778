/* Finding the separators and line breaks that stand outside quotes, 64 bytes at a time. */
#ifndef METAFW_DELIMITERS_H
#define METAFW_DELIMITERS_H

#include "bits.h"

#if HAS_QUADS
typedef int32_t octet __attribute__((vector_size(32), aligned(4)));
#endif

/* Bit i is set if an odd number of quotes stand up to byte i. A doubled quote closes and opens again. */
INLINED uint64_t within_quotes(uint64_t quotes) {
    for (int shift = 1; shift < 64; shift *= 2) quotes ^= quotes << shift;
    return quotes;
}

/* The line break that ends the record at `at`, with its `cells` and the `breaks` within its quotes. It is -1 if a quote
   is not as RFC 4180 has it, or the record reaches into the last 64 bytes. */
VECTORISED ptrdiff_t strict_record(const uint8_t *text, ptrdiff_t at, ptrdiff_t size, uint8_t separator, ptrdiff_t *cells,
                                   ptrdiff_t *breaks) {
    uint64_t quoted = 0, may_open = 1, has_closed = 0;
    ptrdiff_t separators = 0, inner = 0;
    for (; at + 64 <= size; at += 64) {
        uint64_t lines = matches(text + at, '\n'), quotes = matches(text + at, '"'), cuts = matches(text + at, separator);
        uint64_t within = quotes ? within_quotes(quotes) ^ quoted : quoted, ends = lines & ~within;
        uint64_t own = ends ^ (ends - 1), edges = cuts | lines | quotes, closing = quotes & ~within;
        if (quotes | has_closed) {
            uint64_t badly_opened = quotes & within & ~(edges << 1 | may_open);
            uint64_t badly_closed = (closing << 1 | has_closed) & ~(edges | matches(text + at, '\r'));
            if ((badly_opened | badly_closed) & own) return -1;
        }
        separators += bits_set(cuts & ~within & own), inner += bits_set(lines & within & own);
        if (ends) return *cells = separators + 1, *breaks = inner, at + lowest_bit(ends);
        quoted = -(within >> 63), may_open = edges >> 63, has_closed = closing >> 63;
    }
    return -1;
}

/* Whether no byte is NUL, a backslash or beyond ASCII. */
VECTORISED int has_plain_bytes(const uint8_t *text, ptrdiff_t size) {
    uint8_t odd = 0;
    for (ptrdiff_t i = 0; i < size; i++) odd |= ((int8_t)text[i] <= 0) | (text[i] == '\\');
    return !odd;
}

/* Beyond those asked for, a search may write the places of 64 bytes and 8 more, and keeps the one before the first cell. */
enum { SPARE = 74, AHEAD = 16384 };

/* `count` of the `places` are found, in the text before `at`; the first is where the last record ended.
   `quoted` is all ones if that text ends within quotes. `bits_of` has, for each byte, the places of its set bits. */
typedef struct {
    const uint8_t *text;
    ptrdiff_t size;
    uint8_t separator;
    int32_t *places;
    ptrdiff_t count, at, line_breaks;
    uint64_t quoted;
    const int32_t (*bits_of)[8];
} Delimiters;

INLINED void list_bits(int32_t places[256][8]) {
    memset(places, 0, 256 * sizeof *places);
    for (int byte = 0; byte < 256; byte++)
        for (int bit = 0, found = 0; bit < 8; bit++) places[byte][found] = bit, found += byte >> bit & 1;
}

INLINED void add_delimiters(Delimiters *found, const uint8_t *bytes) {
    uint64_t breaks = matches(bytes, '\n'), quotes = matches(bytes, '"'), bits = breaks | matches(bytes, found->separator);
    if (quotes | found->quoted) {
        uint64_t within = within_quotes(quotes) ^ found->quoted;
        bits &= ~within, breaks &= ~within, found->quoted = -(within >> 63);
    }
    PREFETCH((uintptr_t)bytes + AHEAD);
    int32_t *place = found->places + found->count, at = (int32_t)found->at;
    found->count += bits_set(bits), found->line_breaks += bits_set(breaks), found->at += 64;
    /* Writing a few too many costs less than any branch. */
    for (int k = 0; k < 64; k += 8) {
        const int32_t *own = found->bits_of[bits >> k & 255];
#if HAS_QUADS
        *(octet *)place = *(const octet *)own + (at + k);
#else
        for (int i = 0; i < 8; i++) place[i] = own[i] + at + k;
#endif
        place += bits_set(bits >> k & 255);
    }
}

/* Whether there are n more records' worth of delimiters, with a line break where each should end. */
INLINED int find_records(Delimiters *state, ptrdiff_t n, ptrdiff_t cells) {
    Delimiters found = *state;
    ptrdiff_t wanted = 1 + n * cells;
    while (found.count < wanted && found.at + 64 <= found.size) add_delimiters(&found, found.text + found.at);
    if (found.count < wanted && found.at < found.size) {
        uint8_t last[64] = {0};
        memcpy(last, found.text + found.at, found.size - found.at);
        add_delimiters(&found, last);
    }
    *state = found;
    if (found.count < wanted) return 0;
    for (ptrdiff_t k = cells; k < wanted; k += cells)
        if (found.text[found.places[k]] != '\n') return 0;
    return 1;
}

INLINED void drop_places(Delimiters *found, ptrdiff_t count) {
    found->count -= count;
    memmove(found->places, found->places + count, found->count * sizeof *found->places);
}

#endif
