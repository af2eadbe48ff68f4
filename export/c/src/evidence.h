/* Measure the evidence that segments hold, alone and in pairs. See backend/diarisation/evidence.py.
 *
 * All of it is additive, so a cluster's evidence is the sum over its segments. */
#pragma once

#include "segments.h"

enum { PAUSES = 2, PLACES = 3 }; /* Links fade within two pauses, and nearness has three scales. */

/* These are sums over steps, each of which counts by its activity. */
typedef struct {
    double active_s, activity, likelihood, dominance, alone_s, speed_deg_s;
    double analysed_s, speech_s, harmonic_s, voice_s, voice_square, segments;
    double time, time_square, square; /* These and the vectors are moments, whose weights sum to `likelihood`. */
    Vector point, in_room;            /* The latter points to the azimuth in the room, and is set with the heading. */
    double voice[EMBEDDING_SIZE], occupancy[GRID_VECTORS];
} OwnEvidence;

/* These are sums over the pairs of a segment from each of two clusters. */
typedef struct {
    double together_s, swerve_deg_s, compared_s, similarities[SIMILARITY_CUES];
    double links[PAUSES], near_links[PAUSES][PLACES];
} SharedEvidence;

/* `grid` has the points of the network's steering vectors. */
void measure_own_evidence(OwnEvidence *own, const Segment *segment, const Sphere *sphere, const Vector *grid);
void add_own_evidence(OwnEvidence *sum, const OwnEvidence *own);

/* Return the evidence of continuity and turn-taking between two lines with these seconds of speech. */
SharedEvidence link_evidence(const Sphere *sphere, const Line *first, double first_s, const Line *second,
                             double second_s);

/* Return all the evidence between two of a chunk's segments, which can also overlap. */
SharedEvidence pair_evidence(const Sphere *sphere, const Segments *segments, const Segment *first,
                             const Segment *second);

void add_shared_evidence(SharedEvidence *sum, const SharedEvidence *shared);

double dot_product(const double *first, const double *second, int count);
