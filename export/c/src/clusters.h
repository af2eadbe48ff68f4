/* Keep clusters of segments with their evidence and their members. See `Clusters` in backend/diarisation/features.py.
 */
#pragma once

#include "evidence.h"

enum {
    MAX_CLUSTERS =
        MAX_CARRIED_CLUSTERS + 2 * MAX_TRACKLETS, /* A view has a chunk more than is carried, and tries another. */
    MAX_RECENT = 5 * MAX_TRACKLETS,               /* Five chunks span the horizon of links. */
    MAX_ATTRIBUTIONS = 8 * MAX_TRACKLETS,
    NO_CLUSTER = -1
};

typedef struct {
    double time_s, room_azimuth_deg; /* The azimuth allows for how far the array seems to have turned. */
    Vector point;
} ClusterEnd;

typedef struct {
    OwnEvidence own;
    ClusterEnd start, end;
} Cluster;

/* This is a segment with which later ones can still be linked. */
typedef struct {
    Line line;
    double active_s;
    int cluster;
} RecentSegment;

/* This is the sum of the dominant sound's changes in azimuth, and when and where that sound ended. */
typedef struct {
    double turned_deg, end_s, azimuth_deg;
    bool was_brief; /* A quick turn breaks a tracklet into brief segments, and this sound ended with one. */
} Heading;

typedef struct {
    const Sphere *sphere;
    const Vector *grid;
    double now_s;
    Heading heading;
    int count, recent_count;
    int cluster_of[MAX_ATTRIBUTIONS]; /* This says to which cluster each of the diariser's attributions belongs. */
    RecentSegment recent[MAX_RECENT];
    Cluster items[MAX_CLUSTERS];
    SharedEvidence shared[MAX_CLUSTERS * (MAX_CLUSTERS - 1) / 2];
} Clusters;

/* Return the place in `shared` of two different clusters. */
static inline int pair_index(int first, int second) {
    return MAX(first, second) * (MAX(first, second) - 1) / 2 + MIN(first, second);
}

void init_clusters(Clusters *clusters, const Sphere *sphere, const Vector *grid);
void copy_clusters(Clusters *copy, const Clusters *clusters);

/* Add a cluster for each segment. The segments come after all earlier ones. */
void extend_clusters(Clusters *clusters, const Segments *segments, double now_s);

/* Add the second cluster's evidence and members to the first's. The second keeps its number, but is not to be used. */
void merge_clusters(Clusters *clusters, int kept, int merged);

/* Drop the other clusters, and write each former cluster's new number. */
void keep_clusters(Clusters *clusters, const bool *is_kept, int *numbers);

double silent_s(const Clusters *clusters, int number);
