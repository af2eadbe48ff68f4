/* Hold the chain's constants and the diariser's fitted scores, which come from the bundle. */
#pragma once

#include "bundle.h"
#include "classifier.h"

/* These are compiled in as well, and checked like the sizes in common.h. A band of bins excludes its stop. */
enum {
    AZIMUTH_STEP_DEG = 360 / AZIMUTHS,
    FLANK_DEG = 12,
    NEIGHBOURHOOD_DEG = 6,
    LOWEST_MONITORED_BIN = 8,
    STEERING_STEPS = 2,
    POWER_ITERATIONS = 3,
    HARMONIC_START = 3,
    HARMONIC_STOP = 80,
    ENVELOPE_BINS = 11,
    REFLECTION_START = 10,
    REFLECTION_STOP = 224,
    REFLECTION_STRIDE = 2,
    ONSET_LAGS = 6
};
extern const int RING_STRIDES[RINGS], WPE_EDGES[WPE_BANDS + 1], WPE_TAPS[WPE_BANDS];

enum { PEAK_CUES = 6, TRAITS = 14, PAIR_CUES = 2 * TRAITS + 32, SOURCE_CUES = TRAITS + 17, RUN_CUES = 13 };
enum { SPEAKER, NOISE, REFLECTION, STRAY, SOURCE_CLASSES };

typedef struct {
#define NUMBER(group, name) double group##_##name;
#define LIST(group, name, length) double group##_##name[length];
#include "constants.def"
#undef NUMBER
#undef LIST

    Classifier peak, pair, source, run;
    struct {
        double merge, speaker, new_id, settle, reluctance, activity, stream_confidence;
    } thresholds;
    bool detects_speech;
} Constants;

void read_constants(Constants *constants, Bundle *bundle);
