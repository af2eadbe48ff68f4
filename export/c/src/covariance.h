/* Accumulate and solve one bin's spatial covariance matrices (SCMs). See backend/beamforming/linear_algebra.py.
 *
 * A Hermitian matrix is stored as its lower triangle, row by row. Sums are in single precision, and solves in double.
 */
#pragma once

#include "constants.h"

enum { MAX_ORDER = MAX_MICROPHONES, MAX_SNAPSHOTS = 128, LANES = 4 };

static inline int triangle(int rows) { return rows * (rows + 1) / 2; }

/* This is the Cholesky factor L of R = L L^H, with the reciprocals of its diagonal in place of that. */
typedef struct {
    int order;
    cdouble lower[MAX_ORDER * (MAX_ORDER + 1) / 2];
} Cholesky;

/* This follows a power's running mean, which gives the floor of the weights 1 / power. */
typedef struct {
    float mean;
} InversePower;

/* These are one bin's vectors y[t], which begin `stride` values apart and can overlap. */
typedef struct {
    int frames, order, stride;
    cfloat values[MAX_SNAPSHOTS * MAX_ORDER + LANES];
} Snapshots;

/* Set the sizes. The caller then writes the values. */
void init_snapshots(Snapshots *y, int frames, int order, int stride);

/* Write sums[j] = the sum over t of factors[t] rows[t stride + j], for j below LANES. */
void combine_rows(const cfloat *factors, const cfloat *rows, int count, int stride, cfloat sums[LANES]);

/* Replace R by decay R + the sum over t of weights[t] y[t] y[t]^H. */
void update_covariance(cfloat *covariance, float decay, const Snapshots *y, const float *weights);

/* Return the diagonal loading that is this share of the mean diagonal. It is never 0, so silence stays invertible. */
double relative_loading(const cfloat *covariance, int order, double share);

/* Factorise R + loading I, where R is the first `order` rows and columns. */
void factorise(Cholesky *factor, const cfloat *covariance, int order, double loading);

/* Replace x by R^-1 x. */
void solve(const Cholesky *factor, cdouble *x);

/* Replace a by w = R^-1 a / (a^H R^-1 a), which minimises w^H R w subject to w^H a = 1. */
void make_distortionless(const Cholesky *factor, cdouble *steering);

/* Replace a block's powers by their floored reciprocals. `total_frames` counts all frames so far, with this block. */
void invert_powers(InversePower *state, float *powers, int frames, int64_t total_frames, const Constants *c);
