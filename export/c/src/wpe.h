/* Dereverberate by block-online weighted prediction error (WPE), with one filter for all speakers.
 * See `RecursiveWpe` in backend/beamforming/recursive.py. */
#pragma once

#include "covariance.h"

typedef struct {
    int first_bin, bins, taps;
    int64_t updated_at, frames; /* The latter counts those in the SCMs. */
    cfloat *covariances;        /* Each bin has the SCM of the past frames, the oldest first, and the present one. */
    cfloat *filters;            /* The shape is (bins, taps * microphones, microphones). */
    InversePower *inverse_powers;
} WpeBand;

typedef struct {
    const Constants *c;
    int microphones;
    int64_t frames;
    WpeBand bands[WPE_BANDS];
    cfloat *reverberant; /* This ring is (WPE_HISTORY, bins, microphones). */
    float direct[WPE_HISTORY][BINS];
} Wpe;

void init_wpe(Wpe *wpe, Context *context, int microphones, const Constants *c);
void restart_wpe(Wpe *wpe);

/* Dereverberate the next frame in place. `direct` is the sum of all direct-path masks. */
void dereverberate(Wpe *wpe, cfloat *spectrum, const float direct[BINS]);

/* Update the filters of the band that has waited longest. */
void update_wpe(Wpe *wpe);
