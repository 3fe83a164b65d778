/* The texts that stand for a missing value. */
#ifndef METAFW_MARKERS_H
#define METAFW_MARKERS_H

#include "dispatch.h"

/* Each marker in the run from `start` to `end` is followed by a NUL. `lengths` has, for each first byte, a bit for
   each marker's length modulo 64. */
typedef struct {
    const uint8_t *start, *end;
    uint64_t lengths[256];
} Markers;

/* The run must outlive the markers. */
INLINED void set_markers(Markers *markers, const uint8_t *run, ptrdiff_t size) {
    memset(markers, 0, sizeof *markers);
    markers->start = run, markers->end = run + size;
    for (size_t length; run < markers->end; run += length + 1)
        length = strlen((const char *)run), markers->lengths[*run] |= (uint64_t)1 << length % 64;
}

/* The text must not be empty. */
INLINED int is_marker(const Markers *markers, const uint8_t *start, const uint8_t *end) {
    size_t length, own = end - start;
    if (!UNLIKELY(markers->lengths[*start] >> own % 64 & 1)) return 0;
    for (const uint8_t *marker = markers->start; marker < markers->end; marker += length + 1)
        if ((length = strlen((const char *)marker)) == own && !memcmp(marker, start, own)) return 1;
    return 0;
}

#endif
