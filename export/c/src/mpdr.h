/* Learn one speaker's weighted minimum power distortionless response (MPDR) beamformer, which follows WPE.
 * See `RecursiveBeamformer` in backend/beamforming/recursive.py. */
#pragma once

#include "array.h"
#include "rtf.h"

/* This points to the frames since the last update: spectra (bins, all microphones), and masks (bins). */
typedef struct {
    int frames, microphones;
    const cfloat *spectra[BEAMFORMER_HISTORY];
    const float *ratio[BEAMFORMER_HISTORY], *direct[BEAMFORMER_HISTORY];
} MaskedBlock;

typedef struct {
    int64_t frames, rtf_at; /* The SCMs have this many frames, and had that many when the RTF was estimated. */
    SpeakerCovariances covariances;
    cfloat *recent; /* This SCM has the weights of `covariances.mpdr`, and forgets far sooner. */
    InversePower inverse_lambda[BINS], inverse_power[BINS];
    float speech_frames[BINS];
    cfloat *correction; /* This factor (bins, live microphones) turns the anechoic vector towards the RTF. */
} Mpdr;

void init_mpdr(Mpdr *mpdr, Context *context, int microphones);
void restart_mpdr(Mpdr *mpdr, int microphones);

/* Learn from a block, and write the new weights. They and `anechoic` are (bins, live microphones). */
void update_mpdr(Mpdr *mpdr, const MaskedBlock *block, const Selection *live, const cfloat *anechoic,
                 bool is_stationary, cfloat *weights, const Constants *c);
