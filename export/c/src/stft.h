/* Compute the STFT and its inverse hop by hop, with a sine window. See core/stft.py. */
#pragma once

#include <kiss_fftr.h>

#include "context.h"

typedef struct {
    kiss_fftr_cfg forward, inverse;
    float window[FRAME_LENGTH];
} Stft;

void init_stft(Stft *stft, Context *context);

/* Write a frame's bins, `stride` values apart. */
void transform(const Stft *stft, const float samples[FRAME_LENGTH], cfloat *bins, int stride);

/* Write the hop that this frame completes. `tail` holds the last frame's second half, and is renewed. */
void overlap_add(const Stft *stft, const cfloat bins[BINS], float tail[HOP], float hop[HOP]);
