/* Turn samples into frames without a DC offset, and detect dead microphones.
 * See pipeline/streams/input.py and working_microphones.py. */
#pragma once

#include "array.h"
#include "stft.h"

typedef struct {
    float samples[FRAME_LENGTH], offset;
    bool is_dead;
    int contrary_frames; /* Its power has contradicted `is_dead` for this many frames in a row. */
    double dead_power;
} Microphone;

typedef struct {
    const Constants *c;
    const Array *array;
    const Stft *stft;
    Microphone *microphones;
    int filled; /* The present hop has this many samples. */
    double dc_steps;
    Selection live; /* These are to be used. If too few work to find a direction, it has all. */
} Input;

void init_input(Input *input, Context *context, const Array *array, const Stft *stft, const Constants *c);

/* Take one sample of each of the device's channels, and return whether that completes a frame. */
bool add_sample(Input *input, const float *channels);

/* Write the complete frame's spectrum, and update `live`. */
void take_frame(Input *input, cfloat *spectrum);

uint64_t dead_channels(const Input *input);
