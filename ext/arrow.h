/* The structures of Arrow's C data and stream interfaces, whose layout is fixed by that specification. */
#ifndef METAFW_ARROW_H
#define METAFW_ARROW_H

#include "bits.h"
#include "markers.h"

enum { NULLABLE = 2 };

struct ArrowSchema {
    const char *format, *name, *metadata;
    int64_t flags, n_children;
    struct ArrowSchema **children, *dictionary;
    void (*release)(struct ArrowSchema *);
    void *private_data;
};

struct ArrowArray {
    int64_t length, null_count, offset, n_buffers, n_children;
    const void **buffers;
    struct ArrowArray **children, *dictionary;
    void (*release)(struct ArrowArray *);
    void *private_data;
};

struct ArrowArrayStream {
    int (*get_schema)(struct ArrowArrayStream *, struct ArrowSchema *);
    int (*get_next)(struct ArrowArrayStream *, struct ArrowArray *);
    const char *(*get_last_error)(struct ArrowArrayStream *);
    void (*release)(struct ArrowArrayStream *);
    void *private_data;
};

INLINED int is_present(const struct ArrowArray *array, ptrdiff_t row) {
    const uint8_t *valid = (const uint8_t *)array->buffers[0];
    size_t bit = array->offset + row;
    return !valid || (valid[bit / 8] >> bit % 8 & 1);
}

#define CONVERTED(type) \
    for (ptrdiff_t i = 0; i < n; i++) out[i] = (double)((const type *)values)[offset + i]

/* `format` is c, s, i or l for integers of 1 to 8 bytes, or g for doubles. Null becomes NaN. */
VECTORISED void as_doubles(const struct ArrowArray *array, char format, double *__restrict out) {
    const uint8_t *valid = (const uint8_t *)array->buffers[0];
    const void *values = array->buffers[1];
    ptrdiff_t n = array->length, offset = array->offset, row = 0;
    if (format == 'c') CONVERTED(int8_t);
    else if (format == 's') CONVERTED(int16_t);
    else if (format == 'i') CONVERTED(int32_t);
    else if (format == 'l') CONVERTED(int64_t);
    else CONVERTED(double);
    if (!valid || array->null_count == 0) return;
    for (; row < n && (offset + row) % 8; row++) out[row] = is_present(array, row) ? out[row] : NAN;
    for (; row + 32 <= n; row += 32) {
        const uint8_t *bytes = valid + (offset + row) / 8;
        uint64_t bits = bytes[0] | bytes[1] << 8 | bytes[2] << 16 | (uint64_t)bytes[3] << 24;
        for (uint64_t k = 0; k < 32; k++) out[row + k] = bits >> k & 1 ? out[row + k] : NAN;
    }
    for (; row < n; row++) out[row] = is_present(array, row) ? out[row] : NAN;
}

#define STORED(type, least)                                                   \
    for (ptrdiff_t first = 0; first < n; first += 64) {                       \
        const type *in = (const type *)array->buffers[1] + array->offset + first; \
        uint8_t present[64] = {0};                                            \
        ptrdiff_t size = n - first < 64 ? n - first : 64;                     \
        for (ptrdiff_t i = 0; i < size; i++) present[i] = in[i] != (least);   \
        if (matches(present, 1) != present_bits(array, first, size)) return 0; \
        memcpy((type *)out + first, in, size * sizeof *in);                   \
    }

INLINED uint64_t present_bits(const struct ArrowArray *array, ptrdiff_t first, ptrdiff_t size) {
    const uint8_t *valid = (const uint8_t *)array->buffers[0];
    uint64_t bits = 0;
    if (!valid) return ~bits >> (64 - size);
    if (LOW_BYTE_FIRST && size == 64 && array->offset % 8 == 0) return word_at(valid + (array->offset + first) / 8);
    for (ptrdiff_t i = 0; i < size; i++) bits |= (uint64_t)is_present(array, first + i) << i;
    return bits;
}

