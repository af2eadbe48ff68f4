/* Define the sizes, the types and the small functions that all stages share. */
#pragma once

#include <complex.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "mwslc.h"

#define PI 3.14159265358979323846
#define COUNT(array) ((int)(sizeof(array) / sizeof *(array)))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* These are compiled in, because they size or index buffers. A bundle that has other values is refused. */
enum {
    HOP = MWSLC_BLOCK_SAMPLES,
    FRAME_LENGTH = 2 * HOP,
    BINS = HOP + 1,
    STEP_FRAMES = 4,
    AZIMUTHS = 90,
    RINGS = 5,
    GRID_VECTORS = 270,
    LINE_AZIMUTHS = 181,
    BANDS = 64,
    EMBEDDING_SIZE = 128,
    DETECTOR_DELAY_STEPS = 5,
    PITCH_PERIODS = 92,
    CHUNK_STEPS = 20,
    CONTEXT_STEPS = 6,
    MAX_PATHS = 8,
    MAX_SOURCES = 24,
    MAX_CARRIED_CLUSTERS = 30,
    BEAMFORMER_HISTORY = 96,
    WPE_HISTORY = 64,
    WPE_BANDS = 3,
    WPE_UNKNOWNS = 28,
    SIMILARITY_CUES = 4
};

/* These bound what has no bound in Python. Weaker peaks and further tracklets are dropped. */
enum { MAX_MICROPHONES = 32, MAX_CHANNELS = 64, MAX_SLOTS = 16, MAX_PEAKS = 16, MAX_TRACKLETS = 64 };

#define BIN_HZ ((double)MWSLC_SAMPLE_RATE / FRAME_LENGTH)
#define STEP_S (STEP_FRAMES / ((double)MWSLC_SAMPLE_RATE / HOP))

/* A frame's spectrum is an array of these, (bins, microphones), as in the graph's input. */
typedef float complex cfloat;
typedef double complex cdouble;

static inline double square(double x) { return x * x; }
static inline double clip(double x, double low, double high) { return x < low ? low : x > high ? high : x; }
static inline double radians(double deg) { return deg * (PI / 180); }
static inline double degrees(double rad) { return rad * (180 / PI); }
static inline double modulo(double x, double period) { return x - period * floor(x / period); }
static inline double wrapped_deg(double deg) { return modulo(deg + 180, 360) - 180; }
static inline float power_of(cfloat z) { return crealf(z) * crealf(z) + cimagf(z) * cimagf(z); }
static inline double double_power_of(cdouble z) { return creal(z) * creal(z) + cimag(z) * cimag(z); }

/* Return values / |values|, and 1 for 0. */
static inline cdouble phasor(cdouble z) { return z == 0 ? 1 : z / cabs(z); }

/* Return the row of a ring buffer that holds this frame, whose number can be negative. */
static inline int ring_row(int64_t frame, int rows) { return (int)((frame % rows + rows) % rows); }

static inline bool has_signal(const cfloat *values, int count) {
    for (int i = 0; i < count; i++)
        if (values[i] != 0) return true;
    return false;
}

typedef struct {
    double x, y, z;
} Vector;

static inline Vector scaled(Vector a, double factor) { return (Vector){a.x * factor, a.y * factor, a.z * factor}; }
static inline Vector plus(Vector a, Vector b) { return (Vector){a.x + b.x, a.y + b.y, a.z + b.z}; }
static inline Vector minus(Vector a, Vector b) { return (Vector){a.x - b.x, a.y - b.y, a.z - b.z}; }
static inline Vector moved(Vector a, Vector b, double factor) { return plus(a, scaled(b, factor)); }
static inline double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
static inline double norm(Vector a) { return sqrt(dot(a, a)); }
static inline Vector normalised(Vector a) { return scaled(a, 1 / MAX(norm(a), 1e-12)); }

static inline Vector cross(Vector a, Vector b) {
    return (Vector){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

/* Fill `order` with the indices of the keys in rising order, stably. Unlike `qsort`, this never allocates. */
static inline void argsort(const double *keys, int count, int *order) {
    for (int i = 0; i < count; i++) {
        int place = i;
        for (; place > 0 && keys[order[place - 1]] > keys[i]; place--) order[place] = order[place - 1];
        order[place] = i;
    }
}
