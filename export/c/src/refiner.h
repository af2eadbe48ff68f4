/* Run the causal refiner, which is the neural post-filter. See backend/refining/causal_features.py. */
#pragma once

#include "beamformers.h"

/* This is what one source keeps between the frames in which it is refined. */
typedef struct {
    cfloat last[BINS];
    float mean_power[BINS], frames, *state;
} RefinerHistory;

typedef struct {
    const Constants *c;
    Graph graph;
    const Tensor *state;
    float *features;
    const float *gains;
    RefinerHistory histories[MAX_SOURCES];
} Refiner;

void open_refiner(Refiner *refiner, Bundle *bundle, const Constants *c);

/* Write a source's refined frame. `total` is the sum of all open sources' WPD outputs. */
void refine(Refiner *refiner, int source, const Estimates *estimates, const cfloat total[BINS], cfloat refined[BINS]);
