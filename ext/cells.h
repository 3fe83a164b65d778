/* From delimited text to Arrow columns: numbers in their narrowest type, and text as string views.

   A tile of rows is cut into cells and then converted column by column, while it is in the first-level cache. */
#ifndef METAFW_CELLS_H
#define METAFW_CELLS_H

#include "arrow.h"
#include "delimiters.h"
#include "numerals.h"
#include "packing.h"

enum { PARSED, UNSURE, NO_MEMORY };
/* A tile's rows fill one word of a validity bitmap. */
enum { TILE_ROWS = 64, MEMO_BITS = 13, TEXT = sizeof(View) };

/* `width` is 1, 2, 4 or 8 for numbers, and TEXT for views. A column is `varied` once many of its cells have been
   no small integers. `marker` has the bytes of a short one that it has had. `buffers` is what Arrow is given. */
typedef struct {
    ptrdiff_t position;
    int width, varied;
    uint32_t marker, marker_span;
    int64_t nulls, text_size, text_room;
    uint8_t *valid, *values, *text;
    const void *buffers[4];
} Column;

typedef struct {
    uint64_t key;
    double value;
} Memo;

/* `mark` is the decimal mark, or -1. `memo` has the values of short cells seen before. */
typedef struct {
    int mark, plain_digits;
    Markers markers;
    Memo memo[1 << MEMO_BITS];
} Notation;

static void free_column(Column *column) {
    if (column) free(column->valid), free(column->values), free(column->text);
    free(column);
}

static Column *new_column(ptrdiff_t position, int numeric, ptrdiff_t rows) {
    Column *column = (Column *)calloc(1, sizeof *column);
    if (!column) return NULL;
    column->position = position, column->width = numeric ? 1 : TEXT;
    column->valid = (uint8_t *)malloc(rows / 8 + 8), column->values = (uint8_t *)malloc(rows * column->width + 1);
    if (column->valid && column->values) return column;
    free_column(column);
    return NULL;
}

/* Takes off the quotes, if the cell has them, and says whether it had. */
INLINED int unquote(const uint8_t **start, const uint8_t **end) {
    while (*end > *start && (*end)[-1] == '\r') --*end;
    if (*end - *start < 2 || **start != '"' || (*end)[-1] != '"') return 0;
    ++*start, --*end;
    return 1;
}

INLINED int read_number(const Notation *notation, const uint8_t *start, const uint8_t *end, double *value) {
    unquote(&start, &end);
    while (start < end && *start == ' ') start++;
    while (start < end && end[-1] == ' ') end--;
    *value = NAN;
    if (start == end || is_marker(&notation->markers, start, end)) return 1;
    return read_numeral(start, end, notation->mark, value);
}

/* Stores the values of the rows from `first` on, after widening the earlier ones if these need more bytes. */
INLINED int store_numbers(Column *column, const double *tile, ptrdiff_t first, ptrdiff_t n, ptrdiff_t rows) {
    int width = column->width < 8 ? width_needed(tile, n) : 8;
    if (width > column->width) {
        uint8_t *wider = (uint8_t *)malloc(rows * width);
        double earlier[TILE_ROWS];
        if (!wider) return NO_MEMORY;
        for (ptrdiff_t row = 0; row < first; row += TILE_ROWS) {
            widen(column->values + row * column->width, TILE_ROWS, column->width, earlier);
            narrow(earlier, TILE_ROWS, width, wider + row * width);
        }
        free(column->values);
        column->values = wider, column->width = width;
    }
    narrow(tile, n, column->width, column->values + first * column->width);
    return PARSED;
}

/* The cell between two delimiters, with the first of them, so that it is never zero. Of a cell over 7 bytes it is some
   last bytes, which are no short cell's key: a delimiter among them would be followed by an odd number of quotes. */
INLINED uint64_t key_of(const uint8_t *text, const int32_t *delimiters) {
    return word_at(text + delimiters[1] - 8) >> (8 * (uint32_t)(delimiters[0] - delimiters[1]) & 63);
}

