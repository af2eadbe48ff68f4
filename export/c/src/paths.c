#include "paths.h"

/* Each segment joins the group whose end is nearest, or starts one. Write each one's group, and return their number. */
static int link_segments(const Sphere *sphere, const Segments *segments, int *groups) {
    const Line *ends[MAX_TRACKLETS];
    int count = 0;
    for (int i = 0; i < segments->count; i++) {
        const Line *line = &segments->items[i].line;
        double nearest_deg = sphere->c->paths_same_place_deg;
        groups[i] = count;
        for (int group = 0; group < count; group++) {
            double distance_deg = nearest_gap_deg(sphere, line, ends[group], 0);
            if (distance_deg < nearest_deg) {
                nearest_deg = distance_deg;
                groups[i] = group;
            }
        }
        if (groups[i] == count)
            ends[count++] = line;
        else if (line->end_s > ends[groups[i]]->end_s)
            ends[groups[i]] = line;
    }
    return count;
}

/* Return the point at this time on the nearest segment. Where segments overlap, the strongest wins. */
static Vector point_along(const Segment *const *members, int count, double time_s) {
    const Segment *nearest = members[0];
    double lowest = INFINITY;
    for (int i = 0; i < count; i++) {
        const Line *line = &members[i]->line;
        double cost = fmax(fmax(line->start_s - time_s, time_s - line->end_s), 0) - 1e-4 * members[i]->support_s;
        if (cost < lowest) {
            lowest = cost;
            nearest = members[i];
        }
    }
    return point_at(&nearest->line, time_s, 0);
}

static void trace_path(const Sphere *sphere, const Segment *const *members, int count, const Excerpt *excerpt,
                       Path *path) {
    Vector centre = {0, 0, 0};
    double total = 0, spread_deg = 0;
    memset(path->likelihoods, 0, sizeof path->likelihoods);
    for (int i = 0; i < count; i++) total += square(members[i]->support_s);
    for (int i = 0; i < count; i++)
        centre = moved(centre, members[i]->line.point, square(members[i]->support_s) / total);
    for (int i = 0; i < count; i++) {
        const Line *line = &members[i]->line;
        double ends_deg = gap_deg(sphere, point_at(line, line->start_s, 0), centre) +
                          gap_deg(sphere, point_at(line, line->end_s, 0), centre);
        spread_deg += ends_deg / 2 * square(members[i]->support_s) / total;
        double *likelihoods = path->likelihoods + (members[i]->first_step - excerpt->first_step);
        for (int step = 0; step < members[i]->steps; step++)
            likelihoods[step] = fmax(likelihoods[step], members[i]->peaks[step].likelihood);
    }
    path->is_stationary = spread_deg <= sphere->c->paths_stationary_deg;
    for (int step = 0; step < excerpt->steps; step++) {
        double time_s = STEP_S * ((double)(excerpt->first_step + step) + 0.5);
        path->towards[step] = direction_of(sphere, path->is_stationary ? centre : point_along(members, count, time_s));
    }
}

void link_into_paths(const Sphere *sphere, Segments *segments, Excerpt *excerpt) {
    int groups[MAX_TRACKLETS], order[MAX_TRACKLETS], group_count = link_segments(sphere, segments, groups);
    double active_s[MAX_TRACKLETS] = {0}, negated_strengths[MAX_TRACKLETS] = {0};
    for (int i = 0; i < segments->count; i++) {
        const Segment *segment = &segments->items[i];
        active_s[groups[i]] += segment->active_s;
        for (int step = 0; step < segment->steps; step++)
            negated_strengths[groups[i]] -= segment->peaks[step].activity * segment->peaks[step].likelihood;
    }
    argsort(negated_strengths, group_count, order);
    excerpt->path_count = 0;
    for (int rank = 0; rank < group_count && excerpt->path_count < MAX_PATHS; rank++) {
        if (active_s[order[rank]] < sphere->c->analysis_least_active_s) continue;
        const Segment *members[MAX_TRACKLETS] = {NULL};
        int count = 0;
        for (int i = 0; i < segments->count; i++) {
            if (groups[i] != order[rank]) continue;
            segments->items[i].path = excerpt->path_count;
            members[count++] = &segments->items[i];
        }
        trace_path(sphere, members, count, excerpt, &excerpt->paths[excerpt->path_count++]);
    }
}
