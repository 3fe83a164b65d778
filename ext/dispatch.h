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
#else
#define INLINED static inline
#endif

/* Eight running sums, because the compiler may not reorder one. */
INLINED double dot(const double *__restrict a, const double *__restrict b, ptrdiff_t n) {
    double lane[8] = {0}, sum = 0;
    ptrdiff_t i = 0;
    for (; i + 8 <= n; i += 8)
        for (int k = 0; k < 8; k++) lane[k] += a[i + k] * b[i + k];
    for (; i < n; i++) sum += a[i] * b[i];
    return sum + ((lane[0] + lane[4]) + (lane[1] + lane[5])) + ((lane[2] + lane[6]) + (lane[3] + lane[7]));
}

INLINED void axpy(double a, const double *__restrict x, double *__restrict y, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) y[i] += a * x[i];
}

VECTORISED double vector_dot(const double *a, const double *b, ptrdiff_t n) { return dot(a, b, n); }
VECTORISED void vector_axpy(double a, const double *x, double *y, ptrdiff_t n) { axpy(a, x, y, n); }

#endif
