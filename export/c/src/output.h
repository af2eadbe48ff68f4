/* Pass each source through its beamformer, the refiner and its gate, into its present speaker's track.
 * See pipeline/streams/output.py. */
#pragma once

#include "refiner.h"
#include "sources.h"
#include "stft.h"

typedef struct {
    const Person *person;
    cfloat spectrum[BINS];
    float tail[HOP], audio[HOP];
} Track;

typedef struct {
    const Stft *stft;
    const Sources *sources;
    const Beamformers *beamformers;
    Refiner *refiner; /* It is NULL without the post-filter. */
    int speaker_count;
    mwslc_speaker speakers[MWSLC_MAX_SPEAKERS];
    Track tracks[MWSLC_MAX_SPEAKERS];
    int open_count, open_sources[MAX_SOURCES], open_speakers[MAX_SOURCES];
    Estimates estimates[MAX_SOURCES];
} Output;

/* Update who is active and where, for the frames from `first` up to `stop`. A person gets their id when they first
 * speak. */
void update_speakers(Output *output, int64_t first, int64_t stop);

/* Write each speaker's audio for the hop that this frame completes. */
void render_frame(Output *output, int64_t frame);
