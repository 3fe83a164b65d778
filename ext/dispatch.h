/* Run-time choice of vector instructions: one build serves every x86-64 processor. */
#ifndef METAFW_DISPATCH_H
#define METAFW_DISPATCH_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* The clones are resolved through ifunc, which only glibc has. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#if __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"), unused)) static
#else
#define VECTORISED __attribute__((target_clones("avx2", "default"), unused)) static
#endif
#else
#define VECTORISED static inline
#endif

#if defined(__GNUC__)
#define INLINED static inline __attribute__((always_inline))
#define UNLIKELY(condition) __builtin_expect(condition, 0)
#else
#define INLINED static inline
#define UNLIKELY(condition) (condition)
#endif

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#define LOW_BYTE_FIRST 0
#else
#define LOW_BYTE_FIRST 1
#endif

INLINED uint64_t word_at(const void *place) {
    uint64_t word;
    memcpy(&word, place, sizeof word);
    return word;
}

/* Rows are short, and the compiler's own vector loops spend longer on their checks and tails than on such a row. */
#if defined(__GNUC__) && !defined(METAFW_PORTABLE)
#define HAS_QUADS 1
typedef double quad __attribute__((vector_size(32), aligned(8)));
#define QUAD(pointer) (*(quad *)(pointer))
#define PREFETCH(address) __builtin_prefetch((const void *)(address), 0, 2)
#else
#define HAS_QUADS 0
#define PREFETCH(address)
#endif

/* Runs `statement` for each i up to n, when fewer than four are left. */
#define LAST_FEW(statement) \
    if (i < n) { statement; if (++i < n) { statement; if (++i < n) statement; } }

INLINED double dot(const double *a, const double *b, ptrdiff_t n) {
    double sum = 0;
    ptrdiff_t i = 0;
#if HAS_QUADS
    quad even = {0}, odd = {0};
    for (; i + 8 <= n; i += 8) even += QUAD(a + i) * QUAD(b + i), odd += QUAD(a + i + 4) * QUAD(b + i + 4);
    if (i + 4 <= n) even += QUAD(a + i) * QUAD(b + i), i += 4;
    LAST_FEW(sum += a[i] * b[i])
    even += odd;
    return sum + ((even[0] + even[2]) + (even[1] + even[3]));
#else
    for (; i < n; i++) sum += a[i] * b[i];
    return sum;
#endif
}

/* y += a x */
INLINED void axpy(double a, const double *x, double *y, ptrdiff_t n) {
    ptrdiff_t i = 0;
#if HAS_QUADS
    for (; i + 4 <= n; i += 4) QUAD(y + i) += a * QUAD(x + i);
    LAST_FEW(y[i] += a * x[i])
#else
    for (; i < n; i++) y[i] += a * x[i];
#endif
}

/* y = a x */
INLINED void scale(double a, const double *x, double *y, ptrdiff_t n) {
    ptrdiff_t i = 0;
#if HAS_QUADS
    for (; i + 4 <= n; i += 4) QUAD(y + i) = a * QUAD(x + i);
    LAST_FEW(y[i] = a * x[i])
#else
    for (; i < n; i++) y[i] = a * x[i];
#endif
}

VECTORISED double vector_dot(const double *a, const double *b, ptrdiff_t n) { return dot(a, b, n); }
VECTORISED void vector_axpy(double a, const double *x, double *y, ptrdiff_t n) { axpy(a, x, y, n); }

#endif
