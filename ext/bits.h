/* Sets of 64 bytes as the bits of a word. METAFW_PORTABLE chooses the plain C that other processors get. */
#ifndef METAFW_BITS_H
#define METAFW_BITS_H

#include "dispatch.h"

#if defined(__SSE2__) && !defined(METAFW_PORTABLE)
#include <emmintrin.h>

/* Bit i is set if byte i of the 64 is the wanted one. */
INLINED uint64_t matches(const uint8_t *bytes, uint8_t wanted) {
    uint64_t bits = 0;
    for (int i = 0; i < 64; i += 16) {
        __m128i equal = _mm_cmpeq_epi8(_mm_loadu_si128((const __m128i *)(bytes + i)), _mm_set1_epi8((char)wanted));
        bits |= (uint64_t)_mm_movemask_epi8(equal) << i;
    }
    return bits;
}
#else
INLINED uint64_t matches(const uint8_t *bytes, uint8_t wanted) {
    uint8_t equal[64];
    uint64_t bits = 0, gathering = LOW_BYTE_FIRST ? 0x0102040810204080u : 0x8040201008040201u;
    for (int i = 0; i < 64; i++) equal[i] = bytes[i] == wanted;
    for (int i = 0; i < 64; i += 8) bits |= word_at(equal + i) * gathering >> 56 << i;
    return bits;
}
#endif

#if defined(__GNUC__) && !defined(METAFW_PORTABLE)
INLINED int bits_set(uint64_t bits) { return __builtin_popcountll(bits); }
INLINED int lowest_bit(uint64_t bits) { return __builtin_ctzll(bits); }
#else
INLINED int bits_set(uint64_t bits) {
    int count = 0;
    for (; bits; bits &= bits - 1) count++;
    return count;
}
INLINED int lowest_bit(uint64_t bits) { return bits_set(~bits & (bits - 1)); }
#endif

#endif
