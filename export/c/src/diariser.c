#include "diariser.h"

#include <assert.h>

#include "clustering.h"

void init_diariser(Diariser *diariser, Analyser *analyser, const Sphere *sphere) {
    diariser->c = sphere->c;
    diariser->analyser = analyser;
    diariser->tracker.sphere = sphere;
    matched_vectors(sphere, diariser->grid);
    for (int d = 0; d < GRID_VECTORS; d++) diariser->grid[d] = point_of(sphere, diariser->grid[d]);
    init_clusters(&diariser->settled, sphere, diariser->grid);
    init_clusters(&diariser->view, sphere, diariser->grid);
}

static Attribution *attribution_of(Diariser *diariser, int tracklet) {
    return &diariser->identities.attributions[diariser->states[tracklet].attribution];
}

/* Return the state of a tracklet that has a peak. In a new chunk, its sound goes to the same person at first. */
static TrackletState *renewed_state(Diariser *diariser, int tracklet, int64_t step) {
    TrackletState *state = &diariser->states[tracklet];
    const Attribution *old = attribution_of(diariser, tracklet);
    if (diariser->tracker.tracklets[tracklet].born_at == step)
        *state = (TrackletState){.due_at = step, .attribution = new_attribution(&diariser->identities, step, NULL)};
    else if (old->first_step < diariser->tracker.first_step)
        state->attribution = new_attribution(&diariser->identities, step, old->person);
    /* At most five chunks' tracklets, the founders, a member of each cluster and the sources hold attributions. */
    assert(state->attribution >= 0);
    return state;
}

/* Agglomerate the clusters. Two that both have an identity need more evidence. */
static void merge_likely(Diariser *diariser, Clusters *clusters, double threshold, int known, int *owners) {
    double reluctance[MAX_CLUSTERS];
    for (int number = 0; number < clusters->count; number++)
        reluctance[number] =
            identity_of(&diariser->identities, clusters, number) ? diariser->c->thresholds.reluctance : 0;
    agglomerate(clusters, threshold, known, reluctance, diariser->pair_log_odds, owners);
}

static void merge_in_segments(Diariser *diariser, Clusters *clusters, double threshold) {
    int known = clusters->count, owners[MAX_CLUSTERS];
    for (int i = 0; i < diariser->segments.count; i++) {
        const Segment *segment = &diariser->segments.items[i];
        attribution_of(diariser, segment->tracklet)->active_s = segment->active_s;
        clusters->cluster_of[diariser->states[segment->tracklet].attribution] = known + i;
    }
    extend_clusters(clusters, &diariser->segments, (double)diariser->tracker.steps * STEP_S);
    merge_likely(diariser, clusters, threshold, known, owners);
}

static void try_against_view(Diariser *diariser, bool founds) {
    copy_clusters(&diariser->trial, &diariser->view);
    merge_in_segments(diariser, &diariser->trial, diariser->c->thresholds.merge);
    attribute(&diariser->identities, &diariser->trial, founds);
}

/* Attribute the chunk's segments so far. They are analysed only if one of them could be a new speaker's. */
static void look(Diariser *diariser) {
    const Constants *c = diariser->c;
    const Tracker *tracker = &diariser->tracker;
    double best_newcomer = -INFINITY;
    gather_segments(tracker, &diariser->segments);
    try_against_view(diariser, false);
    for (int i = 0; i < diariser->segments.count; i++)
        best_newcomer =
            fmax(best_newcomer, attribution_of(diariser, diariser->segments.items[i].tracklet)->newcomer_log_odds);
    if (best_newcomer > c->thresholds.new_id - c->clustering_sure_log_odds) {
        analyse_segments(diariser->analyser, &diariser->segments);
        try_against_view(diariser, true);
    }
    for (int i = 0; i < MAX_TRACKLETS; i++) {
        if (!tracker->tracklets[i].id) continue;
        /* A known speaker or a sure noise is looked at again when their tracklet is twice as old. */
        bool is_undecided = attribution_of(diariser, i)->newcomer_log_odds > -c->clustering_sure_log_odds;
        double age = (double)(tracker->steps - tracker->tracklets[i].born_at);
        diariser->states[i].due_at =
            (double)(tracker->steps - 1) + fmax(c->speech_longest_pause_steps, is_undecided ? 0 : age);
    }
}

