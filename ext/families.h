/* What a GLM family and link make of one block of linear predictors. */
#ifndef METAFW_FAMILIES_H
#define METAFW_FAMILIES_H

#include "design.h"

enum { GAUSSIAN, BINOMIAL, POISSON, GAMMA };
enum { IDENTITY, LOGIT, PROBIT, CLOGLOG, LOG, INVERSE };

/* With k = (d mu / d eta) / variance(mu): score (y - mu) k, and information k (d mu / d eta). */
typedef struct {
    double k[BLOCK], score[BLOCK], information[BLOCK];
} Terms;

/* exp to within two units in the last place, in a form that vectorises; it saturates at +-700. */
INLINED double bounded_exp(double x) {
    const double shift = 6755399441055744.0; /* adding 1.5 * 2^52 rounds to a whole number */
    x = x < -700 ? -700 : x;
    x = x > 700 ? 700 : x;
    double shifted = x * 1.4426950408889634 + shift, whole = shifted - shift;
    double r = (x - whole * 6.93147180369123816490e-01) - whole * 1.90821492927058770002e-10;
    double series = 1.0 / 6227020800;
    series = series * r + 1.0 / 479001600, series = series * r + 1.0 / 39916800;
    series = series * r + 1.0 / 3628800, series = series * r + 1.0 / 362880;
    series = series * r + 1.0 / 40320, series = series * r + 1.0 / 5040;
    series = series * r + 1.0 / 720, series = series * r + 1.0 / 120;
    series = series * r + 1.0 / 24, series = series * r + 1.0 / 6;
    series = series * r + 0.5, series = series * r + 1, series = series * r + 1;
    uint64_t bits;
    double power;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, 8);
    return series * power;
}

INLINED double weighted_sum(const double *values, const double *w, ptrdiff_t n) {
    double lane[8] = {0}, sum = 0;
    ptrdiff_t i = 0;
    if (w) return dot(values, w, n);
    for (; i + 8 <= n; i += 8)
        for (int k = 0; k < 8; k++) lane[k] += values[i + k];
    for (; i < n; i++) sum += values[i];
    return sum + ((lane[0] + lane[4]) + (lane[1] + lane[5])) + ((lane[2] + lane[6]) + (lane[3] + lane[7]));
}

VECTORISED double vector_sum(const double *values, ptrdiff_t n) { return weighted_sum(values, NULL, n); }

/* The weighted sum of the logarithms of numbers between 1 and 2. Those of weight one share a logarithm. */
INLINED double sum_of_logs(double *values, const double *w, ptrdiff_t n) {
    double lane[8] = {1, 1, 1, 1, 1, 1, 1, 1}, sum = 0;
    ptrdiff_t i = 0;
    for (; w && i < n; i++) {
        if (w[i] != 1 && w[i] != 0) sum += w[i] * log(values[i]);
        values[i] = w[i] == 1 ? values[i] : 1;
    }
    for (i = 0; i + 8 <= n; i += 8)
        for (int k = 0; k < 8; k++) lane[k] *= values[i + k];
    for (; i < n; i++) lane[0] *= values[i];
    return sum + log(lane[0] * lane[1] * lane[2] * lane[3] * lane[4] * lane[5] * lane[6] * lane[7]);
}

INLINED double logistic_block(const double *eta, const double *y, const double *w, ptrdiff_t n, Terms *out) {
    double linear[BLOCK], total[BLOCK];
    for (ptrdiff_t i = 0; i < n; i++) {
        double odds = bounded_exp(-fabs(eta[i])), likely = 1 / (1 + odds), unlikely = odds * likely;
        double one = eta[i] > 0 ? likely : unlikely, zero = eta[i] > 0 ? unlikely : likely;
        out->k[i] = 1;
        out->score[i] = y[i] * zero - (1 - y[i]) * one;
        out->information[i] = one * zero;
        linear[i] = ((eta[i] > 0 ? 1 : 0) - y[i]) * eta[i];
        total[i] = 1 + odds;
    }
    return weighted_sum(linear, w, n) + sum_of_logs(total, w, n);
}

