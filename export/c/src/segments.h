/* Describe each tracklet's part in a chunk by a straight line. See backend/tracking/tracklet_segments.py and motion.py.
 */
#pragma once

#include "tracker.h"

/* This passes through `point` at the middle of its time, with a constant velocity per second. */
typedef struct {
    double start_s, end_s;
    Vector point, velocity;
} Line;

typedef struct {
    int tracklet, steps;
    int64_t first_step;
    Peak peaks[CHUNK_STEPS];
    Line line;
    double active_s, support_s; /* These are the integrals of its activity and its likelihood. */

    /* The analysis fills these in. Until then `path` is -1. */
    int path;
    double speech_probability, harmonicity, embedding_s, embedding_sum[EMBEDDING_SIZE];
} Segment;

/* These are a chunk's segments in the order of time, with the cues on whether one path is a reflection of another. */
typedef struct {
    int count;
    Segment items[MAX_TRACKLETS];
    bool is_compared[MAX_PATHS][MAX_PATHS];
    double similarities[MAX_PATHS][MAX_PATHS][SIMILARITY_CUES];
} Segments;

/* Write the segments of the present chunk so far. */
void gather_segments(const Tracker *tracker, Segments *segments);

/* Return the line's point at this time. Beyond its ends, its velocity fades within `momentum_s`. */
Vector point_at(const Line *line, double time_s, double momentum_s);

/* Return the time between two lines, which is negative where they overlap. */
double pause_between_s(const Line *first, const Line *second);

/* Return the distance between two lines at the middle of their pause or overlap. */
double nearest_gap_deg(const Sphere *sphere, const Line *first, const Line *second, double momentum_s);