/* Merge each settled cluster that has long been silent into the main one of those that it lies with in the view. */
static void merge_old_clusters(Diariser *diariser, const int *owners) {
    Clusters *settled = &diariser->settled;
    bool is_old[MAX_CLUSTERS], is_left[MAX_CLUSTERS] = {false};
    int numbers[MAX_CLUSTERS];
    for (int number = 0; number < settled->count; number++) {
        is_old[number] = silent_s(settled, number) > diariser->c->evidence_horizon_s;
        is_left[number] = true;
    }
    for (int number = 0; number < settled->count; number++) {
        if (!is_old[number] || identity_of(&diariser->identities, settled, number)) continue;
        int largest = number;
        for (int other = 0; other < settled->count; other++)
            if (is_left[other] && owners[other] == owners[number] &&
                settled->items[other].own.active_s > settled->items[largest].own.active_s)
                largest = other;
        if (largest == number) continue;
        merge_clusters(settled, largest, number);
        is_left[number] = false;
    }
    keep_clusters(settled, is_left, numbers);
}

static void free_attributions(Diariser *diariser) {
    for (int i = 0; i < MAX_ATTRIBUTIONS; i++) {
        Attribution *one = &diariser->identities.attributions[i];
        one->is_used =
            one->holders || diariser->settled.cluster_of[i] != NO_CLUSTER || diariser->view.cluster_of[i] != NO_CLUSTER;
    }
    for (int i = 0; i < MAX_TRACKLETS; i++)
        if (diariser->tracker.tracklets[i].id) attribution_of(diariser, i)->is_used = true;
}

/* End the chunk: merge what is sure, renew the view, and merge what has long lain together in it. */
static void settle(Diariser *diariser) {
    int owners[MAX_CLUSTERS];
    gather_segments(&diariser->tracker, &diariser->segments);
    analyse_segments(diariser->analyser, &diariser->segments);
    begin_chunk(&diariser->tracker);
    merge_in_segments(diariser, &diariser->settled, diariser->c->thresholds.settle);
    copy_clusters(&diariser->view, &diariser->settled);
    merge_likely(diariser, &diariser->view, diariser->c->thresholds.merge, 0, owners);
    attribute(&diariser->identities, &diariser->view, true);
    merge_old_clusters(diariser, owners);
    drop_strays(&diariser->settled);
    forget_old_members(&diariser->identities, &diariser->settled, diariser->tracker.steps - 1 - CHUNK_STEPS);
    free_attributions(diariser);
}

int diarise(Diariser *diariser, const Peak *peaks, int peak_count, SpokenPeak spoken[MAX_PEAKS]) {
    Tracker *tracker = &diariser->tracker;
    int64_t step = tracker->steps;
    int tracked[MAX_PEAKS], tracked_count = track_peaks(tracker, peaks, peak_count, tracked), count = 0;
    SpokenPeak heard[MAX_PEAKS];
    bool is_due = false;
    for (int i = 0; i < tracked_count; i++) {
        const Tracklet *tracklet = &tracker->tracklets[tracked[i]];
        const Peak *peak = latest_peak(tracker, tracked[i]);
        TrackletState *state = renewed_state(diariser, tracked[i], step);
        heard[i] = (SpokenPeak){tracklet->id, tracklet->point, *peak, attribution_of(diariser, tracked[i]),
                                .is_speech = peak->activity >= diariser->c->thresholds.activity};
        if (!heard[i].is_speech) continue;
        add_to_run(&state->run, step, peak, diariser->c);
        is_due |= step >= state->due_at;
    }
    if (tracker->steps - tracker->first_step == CHUNK_STEPS)
        settle(diariser);
    else if (is_due)
        look(diariser);

    for (int i = 0; i < tracked_count; i++) {
        const Person *person = heard[i].attribution->person;
        bool is_their_first = person != NULL;
        for (int j = 0; j < count; j++) is_their_first &= spoken[j].attribution->person != person;
        if (!is_their_first) continue;
        SpeechRun *run = &diariser->states[tracked[i]].run;
        if (heard[i].is_speech) judge_run(run, person, diariser->c);
        heard[i].confidence = run->confidence;
        spoken[count++] = heard[i];
    }
    return count;
}
