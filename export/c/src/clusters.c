#include "clusters.h"

#include <stddef.h>

void init_clusters(Clusters *clusters, const Sphere *sphere, const Vector *grid) {
    clusters->sphere = sphere;
    clusters->grid = grid;
    clusters->heading.end_s = -INFINITY;
    for (int i = 0; i < MAX_ATTRIBUTIONS; i++) clusters->cluster_of[i] = NO_CLUSTER;
}

void copy_clusters(Clusters *copy, const Clusters *clusters) {
    memcpy(copy, clusters, offsetof(Clusters, items) + clusters->count * sizeof(Cluster));
    memcpy(copy->shared, clusters->shared, pair_index(clusters->count, 0) * sizeof(SharedEvidence));
}

static ClusterEnd end_at(const Sphere *sphere, const Line *line, double time_s) {
    Vector point = point_at(line, time_s, 0);
    return (ClusterEnd){time_s, local_azimuth_deg(sphere, direction_of(sphere, point)), point};
}

/* Follow the array's heading through a new cluster of one segment, and turn that cluster's azimuths into the room's.
 * All continuous motion of the dominant sound counts as the array's own. See backend/tracking/heading.py. */
static void follow_heading(Heading *heading, Cluster *cluster, const Constants *c) {
    double first_deg = cluster->start.room_azimuth_deg, final_deg = cluster->end.room_azimuth_deg;
    double before_deg = heading->turned_deg;
    if (cluster->end.time_s >= heading->end_s && cluster->own.dominance > cluster->own.active_s / 3) {
        double jump_deg = wrapped_deg(first_deg - heading->azimuth_deg);
        bool is_brief = cluster->end.time_s - cluster->start.time_s < c->heading_brief_s;
        bool follows = cluster->start.time_s - heading->end_s < c->heading_brief_s;
        if ((is_brief || heading->was_brief) && follows && fabs(jump_deg) < c->heading_longest_jump_deg)
            before_deg += jump_deg;
        *heading = (Heading){before_deg + wrapped_deg(final_deg - first_deg), cluster->end.time_s, final_deg, is_brief};
    }
    cluster->start.room_azimuth_deg -= before_deg;
    cluster->end.room_azimuth_deg -= heading->turned_deg;
    cluster->own.in_room = scaled(unit_vector(cluster->start.room_azimuth_deg, 0), cluster->own.likelihood);
}

static void renew_recent(Clusters *clusters, const Segments *segments, int first_cluster) {
    double oldest_s = clusters->now_s - clusters->sphere->c->evidence_horizon_s;
    int count = 0;
    for (int i = MAX(clusters->recent_count + segments->count - MAX_RECENT, 0); i < clusters->recent_count; i++)
        if (clusters->recent[i].line.end_s > oldest_s) clusters->recent[count++] = clusters->recent[i];
    for (int i = 0; i < segments->count; i++)
        clusters->recent[count++] =
            (RecentSegment){segments->items[i].line, segments->items[i].active_s, first_cluster + i};
    clusters->recent_count = count;
}

void extend_clusters(Clusters *clusters, const Segments *segments, double now_s) {
    const Sphere *sphere = clusters->sphere;
    int known = clusters->count;
    for (int i = 0; i < segments->count; i++) {
        const Segment *segment = &segments->items[i];
        Cluster *cluster = &clusters->items[known + i];
        measure_own_evidence(&cluster->own, segment, sphere, clusters->grid);
        cluster->start = end_at(sphere, &segment->line, segment->line.start_s);
        cluster->end = end_at(sphere, &segment->line, segment->line.end_s);
        follow_heading(&clusters->heading, cluster, sphere->c);

        SharedEvidence *row = &clusters->shared[pair_index(known + i, 0)];
        memset(row, 0, known * sizeof *row);
        for (const RecentSegment *old = clusters->recent; old < clusters->recent + clusters->recent_count; old++) {
            SharedEvidence link = link_evidence(sphere, &segment->line, segment->active_s, &old->line, old->active_s);
            add_shared_evidence(&row[old->cluster], &link);
        }
        for (int j = 0; j < i; j++) row[known + j] = pair_evidence(sphere, segments, segment, &segments->items[j]);
    }
    clusters->count += segments->count;
    clusters->now_s = now_s;
    renew_recent(clusters, segments, known);
}

void merge_clusters(Clusters *clusters, int kept, int merged) {
    Cluster *ours = &clusters->items[kept], *theirs = &clusters->items[merged];
    add_own_evidence(&ours->own, &theirs->own);
    if (theirs->start.time_s < ours->start.time_s) ours->start = theirs->start;
    if (theirs->end.time_s > ours->end.time_s) ours->end = theirs->end;
    for (int other = 0; other < clusters->count; other++)
        if (other != kept && other != merged)
            add_shared_evidence(&clusters->shared[pair_index(kept, other)],
                                &clusters->shared[pair_index(merged, other)]);
    for (int i = 0; i < clusters->recent_count; i++)
        if (clusters->recent[i].cluster == merged) clusters->recent[i].cluster = kept;
    for (int i = 0; i < MAX_ATTRIBUTIONS; i++)
        if (clusters->cluster_of[i] == merged) clusters->cluster_of[i] = kept;
}

void keep_clusters(Clusters *clusters, const bool *is_kept, int *numbers) {
    int count = 0, recent_count = 0;
    for (int old = 0; old < clusters->count; old++) {
        numbers[old] = is_kept[old] ? count++ : NO_CLUSTER;
        if (!is_kept[old] || numbers[old] == old) continue;
        clusters->items[numbers[old]] = clusters->items[old];
        for (int other = 0; other < old; other++)
            if (is_kept[other])
                clusters->shared[pair_index(numbers[old], numbers[other])] = clusters->shared[pair_index(old, other)];
    }
    for (int i = 0; i < clusters->recent_count; i++) {
        RecentSegment recent = clusters->recent[i];
        recent.cluster = numbers[recent.cluster];
        if (recent.cluster != NO_CLUSTER) clusters->recent[recent_count++] = recent;
    }
    for (int i = 0; i < MAX_ATTRIBUTIONS; i++)
        if (clusters->cluster_of[i] != NO_CLUSTER) clusters->cluster_of[i] = numbers[clusters->cluster_of[i]];
    clusters->count = count;
    clusters->recent_count = recent_count;
}

double silent_s(const Clusters *clusters, int number) {
    return fmax(clusters->now_s - clusters->items[number].end.time_s, 0);
}
