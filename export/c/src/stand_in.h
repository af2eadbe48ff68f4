/* Estimate dead microphones' signals for the networks, as one plane wave in each bin. See pipeline/stand_in.py. */
#pragma once

#include "sphere.h"

enum { STAND_IN_DIRECTIONS = GRID_VECTORS / 2 };

typedef struct {
    const Constants *c;
    const Array *array;
    Selection live;
    int directions;
    Vector front, grid[STAND_IN_DIRECTIONS];
    cfloat *steering; /* The shape is (directions, bins, microphones). */
} StandIn;

void init_stand_in(StandIn *stand_in, Context *context, const Array *array, const Constants *c);
void stand_in_for_all_but(StandIn *stand_in, const Selection *live);

/* Fill in a frame's dead microphones. Ties between directions go to the nearest of the `known` unit vectors. */
void complete_frame(const StandIn *stand_in, cfloat *spectrum, const Vector *known, int known_count);
