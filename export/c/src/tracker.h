/* Chain peaks into tracklets with alpha-beta filters and greedy data association. See backend/tracking/tracker.py. */
#pragma once

#include "peaks.h"

typedef struct {
    int64_t id; /* Ids count from 1, and an unused entry has 0. */
    int64_t born_at, last_step;
    Vector point, velocity;
    double top_likelihood;
    Peak peaks[CHUNK_STEPS]; /* These are the present chunk's, with zeros for the steps in which it had none. */
} Tracklet;

typedef struct {
    const Sphere *sphere;
    int64_t steps, first_step; /* This many steps have been taken, and the present chunk began at that one. */
    int64_t last_id;
    Tracklet tracklets[MAX_TRACKLETS];
    int heard_count, heard[MAX_TRACKLETS]; /* These tracklets have peaks in the chunk, in the order of their first. */
} Tracker;

/* Take the next step's peaks. Write the index of each tracklet that got one, the strongest first, and return their
 * number. */
int track_peaks(Tracker *tracker, const Peak *peaks, int peak_count, int tracked[MAX_PEAKS]);

const Peak *latest_peak(const Tracker *tracker, int tracklet);

/* Forget the present chunk's peaks, and the tracklets that have ended. */
void begin_chunk(Tracker *tracker);