INLINED double poisson_block(const double *eta, const double *y, const double *w, ptrdiff_t n, Terms *out) {
    double loss[BLOCK];
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean = bounded_exp(eta[i]);
        out->k[i] = 1;
        out->score[i] = y[i] - mean;
        out->information[i] = mean;
        loss[i] = mean - y[i] * eta[i];
    }
    return weighted_sum(loss, w, n);
}

/* `rest` is 1 - mean, computed on its own so that it keeps its digits in the upper tail. */
INLINED void inverse_link(int link, double eta, double *mean, double *rest, double *slope) {
    if (link == PROBIT) {
        double z = fmax(-25, fmin(25, eta)), tail = 0.5 * erfc(fabs(z) * 0.7071067811865476);
        *mean = z < 0 ? tail : 1 - tail, *rest = z < 0 ? 1 - tail : tail;
        *slope = 0.3989422804014327 * exp(-0.5 * z * z);
    } else if (link == CLOGLOG) {
        double rate = exp(fmax(-300, fmin(5.5, eta)));
        *mean = -expm1(-rate), *rest = exp(-rate), *slope = rate * *rest;
    } else {
        *mean = link == LOG ? bounded_exp(eta) : link == INVERSE ? 1 / eta : eta;
        *slope = link == LOG ? *mean : link == INVERSE ? -*mean * *mean : 1;
        *rest = 1 - *mean;
    }
}

/* Fills `out` and returns half the deviance, less a constant for binomial and Poisson data.
   A mean outside the family's range gives a loss that is not finite. */
VECTORISED double family_block(int family, int link, const double *eta, const double *y, const double *w, ptrdiff_t n,
                               Terms *out) {
    double loss[BLOCK];
    if (family == BINOMIAL && link == LOGIT) return logistic_block(eta, y, w, n, out);
    if (family == POISSON && link == LOG) return poisson_block(eta, y, w, n, out);
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean, rest, slope, variance = 1, residual;
        inverse_link(link, eta[i], &mean, &rest, &slope);
        residual = y[i] - mean;
        if (family == GAUSSIAN) {
            loss[i] = 0.5 * residual * residual;
        } else if (family == BINOMIAL) {
            variance = mean * rest, residual = y[i] * rest - (1 - y[i]) * mean;
            loss[i] = variance > 0 ? -(y[i] > 0 ? y[i] * log(mean) : 0) - (y[i] < 1 ? (1 - y[i]) * log(rest) : 0) : NAN;
        } else if (family == POISSON) {
            variance = mean, loss[i] = mean - y[i] * log(mean);
        } else {
            variance = mean * mean, loss[i] = residual / mean - log(y[i] / mean);
        }
        out->k[i] = slope / variance;
        out->score[i] = residual * out->k[i];
        out->information[i] = slope * out->k[i];
    }
    return weighted_sum(loss, w, n);
}

/* Adds to `sums` the squared residuals of counts, and their expectation and variance under the model. A row's square
   is Pearson's, unless the count's variance is under one: a rare event would then swamp the sum. A weight either
   `repeats` its row, or is its number of trials. */
VECTORISED void add_misfit(const Terms *terms, const double *w, int repeats, ptrdiff_t n, double *sums) {
    double score[BLOCK], information[BLOCK], observed[BLOCK], expected[BLOCK], variance[BLOCK];
    const double *u = terms->score, *v = terms->information;
    if (w && !repeats) {
        for (ptrdiff_t i = 0; i < n; i++) score[i] = w[i] * u[i], information[i] = w[i] * v[i];
        u = score, v = information, w = NULL;
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        double least = terms->k[i] * terms->k[i], inverse = 1 / (v[i] > least ? v[i] : least);
        observed[i] = u[i] * inverse * u[i];
        expected[i] = v[i] * inverse;
        variance[i] = expected[i] * (2 * expected[i] + least * inverse);
    }
    sums[0] += weighted_sum(observed, w, n);
    sums[1] += weighted_sum(expected, w, n);
    sums[2] += weighted_sum(variance, w, n);
}