INLINED Memo *memo_of(Notation *notation, uint64_t key) {
    return notation->memo + (key * 0x9E3779B97F4A7C15u >> (64 - MEMO_BITS));
}

/* A cell that is too long is not remembered. */
INLINED int recall_number(Notation *notation, const uint8_t *text, const int32_t *delimiters, double *value) {
    uint64_t key = LOW_BYTE_FIRST && delimiters[1] >= 8 && delimiters[1] - delimiters[0] <= 8 ? key_of(text, delimiters) : 0;
    Memo *memo = memo_of(notation, key);
    if (key && memo->key == key) return *value = memo->value, 1;
    const uint8_t *start = text + (delimiters[0] + 1), *end = text + delimiters[1];
    int is_short = key && start < end && !is_marker(&notation->markers, start, end);
    if (!(is_short && read_short_numeral(start, end, notation->mark, value)) && !read_number(notation, start, end, value))
        return 0;
    if (key) memo->key = key, memo->value = *value;
    return 1;
}

/* Row i's cell lies between the delimiters at before[i * stride] and the next place. */
VECTORISED int read_numbers(Notation *notation, const uint8_t *text, const int32_t *before, ptrdiff_t stride, ptrdiff_t n,
                            double *tile) {
    uint64_t unknown = 0;
    if (!LOW_BYTE_FIRST || before[1] < 8) unknown = ~unknown >> (64 - n);
    else
        /* Most short cells recur. They are looked up without a branch, so that the rows do not wait for each other. */
        for (ptrdiff_t i = n - 1; i >= 0; i--) {
            uint64_t key = key_of(text, before + i * stride);
            const Memo *memo = memo_of(notation, key);
            tile[i] = memo->value, unknown = 2 * unknown + (memo->key != key);
        }
    for (; unknown; unknown &= unknown - 1)
        if (!recall_number(notation, text, before + lowest_bit(unknown) * stride, tile + lowest_bit(unknown))) return UNSURE;
    return PARSED;
}

/* A full tile of flags, counts and gaps, side by side in vectors: each cell that is empty, the column's marker, or an
   integer of two characters at most. Returns a bit for each other cell. A gap is INT32_MIN. */
INLINED uint64_t read_small_integers(const Column *column, const uint8_t *text, const int32_t *before, ptrdiff_t stride,
                                     int32_t *__restrict tile) {
    uint32_t words[TILE_ROWS], spans[TILE_ROWS], marker = column->marker, marker_span = column->marker_span;
    uint32_t marker_bytes = marker_span > 1 ? UINT32_MAX << 8 * (5 - marker_span) : 0;
    int32_t masks[TILE_ROWS];
    uint8_t known[TILE_ROWS];
    for (int i = 0; i < TILE_ROWS; i++, before += stride)
        spans[i] = before[1] - before[0], memcpy(words + i, text + before[1] - 4, 4);
    /* Conditions are masks of all ones, or the compiler would branch on them. */
    for (int i = 0; i < TILE_ROWS; i++) {
        int32_t span = spans[i], units = (words[i] >> 24) ^ '0', tens = ((words[i] >> 16 & 255) ^ '0') & -(span == 3);
        int32_t gap = -(span == 1) | (-(span == (int32_t)marker_span) & -((words[i] & marker_bytes) == marker));
        int32_t negative = -(tens == ('-' ^ '0')) & -(units != 0);
        int32_t value = (-units & negative) | ((10 * tens + units) & ~negative);
        masks[i] = gap | (-((span | 1) == 3) & -(units < 10) & (-(tens < 10) | negative));
        tile[i] = (INT32_MIN & gap) | (value & ~gap);
    }
    for (int i = 0; i < TILE_ROWS; i++) known[i] = (uint8_t)masks[i];
    return matches(known, 0);
}

/* Whether the tile has only integers that fit the column as it is, most of them small. It is then stored, and `valid`
   has a bit for each that is present. Anything else is left to `read_numbers`. */
