/* Form an MVDR beam for each path of an excerpt, from spatial masks alone. See backend/voices/beams.py. */
#pragma once

#include "paths.h"

typedef float Spectrogram[EXCERPT_FRAMES][BINS];

typedef struct {
    Spectrogram power;               /* This is the mean over the microphones. */
    Spectrogram outputs[MAX_PATHS];  /* These are the beams' powers. */
    Spectrogram mismatch[MAX_PATHS]; /* It is near 0 for a plane wave from the path, and 1 on average. */
    Spectrogram shares[MAX_PATHS];   /* These spatial masks sum to 1 over the paths. */
    cfloat *steering;                /* This is room for (EXCERPT_STEPS, bins, microphones). */
} Beams;

void form_beams(Beams *beams, const Excerpt *excerpt, const Array *array, const Constants *c);
