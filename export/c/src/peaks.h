/* Find a step's peaks in the network's maps, and give each the probability that someone speaks from there.
 * See backend/locating/step_peaks.py and activity.py. */
#pragma once

#include "sphere.h"

typedef struct {
    double activity, likelihood;
    double dominance; /* This is its share of the step's likelihoods, which the tracker fills in. */
    Vector point;
} Peak;

typedef struct {
    int column, ring;
    double value, flank;
    Vector towards;
} Maximum;

typedef struct {
    const Sphere *sphere;
    int cells;
    float likelihood[AZIMUTHS * RINGS], activity[AZIMUTHS * RINGS]; /* These are sums over the step's frames. */
    float combined[AZIMUTHS * RINGS];                               /* This is the geometric mean of their means. */
    int maximum_count;
    Maximum maxima[AZIMUTHS * RINGS];
} PeakFinder;

void add_maps(PeakFinder *finder, const float *likelihood, const float *activity);

/* End the step. Write its peaks, the strongest first, and return their number. */
int find_peaks(PeakFinder *finder, Peak peaks[MAX_PEAKS]);