VECTORISED int stored_as_integers(Column *column, Notation *notation, const uint8_t *text, const int32_t *before,
                                  ptrdiff_t stride, ptrdiff_t first, uint64_t *valid) {
    int32_t tile[TILE_ROWS], most = column->width == 1 ? INT8_MAX : column->width == 2 ? INT16_MAX : INT32_MAX;
    uint64_t others = read_small_integers(column, text, before, stride, tile);
    for (int numbers = 0; others; others &= others - 1) {
        const int32_t *own = before + lowest_bit(others) * stride;
        uint32_t span = own[1] - own[0], word;
        double value;
        if (!recall_number(notation, text, own, &value) || fabs(value) > most) return 0;
        if (value == value && value != (int32_t)value) return 0;
        if (value == value && ++numbers > TILE_ROWS / 2) return column->varied = 1, 0;
        tile[lowest_bit(others)] = value == value ? (int32_t)value : INT32_MIN;
        memcpy(&word, text + own[1] - 4, 4);
        if (value != value && span <= 5) column->marker = word & UINT32_MAX << 8 * (5 - span), column->marker_span = span;
    }
    uint8_t present[TILE_ROWS], *out = column->values + first * column->width;
    for (int i = 0; i < TILE_ROWS; i++) present[i] = tile[i] != INT32_MIN;
    if (column->width == 1)
        for (int i = 0; i < TILE_ROWS; i++) ((int8_t *)out)[i] = (int8_t)(tile[i] > INT8_MIN ? tile[i] : INT8_MIN);
    else if (column->width == 2)
        for (int i = 0; i < TILE_ROWS; i++) ((int16_t *)out)[i] = (int16_t)(tile[i] > INT16_MIN ? tile[i] : INT16_MIN);
    else memcpy(out, tile, sizeof tile);
    return *valid = matches(present, 1), 1;
}

/* A text of up to 8 bytes that needs no unquoting, which is most labels and ids, becomes a view without a copy. */
INLINED int read_short_text(const uint8_t *text, const int32_t *delimiters, View *view) {
    uint32_t length = delimiters[1] - delimiters[0] - 1;
    const uint8_t *end = text + delimiters[1];
    if (!LOW_BYTE_FIRST || length - 1 >= 8 || delimiters[1] < 8 || *(end - length) == '"' || end[-1] == '\r') return 0;
    uint64_t bytes = word_at(end - 8) >> (-8 * length & 63), words[2] = {length | bytes << 32, bytes >> 32};
    memcpy(view, words, sizeof words);
    return 1;
}

INLINED int read_text(Column *column, const uint8_t *start, const uint8_t *end, View *view) {
    int quoted = unquote(&start, &end);
    if (!quoted && start < end && *start == '"') return UNSURE;
    if (column->text_size + (end - start) + 16 > column->text_room) {
        uint8_t *text = (uint8_t *)realloc(column->text, column->text_room = 2 * (column->text_size + (end - start)) + 16);
        if (!text) return NO_MEMORY;
        column->text = text;
    }
    /* The text is put where a long one stays. */
    uint8_t *copy = column->text + column->text_size;
    int32_t length = (int32_t)(end - start);
    memset(copy, 0, 16), memcpy(copy, start, length);
    if (quoted && memchr(start, '"', length)) {
        memset(copy, 0, length);
        for (length = 0; start < end; start++) {
            if (*start == '"' && (++start == end || *start != '"')) return UNSURE;
            copy[length++] = *start;
        }
    }
    view->length = length;
    memcpy((uint8_t *)view + 4, copy, 12);
    if (length > 12) view->buffer = 0, view->start = (int32_t)column->text_size, column->text_size += length;
    return PARSED;
}

