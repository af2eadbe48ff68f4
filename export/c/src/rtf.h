/* Estimate a speaker's relative transfer function (RTF) by covariance whitening. See backend/beamforming/rtf.py. */
#pragma once

#include "covariance.h"

/* These are a speaker's SCMs. Each has one triangle for every bin. */
typedef struct {
    cfloat *mpdr, *speech, *interference;
} SpeakerCovariances;

/* Write the RTF. It and the anechoic steering vector are (bins, microphones). `loading` is the beamformer's. */
void estimate_rtf(const SpeakerCovariances *covariances, int microphones, double loading, const cfloat *anechoic,
                  cfloat *rtf, const Constants *c);
