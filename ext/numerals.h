/* Decimal numerals as correctly rounded doubles. */
#ifndef METAFW_NUMERALS_H
#define METAFW_NUMERALS_H

#include <float.h>
#include <stdio.h>
#include <stdlib.h>

#include "bits.h"

enum { LONGEST_NUMERAL = 80, DIGITS_IN_A_WORD = 19 };

static const double POWERS_OF_TEN[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                       1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

INLINED int is_digit(uint8_t byte) { return (uint8_t)(byte - '0') < 10; }

/* Eight digits' values, one in each byte. Neighbours are joined into pairs, fours and eight. */
INLINED uint32_t joined_digits(uint64_t digits) {
    digits = (digits * 10 + (digits >> 8)) & 0x00FF00FF00FF00FFu;
    digits = (digits * 100 + (digits >> 16)) & 0x0000FFFF0000FFFFu;
    return (uint32_t)(digits * 10000 + (digits >> 32));
}

/* Appends the digits at `at` to `whole`, which wraps around after 19 of them, and returns where they end. */
INLINED const uint8_t *after_digits(const uint8_t *at, const uint8_t *end, uint64_t *whole) {
    uint64_t sum = *whole;
    for (; LOW_BYTE_FIRST && end - at >= 8; at += 8) {
        uint64_t digits = word_at(at) ^ 0x3030303030303030u;
        if ((digits | (digits + 0x7676767676767676u)) & 0x8080808080808080u) break;
        sum = sum * 100000000 + joined_digits(digits);
    }
    for (; at < end && is_digit(*at); at++) sum = sum * 10 + (*at - '0');
    *whole = sum;
    return at;
}

/* whole / 10^places, by a long division by 5^places, which fits in a word up to 27 places. */
#ifdef __SIZEOF_INT128__
#define MOST_DIVIDED_PLACES 27
INLINED double divided(uint64_t whole, int places) {
    uint64_t divisor = 1, square = 5;
    for (int bit = 0; bit < 5; bit++, square *= square) divisor *= places >> bit & 1 ? square : 1;
    /* The quotient gets 62 or 63 bits. Its last one records a remainder, so that it rounds as the true value does. */
    int shift = 62 + __builtin_clzll(whole) - __builtin_clzll(divisor);
    unsigned __int128 dividend = (unsigned __int128)whole << shift;
    uint64_t quotient = (uint64_t)(dividend / divisor), bits = (uint64_t)(1023 - shift - places) << 52;
    double power;
    memcpy(&power, &bits, sizeof power);
    return (double)(int64_t)(quotient | ((uint64_t)dividend != quotient * divisor)) * power;
}
#else
#define MOST_DIVIDED_PLACES 0
#define divided(whole, places) 0.0
#endif

/* The digits go to strtod without their mark, which it would take from the locale. */
static double by_library(const uint8_t *at, const uint8_t *end, int exponent) {
    char digits[LONGEST_NUMERAL + 16], *next = digits;
    for (; at < end; at++)
        if (is_digit(*at)) *next++ = (char)*at;
    snprintf(next, 16, "e%d", exponent);
    return strtod(digits, NULL);
}

/* Whether the text, of 1 to 8 bytes, is digits with at most a minus and one decimal `mark`. It reads the 8 bytes before
   the end as one word, and has no branch on the number of digits. */
INLINED int read_short_numeral(const uint8_t *at, const uint8_t *end, int mark, double *value) {
    int negative = *at == '-', length = (int)(end - at) - negative;
    if (!length || FLT_EVAL_METHOD) return 0;
    uint64_t digits = (word_at(end - 8) ^ 0x3030303030303030u) & UINT64_MAX << 8 * (8 - length);
    uint64_t others = (digits | (digits + 0x7676767676767676u)) & 0x8080808080808080u;
    int places = others ? 7 - lowest_bit(others) / 8 : 0;
    if (others) {
        if ((others & (others - 1)) || end[-1 - places] != mark || length == 1) return 0;
        uint64_t whole = (others >> 7) - 1;
        digits = (digits & whole) << 8 | (digits & ~whole << 8);
    }
    *value = copysign(joined_digits(digits) / POWERS_OF_TEN[places], -negative);
    return 1;
}

/* Whether the text is a sign, digits with at most one decimal `mark`, and an exponent. A negative mark is none. */
INLINED int read_numeral(const uint8_t *at, const uint8_t *end, int mark, double *value) {
    if (at == end || end - at > LONGEST_NUMERAL) return 0;
    int negative = *at == '-', places = 0, marked = 0;
    uint64_t whole = 0, power = 0;
    const uint8_t *first = at + (negative | (*at == '+')), *last = after_digits(first, end, &whole);
    if (last < end && *last == mark) {
        at = last + 1, last = after_digits(at, end, &whole);
        places = (int)(last - at), marked = 1;
    }
    ptrdiff_t digits = last - first - marked;
    if (!digits) return 0;
    if (last < end) {
        if ((*last | 32) != 'e' || end - last < 2) return 0;
        at = last + 1 + (last[1] == '-' || last[1] == '+');
        if (at == end || end - at > 4 || after_digits(at, end, &power) != end) return 0;
        places += last[1] == '-' ? (int)power : -(int)power;
    }
    for (at = first; digits > DIGITS_IN_A_WORD && (*at == '0' || *at == mark); at++) digits -= *at == '0';
    /* Where both operands are exact, so is the rounding of their quotient or product. */
    int exact = FLT_EVAL_METHOD == 0 && whole <= (uint64_t)1 << 53 && abs(places) <= 22;
    if (digits <= DIGITS_IN_A_WORD && exact)
        *value = places < 0 ? (int64_t)whole * POWERS_OF_TEN[-places] : (int64_t)whole / POWERS_OF_TEN[places];
    else if (digits <= DIGITS_IN_A_WORD && whole && places > 0 && places <= MOST_DIVIDED_PLACES)
        *value = divided(whole, places);
    else
        *value = by_library(first, last, -places);
    *value = copysign(*value, -negative);
    return 1;
}

#endif
