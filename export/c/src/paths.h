/* Link a chunk's segments into paths, each of which one beamformer follows. See backend/tracking/paths.py. */
#pragma once

#include "segments.h"

enum { EXCERPT_STEPS = CHUNK_STEPS + CONTEXT_STEPS, EXCERPT_FRAMES = EXCERPT_STEPS * STEP_FRAMES };

typedef struct {
    bool is_stationary;
    Vector towards[EXCERPT_STEPS];
    double likelihoods[EXCERPT_STEPS];
} Path;

/* These are the frames that are analysed, and the paths within them, the strongest first. */
typedef struct {
    int64_t first_step;
    int steps, frames, microphones, path_count;
    const cfloat *spectra[EXCERPT_FRAMES];
    Path paths[MAX_PATHS];
} Excerpt;

/* Write the strongest paths over the excerpt's steps, and set their segments' `path`. */
void link_into_paths(const Sphere *sphere, Segments *segments, Excerpt *excerpt);
