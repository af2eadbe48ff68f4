#include "segments.h"

/* Fit the line to the peaks by weighted least squares. It has no velocity unless they clearly move. */
static void fit_line(const Sphere *sphere, Segment *segment) {
    double weights[CHUNK_STEPS], offsets_s[CHUNK_STEPS], total = 0, mean_offset_s = 0, variance = 0;
    Vector mean = {0, 0, 0}, velocity = {0, 0, 0};
    int peak_count = 0;
    for (int i = 0; i < segment->steps; i++) {
        total += weights[i] = square(segment->peaks[i].activity * segment->peaks[i].likelihood);
        offsets_s[i] = STEP_S * (i - (segment->steps - 1) / 2.0);
        peak_count += segment->peaks[i].activity > 0;
    }
    for (int i = 0; i < segment->steps; i++) {
        weights[i] /= total;
        mean = moved(mean, segment->peaks[i].point, weights[i]);
        mean_offset_s += weights[i] * offsets_s[i];
    }
    for (int i = 0; i < segment->steps; i++) {
        variance += weights[i] * square(offsets_s[i] - mean_offset_s);
        velocity = moved(velocity, segment->peaks[i].point, weights[i] * (offsets_s[i] - mean_offset_s));
    }
    velocity = scaled(velocity, 1 / (variance + square(STEP_S)));
    double move_deg = gap_deg(sphere, mean, moved(mean, velocity, sqrt(12 * variance)));
    if (peak_count < sphere->c->segments_fewest_moving_peaks || move_deg < sphere->c->segments_least_move_deg)
        velocity = (Vector){0, 0, 0};
    segment->line =
        (Line){(double)segment->first_step * STEP_S, (double)(segment->first_step + segment->steps) * STEP_S,
               moved(mean, velocity, -mean_offset_s), velocity};
}

void gather_segments(const Tracker *tracker, Segments *segments) {
    segments->count = 0;
    memset(segments->is_compared, 0, sizeof segments->is_compared);
    for (int i = 0; i < tracker->heard_count; i++) {
        const Tracklet *tracklet = &tracker->tracklets[tracker->heard[i]];
        int first = 0, last = (int)(tracklet->last_step - tracker->first_step);
        while (first < last && tracklet->peaks[first].activity == 0) first++;
        Segment *segment = &segments->items[segments->count];
        *segment = (Segment){.tracklet = tracker->heard[i],
                             .steps = last - first + 1,
                             .first_step = tracker->first_step + first,
                             .path = -1};
        for (int step = 0; step < segment->steps; step++) {
            segment->peaks[step] = tracklet->peaks[first + step];
            segment->active_s += STEP_S * segment->peaks[step].activity;
            segment->support_s += STEP_S * segment->peaks[step].likelihood;
        }
        if (segment->active_s < tracker->sphere->c->segments_least_active_s) continue;
        fit_line(tracker->sphere, segment);
        segments->count++;
    }
}

Vector point_at(const Line *line, double time_s, double momentum_s) {
    double within_s = clip(time_s, line->start_s, line->end_s);
    double beyond_s = momentum_s > 0 ? momentum_s * tanh((time_s - within_s) / momentum_s) : 0;
    return moved(line->point, line->velocity, within_s + beyond_s - (line->start_s + line->end_s) / 2);
}

double pause_between_s(const Line *first, const Line *second) {
    return fmax(first->start_s, second->start_s) - fmin(first->end_s, second->end_s);
}

double nearest_gap_deg(const Sphere *sphere, const Line *first, const Line *second, double momentum_s) {
    double time_s = fmin(first->end_s, second->end_s) + pause_between_s(first, second) / 2;
    return gap_deg(sphere, point_at(first, time_s, momentum_s), point_at(second, time_s, momentum_s));
}
