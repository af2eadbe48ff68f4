/* Describe a microphone array and its response to sound, in free field or around a rigid sphere. See core/geometry.py.
 */
#pragma once

#include "constants.h"

typedef struct {
    int count; /* This is the number of microphones. */
    Vector positions[MAX_MICROPHONES];
    int channels[MAX_MICROPHONES];
    float polarities[MAX_MICROPHONES];
    bool picks_channels, has_playback;
    double speed_of_sound;
    int orders;           /* It is 0 without a body. */
    const cfloat *series; /* These are the pressure's Legendre coefficients, (microphones, bins, orders). */
    Vector outwards[MAX_MICROPHONES];
} Array;

/* This lists some of an array's microphones, in rising order. */
typedef struct {
    int count, indices[MAX_MICROPHONES];
} Selection;

void read_array(Array *array, Bundle *bundle, const Constants *c);
Selection all_microphones(const Array *array);

/* Write the anechoic steering vector (bins, microphones) for a unit vector. The first microphone is the reference. */
void steering_vector(const Array *array, Vector towards, cfloat *steering);

/* Return the coherence of two microphones in a spherically isotropic sound field. */
cdouble diffuse_coherence(const Array *array, int bin, int first, int second);