/* log(1 + z) for z >= 0, to a few units in the last place, in a form that vectorises. */
INLINED double plain_log1p(double z) {
    double sum = 1 + z, scaled, whole;
    uint64_t bits, exponent;
    memcpy(&bits, &sum, 8);
    exponent = (bits + 0x00095F619980C433) >> 52; /* so that the rest lies between the square roots of 1/2 and 2 */
    bits -= (exponent - 1023) << 52, exponent |= 0x4330000000000000;
    memcpy(&scaled, &bits, 8), memcpy(&whole, &exponent, 8);
    double s = (scaled - 1) / (scaled + 1), t = s * s, series = 1.0 / 21;
    series = series * t + 1.0 / 19, series = series * t + 1.0 / 17, series = series * t + 1.0 / 15;
    series = series * t + 1.0 / 13, series = series * t + 1.0 / 11, series = series * t + 1.0 / 9;
    series = series * t + 1.0 / 7, series = series * t + 1.0 / 5, series = series * t + 1.0 / 3;
    return (whole - 4503599627371519.0) * 0.6931471805599453 + 2 * s * (1 + t * series) + (z - (sum - 1)) / sum;
}

/* Counts with the variance mean + alpha mean^2, under the log link. The loss leaves out what does not depend on the
   mean. Adds to `sums` the first two derivatives of minus that loss in alpha, and the sum of the squared means. */
VECTORISED double negative_binomial_block(double alpha, const double *eta, const double *y, const double *w,
                                          ptrdiff_t n, Terms *out, double *sums) {
    double loss[BLOCK], first[BLOCK], second[BLOCK], squares[BLOCK];
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean = bounded_exp(eta[i]), z = alpha * mean, k = 1 / (1 + z), logarithm = plain_log1p(z);
        /* h = (log(1 + z) - z / (1 + z)) / z^2 and its derivative cancel to noise near zero, so there they are series. */
        int small = z < 1e-3;
        double inverse = 1 / (small ? 1 : z), direct = (logarithm - z * k) * inverse * inverse;
        double h = small ? 0.5 + z * (-2.0 / 3 + z * (0.75 + z * (-0.8 + z * 5 / 6))) : direct;
        double slope = small ? -2.0 / 3 + z * (1.5 + z * (-2.4 + z * 10 / 3)) : (k * k - 2 * h) * inverse;
        out->k[i] = k;
        out->score[i] = (y[i] - mean) * k;
        out->information[i] = mean * k;
        loss[i] = y[i] * (logarithm - eta[i]) + mean * (k + z * h);
        first[i] = mean * (mean * h - y[i] * k);
        second[i] = mean * mean * (mean * slope + y[i] * k * k);
        squares[i] = mean * mean;
    }
    sums[0] += weighted_sum(first, w, n);
    sums[1] += weighted_sum(second, w, n);
    sums[2] += weighted_sum(squares, w, n);
    return weighted_sum(loss, w, n);
}

/* The check loss of quantile regression, convolved with a logistic density of scale `width`. */
VECTORISED double smoothed_check_block(double tau, double width, const double *eta, const double *y, const double *w,
                                       ptrdiff_t n, Terms *out) {
    double standard[BLOCK], level[BLOCK], inverse = 1 / width;
    for (ptrdiff_t i = 0; i < n; i++) standard[i] = (eta[i] - y[i]) * inverse, level[i] = tau;
    double loss = width * logistic_block(standard, level, w, n, out);
    /* The far tails are lost in rounding, and a row without weight is left out of the products. */
    for (ptrdiff_t i = 0; i < n; i++) out->information[i] = out->information[i] < 1e-18 ? 0 : out->information[i] * inverse;
    return loss;
}

#endif