INLINED int read_tile(Column *column, Notation *notation, const uint8_t *text, const int32_t *before, ptrdiff_t stride,
                      ptrdiff_t first, ptrdiff_t n, ptrdiff_t rows) {
    uint8_t present[TILE_ROWS] = {0};
    uint64_t valid;
    int status = PARSED, small = column->width < 8 && !column->varied && notation->plain_digits && n == TILE_ROWS && first;
    if (column->width == TEXT) {
        View *views = (View *)column->values + first;
        for (ptrdiff_t i = 0; i < n; i++, before += stride) {
            present[i] = 1;
            if (read_short_text(text, before, views + i)) continue;
            if ((status = read_text(column, text + (before[0] + 1), text + before[1], views + i))) return status;
            present[i] = views[i].length > 0;
        }
        valid = matches(present, 1);
    } else if (!(small && stored_as_integers(column, notation, text, before, stride, first, &valid))) {
        double tile[TILE_ROWS];
        if ((status = read_numbers(notation, text, before, stride, n, tile))) return status;
        for (ptrdiff_t i = 0; i < n; i++) present[i] = tile[i] == tile[i];
        status = store_numbers(column, tile, first, n, rows), valid = matches(present, 1);
    }
    for (int byte = 0; byte < 8; byte++) column->valid[first / 8 + byte] = (uint8_t)(valid >> 8 * byte);
    column->nulls += n - bits_set(valid);
    return status;
}

/* Whether no marker is a small integer, such as -9 or 99. */
static int has_plain_digits(const Markers *markers) {
    for (int value = -9; value < 110; value++) {
        char text[16];
        int length = snprintf(text, sizeof text, value < 100 ? "%d" : "%02d", value % 100);
        if (is_marker(markers, (const uint8_t *)text, (const uint8_t *)text + length)) return 0;
    }
    return LOW_BYTE_FIRST;
}

/* The text is `rows` records, each of `cells` cells. `places` has room for a tile's, and SPARE more. */
VECTORISED int read_columns(const uint8_t *text, ptrdiff_t size, uint8_t separator, ptrdiff_t cells, ptrdiff_t rows,
                            Notation *notation, Column **columns, ptrdiff_t count, int32_t *places) {
    int32_t bits_of[256][8];
    list_bits(bits_of);
    Delimiters found = {text, size, separator, places, 1, .bits_of = bits_of};
    places[0] = -1, notation->plain_digits = rows >= 2 * TILE_ROWS && has_plain_digits(&notation->markers);
    for (ptrdiff_t first = 0; first < rows; first += TILE_ROWS) {
        ptrdiff_t n = rows - first < TILE_ROWS ? rows - first : TILE_ROWS;
        if (!find_records(&found, n, cells)) return UNSURE;
        for (ptrdiff_t k = 0; k < count; k++) {
            int status = read_tile(columns[k], notation, text, places + columns[k]->position, cells, first, n, rows);
            if (status) return status;
        }
        drop_places(&found, n * cells);
    }
    return places[0] == size - 1 && found.line_breaks == rows ? PARSED : UNSURE;
}

static void release_schema(struct ArrowSchema *schema) { schema->release = NULL; }

static void release_array(struct ArrowArray *array) {
    free_column((Column *)array->private_data);
    array->release = NULL;
}

/* The array owns the column from here on. Its memory is not Python's, so any thread may release it. */
static void export_column(Column *column, ptrdiff_t rows, struct ArrowSchema *schema, struct ArrowArray *array) {
    int width = column->width;
    const char *format = width == 1 ? "c" : width == 2 ? "s" : width == 4 ? "i" : width == 8 ? "g" : "vu";
    column->buffers[0] = column->nulls ? column->valid : NULL, column->buffers[1] = column->values;
    column->buffers[2] = column->text, column->buffers[3] = &column->text_size;
    *schema = (struct ArrowSchema){.format = format, .name = "", .flags = NULLABLE, .release = release_schema};
    *array = (struct ArrowArray){.length = rows, .null_count = column->nulls, .n_buffers = width == TEXT ? 4 : 2,
                                 .buffers = column->buffers, .release = release_array, .private_data = column};
}

#endif