/* Copies integers of one or two bytes, if just the nulls have the least value of the type, and says whether so. */
VECTORISED int copy_if_stored(const struct ArrowArray *array, int width, void *out) {
    ptrdiff_t n = array->length;
    if (width == 1) STORED(int8_t, INT8_MIN)
    else STORED(int16_t, INT16_MIN)
    return 1;
}

/* A string view holds a text of up to 12 bytes itself, padded with zeros, and points to a longer one. */
typedef struct {
    int32_t length, prefix, buffer, start;
} View;

INLINED const View *view_of(const struct ArrowArray *array, ptrdiff_t row) {
    return (const View *)array->buffers[1] + array->offset + row;
}

INLINED const char *long_text(const struct ArrowArray *array, const View *view) {
    return (const char *)array->buffers[2 + view->buffer] + view->start;
}

/* Whether every text starts and ends with a visible ASCII character, and is no marker. */
INLINED int all_tidy(const struct ArrowArray *source, const Markers *markers) {
    const struct ArrowArray array = *source;
    for (ptrdiff_t row = 0; row < array.length; row++) {
        if (!is_present(&array, row)) continue;
        const View *view = view_of(&array, row);
        int32_t length = view->length;
        const uint8_t *text = length <= 12 ? (const uint8_t *)view + 4 : (const uint8_t *)long_text(&array, view);
        if (!length || (uint8_t)(text[0] - '!') > '~' - '!' || (uint8_t)(text[length - 1] - '!') > '~' - '!') return 0;
        if (is_marker(markers, text, text + length)) return 0;
    }
    return 1;
}

INLINED uint64_t stirred(uint64_t state, uint64_t word) { return ((state >> 32 ^ state) + word) * 0x9E3779B97F4A7C15u; }

/* A text's first word has its length and four bytes. The second has eight more, or else the whole is at `rest`. */
typedef struct {
    uint64_t first, second;
    const char *rest;
    ptrdiff_t length;
} Text;

INLINED Text text_of(const struct ArrowArray *array, ptrdiff_t row) {
    const View *view = view_of(array, row);
    if (view->length <= 12) return (Text){word_at(view), word_at((const char *)view + 8), NULL, view->length};
    return (Text){word_at(view), 0, long_text(array, view), view->length};
}

INLINED uint64_t text_hash(Text text) {
    uint64_t state = stirred(0, text.first);
    if (!text.rest) return stirred(state, text.second);
    const char *last = text.rest + text.length - 8;
    for (const char *at = text.rest + 4; at < last; at += 8) state = stirred(state, word_at(at));
    return stirred(state, word_at(last));
}

INLINED int same_text(const Text *a, Text b) {
    return a->first == b.first && a->second == b.second && (!b.rest || !memcmp(a->rest, b.rest, b.length));
}

/* Numbers the texts of the arrays in order of first appearance, by open addressing: a cell holds a code plus one.
   Returns how many there are, or -1 if they would fill more than a quarter of the 2^bits cells. */
INLINED ptrdiff_t number_texts(const struct ArrowArray *arrays, ptrdiff_t chunks, int bits, uint32_t *cells, Text *known,
                               int64_t *__restrict codes, int64_t *__restrict firsts) {
    ptrdiff_t count = 0, size = (ptrdiff_t)1 << bits, place = 0;
    for (ptrdiff_t chunk = 0; chunk < chunks; chunk++) {
        const struct ArrowArray array = arrays[chunk];
        for (ptrdiff_t row = 0; row < array.length; row++, place++) {
            codes[place] = -1;
            if (!is_present(&array, row)) continue;
            Text text = text_of(&array, row);
            ptrdiff_t cell = text_hash(text) >> (64 - bits);
            while (cells[cell] && !same_text(known + cells[cell] - 1, text)) cell = (cell + 1) & (size - 1);
            if (!cells[cell]) {
                if (4 * count >= size) return -1;
                known[count] = text, firsts[count++] = place, cells[cell] = (uint32_t)count;
            }
            codes[place] = cells[cell] - 1;
        }
    }
    return count;
}

#endif
