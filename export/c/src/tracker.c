#include "tracker.h"

static bool is_alive(const Tracker *tracker, const Tracklet *tracklet, int64_t step) {
    return tracklet->id && step - tracklet->last_step <= tracker->sphere->c->tracker_longest_pause_steps;
}

static double pause_s(const Tracklet *tracklet, int64_t step) { return STEP_S * (double)(step - tracklet->last_step); }

static Vector predict(const Tracklet *tracklet, int64_t step) {
    return moved(tracklet->point, tracklet->velocity, pause_s(tracklet, step));
}

static void correct(Tracklet *tracklet, int64_t step, const Peak *peak, const Constants *c) {
    tracklet->top_likelihood = fmax(peak->likelihood, c->tracker_top_decay * tracklet->top_likelihood);
    double weight = fmin(1, 2 * peak->likelihood / tracklet->top_likelihood);
    Vector predicted = predict(tracklet, step), residual = minus(peak->point, predicted);
    tracklet->point = moved(predicted, residual, c->tracker_alpha * weight);
    tracklet->velocity = moved(tracklet->velocity, residual, c->tracker_beta * weight / pause_s(tracklet, step));
    tracklet->last_step = step;
}

/* Return the free tracklet whose prediction is nearest relative to its gate, or -1 if the peak is outside all gates. */
static int nearest_tracklet(const Tracker *tracker, const Peak *peak, int64_t step) {
    const Constants *c = tracker->sphere->c;
    int nearest = -1;
    double lowest_cost = 1;
    for (int i = 0; i < MAX_TRACKLETS; i++) {
        const Tracklet *tracklet = &tracker->tracklets[i];
        if (!is_alive(tracker, tracklet, step) || tracklet->last_step == step) continue;
        double gate_deg = c->tracker_gate_deg + c->tracker_gate_deg_s * pause_s(tracklet, step);
        double cost = gap_deg(tracker->sphere, peak->point, predict(tracklet, step)) / gate_deg;
        if (cost <= lowest_cost) {
            lowest_cost = cost;
            nearest = i;
        }
    }
    return nearest;
}

/* Return the tracklet that this peak continues or starts, or -1 if there is no room for another. */
static int associate(Tracker *tracker, const Peak *peak, int64_t step) {
    int index = nearest_tracklet(tracker, peak, step);
    if (index >= 0) {
        Tracklet *tracklet = &tracker->tracklets[index];
        if (tracklet->last_step < tracker->first_step) tracker->heard[tracker->heard_count++] = index;
        correct(tracklet, step, peak, tracker->sphere->c);
        return index;
    }
    for (index = 0; index < MAX_TRACKLETS; index++) {
        if (tracker->tracklets[index].id) continue;
        tracker->tracklets[index] = (Tracklet){.id = ++tracker->last_id,
                                               .born_at = step,
                                               .last_step = step,
                                               .point = peak->point,
                                               .top_likelihood = peak->likelihood};
        return tracker->heard[tracker->heard_count++] = index;
    }
    return -1;
}

int track_peaks(Tracker *tracker, const Peak *peaks, int peak_count, int tracked[MAX_PEAKS]) {
    int64_t step = tracker->steps++;
    Peak *kept[MAX_PEAKS];
    int count = 0;
    double total = 0;
    for (const Peak *peak = peaks; peak < peaks + peak_count; peak++) {
        bool is_side_lobe = false;
        for (int i = 0; i < count; i++)
            is_side_lobe |=
                gap_deg(tracker->sphere, peak->point, kept[i]->point) < tracker->sphere->c->tracker_side_lobe_deg;
        if (is_side_lobe || (tracked[count] = associate(tracker, peak, step)) < 0) continue;
        kept[count] = &tracker->tracklets[tracked[count]].peaks[step - tracker->first_step];
        *kept[count++] = *peak;
        total += peak->activity * peak->likelihood;
    }
    for (int i = 0; i < count; i++) kept[i]->dominance = kept[i]->activity * kept[i]->likelihood / total;
    return count;
}

const Peak *latest_peak(const Tracker *tracker, int tracklet) {
    return &tracker->tracklets[tracklet].peaks[tracker->steps - 1 - tracker->first_step];
}

void begin_chunk(Tracker *tracker) {
    tracker->first_step = tracker->steps;
    tracker->heard_count = 0;
    for (Tracklet *tracklet = tracker->tracklets; tracklet < tracker->tracklets + MAX_TRACKLETS; tracklet++) {
        if (!is_alive(tracker, tracklet, tracker->steps - 1)) tracklet->id = 0;
        memset(tracklet->peaks, 0, sizeof tracklet->peaks);
    }
}
