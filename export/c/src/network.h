/* Run the steered network block by block, and give its slots for masks to sources. See runtime/online.py. */
#pragma once

#include "graph.h"
#include "sphere.h"

/* This lists the sources that are to get masks, with the directions to steer to. */
typedef struct {
    int count, sources[MAX_SLOTS];
    Vector towards[MAX_SLOTS];
} Steered;

/* These are one frame's masks, for the sources that have a slot. */
typedef struct {
    int count, sources[MAX_SLOTS];
    float ratio[MAX_SLOTS][BINS], direct[MAX_SLOTS][BINS];
} Masks;

typedef struct {
    const Constants *c;
    Graph graph;
    int frames, slots, microphones;
    int cells; /* A frame's maps have this many values: (azimuths, rings), or one for each degree of a line. */
    float *spectrum, *directions;
    const float *likelihood, *activity, *masks;
    int occupants[MAX_SLOTS]; /* Each slot has a source's number, or -1. */
    int64_t frames_since_silence;
} Network;

void open_network(Network *network, Bundle *bundle, const Array *array, const Sphere *sphere);

/* Run a block (frames, bins, microphones). Its maps are then in `likelihood` and `activity`. */
void run_network(Network *network, const cfloat *block, const Steered *steered);

void read_masks(const Network *network, int frame, Masks *masks);
