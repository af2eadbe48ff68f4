#include "covariance.h"

void init_snapshots(Snapshots *y, int frames, int order, int stride) {
    y->frames = frames;
    y->order = order;
    y->stride = stride;
    memset(y->values + (frames - 1) * stride + order, 0, LANES * sizeof(cfloat)); /* The last lanes read these. */
}

void combine_rows(const cfloat *factors, const cfloat *rows, int count, int stride, cfloat sums[LANES]) {
    /* The factors' two parts have separate sums, so that the loop is vectorised without shuffles, in registers. */
    float by_real[2 * LANES] = {0}, by_imaginary[2 * LANES] = {0};
    for (int t = 0; t < count; t++) {
        const float *row = (const float *)(rows + t * stride);
        float real = crealf(factors[t]), imaginary = cimagf(factors[t]);
#pragma omp simd
        for (int j = 0; j < 2 * LANES; j++) {
            by_real[j] += real * row[j];
            by_imaginary[j] += imaginary * row[j];
        }
    }
    float *parts = (float *)sums;
    for (int j = 0; j < 2 * LANES; j += 2) {
        parts[j] = by_real[j] - by_imaginary[j + 1];
        parts[j + 1] = by_real[j + 1] + by_imaginary[j];
    }
}

void update_covariance(cfloat *covariance, float decay, const Snapshots *y, const float *weights) {
    cfloat factors[MAX_SNAPSHOTS], sums[WPE_UNKNOWNS + MAX_ORDER + LANES];
    for (int i = 0; i < y->order; covariance += ++i) {
        for (int t = 0; t < y->frames; t++) factors[t] = weights[t] * conjf(y->values[t * y->stride + i]);
        for (int j = 0; j <= i; j += LANES) combine_rows(factors, y->values + j, y->frames, y->stride, sums + j);
        for (int j = 0; j <= i; j++) covariance[j] = decay * covariance[j] + conjf(sums[j]);
    }
}

double relative_loading(const cfloat *covariance, int order, double share) {
    double trace = 0;
    for (int i = 0; i < order; i++) trace += crealf(covariance[triangle(i) + i]);
    return share * trace / order + 1e-30;
}

void factorise(Cholesky *factor, const cfloat *covariance, int order, double loading) {
    factor->order = order;
    for (int i = 0; i < order; i++) {
        cdouble *row = factor->lower + triangle(i);
        double pivot = crealf(covariance[triangle(i) + i]) + loading;
        for (int j = 0; j < i; j++) {
            const cdouble *above = factor->lower + triangle(j);
            cdouble sum = covariance[triangle(i) + j];
            for (int n = 0; n < j; n++) sum -= row[n] * conj(above[n]);
            row[j] = sum * creal(above[j]);
            pivot -= double_power_of(row[j]);
        }
        row[i] = 1 / sqrt(MAX(pivot, loading / 2)); /* Only rounding can take a pivot below the loading. */
    }
}

void solve(const Cholesky *factor, cdouble *x) {
    for (int i = 0; i < factor->order; i++) {
        const cdouble *row = factor->lower + triangle(i);
        cdouble sum = x[i];
        for (int j = 0; j < i; j++) sum -= row[j] * x[j];
        x[i] = sum * creal(row[i]);
    }
    for (int i = factor->order - 1; i >= 0; i--) {
        const cdouble *row = factor->lower + triangle(i);
        cdouble solved = x[i] *= creal(row[i]);
        for (int j = 0; j < i; j++) x[j] -= conj(row[j]) * solved;
    }
}

void make_distortionless(const Cholesky *factor, cdouble *steering) {
    cdouble solved[MAX_ORDER];
    double gain = 0;
    memcpy(solved, steering, factor->order * sizeof *solved);
    solve(factor, solved);
    for (int m = 0; m < factor->order; m++) gain += creal(conj(steering[m]) * solved[m]);
    for (int m = 0; m < factor->order; m++) steering[m] = solved[m] * (1 / gain);
}

void invert_powers(InversePower *state, float *powers, int frames, int64_t total_frames, const Constants *c) {
    float sum = 0;
    for (int t = 0; t < frames; t++) sum += powers[t];
    state->mean += (sum - frames * state->mean) / (float)fmin((double)total_frames, c->recursive_time_constant_frames);
    float least = (float)c->recursive_power_floor * state->mean + 1e-25f;
    for (int t = 0; t < frames; t++) powers[t] = 1 / MAX(powers[t], least);
}
