#include "sources.h"

enum { NO_SOURCE = -1 };

void open_gate(Source *source, int64_t last_frame, const Constants *c) {
    source->gate_stop = fmax(source->gate_stop, (double)last_frame + c->activity_hold_frames + c->activity_fade_frames);
}

float gate_gain(const Source *source, int64_t frame, const Constants *c) {
    return (float)clip((source->gate_stop - (double)frame) / c->activity_fade_frames, 0, 1);
}

static void add_peak(Source *source, const SpokenPeak *spoken, int64_t now, const Sphere *sphere) {
    const Constants *c = sphere->c;
    source->weight = fmin(source->weight + spoken->peak.likelihood, c->activity_point_memory);
    double lag = gap_deg(sphere, source->point, spoken->tracklet_point) / c->activity_most_lag_deg;
    double share = fmin(spoken->peak.likelihood / source->weight + square(lag), 1);
    source->point = moved(source->point, minus(spoken->tracklet_point, source->point), share);
    source->towards = direction_of(sphere, source->point);
    if (spoken->is_speech)
        open_gate(source, now + STEP_FRAMES - 2, c); /* So it is open until the next step is tracked. */
    if (spoken->is_speech && spoken->confidence >= c->thresholds.stream_confidence) {
        source->speech_stop = (double)now + c->activity_speech_hold_frames;
        source->confidence = spoken->confidence;
    }
    if (source->attribution) source->attribution->holders--;
    source->attribution = spoken->attribution;
    source->attribution->holders++;
    source->tracklet_id = spoken->tracklet_id;
    source->heard_at = now;
}

/* Return the source for a new tracklet: a silent one in its place, or its walker's, or else a new one. */
static int source_for(Sources *sources, const SpokenPeak *spoken, int64_t now) {
    const Constants *c = sources->sphere->c;
    int nearest = NO_SOURCE, stalest = 0;
    double nearest_deg = INFINITY;
    for (int number = 0; number < sources->count; number++) {
        const Source *source = &sources->items[number];
        if (source->heard_at < sources->items[stalest].heard_at) stalest = number;
        if (source->heard_at == now) continue;
        double distance_deg = gap_deg(sources->sphere, source->point, spoken->peak.point);
        bool has_walked = source->attribution->person == spoken->attribution->person &&
                          now - source->heard_at < c->sources_walking_frames;
        if (distance_deg < nearest_deg && (distance_deg < c->paths_same_place_deg || has_walked)) {
            nearest_deg = distance_deg;
            nearest = number;
        }
    }
    if (nearest != NO_SOURCE) return nearest;
    if (sources->count == MAX_SOURCES) return stalest;
    sources->items[sources->count].point = spoken->tracklet_point;
    return sources->count++;
}

/* Give the slots for masks to the sources that spoke last, but only to one of those that are near each other. */
static void choose_steered(Sources *sources) {
    Steered *steered = &sources->steered;
    double negated_stops[MAX_SOURCES] = {0};
    int order[MAX_SOURCES];
    for (int number = 0; number < sources->count; number++) negated_stops[number] = -sources->items[number].speech_stop;
    argsort(negated_stops, sources->count, order);
    steered->count = 0;
    for (int rank = 0; rank < sources->count && steered->count < sources->slots; rank++) {
        const Source *source = &sources->items[order[rank]];
        bool is_near = false;
        for (int i = 0; i < steered->count; i++)
            is_near |= gap_deg(sources->sphere, source->point, sources->items[steered->sources[i]].point) <
                       sources->sphere->c->sources_least_gap_deg;
        if (is_near) continue;
        steered->sources[steered->count] = order[rank];
        steered->towards[steered->count++] = source->towards;
    }
}

static bool is_steered(const Sources *sources, int number) {
    for (int i = 0; i < sources->steered.count; i++)
        if (sources->steered.sources[i] == number) return true;
    return false;
}

static int source_of_tracklet(const Sources *sources, int64_t tracklet_id) {
    for (int number = sources->count - 1; number >= 0; number--)
        if (sources->items[number].tracklet_id == tracklet_id) return number;
    return NO_SOURCE;
}

void update_sources(Sources *sources, const SpokenPeak *spoken, int count, int64_t now, Beamformers *beamformers) {
    int numbers[MAX_PEAKS];
    bool needs_slot = false;
    for (int i = 0; i < count; i++) { /* Tracklets that have a source go first, so that no other takes it. */
        numbers[i] = source_of_tracklet(sources, spoken[i].tracklet_id);
        if (numbers[i] != NO_SOURCE) add_peak(&sources->items[numbers[i]], &spoken[i], now, sources->sphere);
    }
    for (int i = 0; i < count; i++) {
        if (numbers[i] == NO_SOURCE && spoken[i].is_speech) {
            numbers[i] = source_for(sources, &spoken[i], now);
            needs_slot |= !is_steered(sources, numbers[i]);
            add_peak(&sources->items[numbers[i]], &spoken[i], now, sources->sphere);
        }
        if (numbers[i] != NO_SOURCE) steer_beamformer(beamformers, numbers[i], sources->items[numbers[i]].towards);
    }
    if (needs_slot || now % (STEERING_STEPS * STEP_FRAMES) == 0) choose_steered(sources);
}
