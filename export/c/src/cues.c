#include "cues.h"

#include <assert.h>

double log_seconds(double seconds, const Constants *c) { return log(fmin(seconds, c->cues_long_s) + c->cues_tiny_s); }
double mean_likelihood(const Cluster *cluster) { return cluster->own.likelihood / cluster->own.active_s; }

static Vector place_of(const OwnEvidence *own) { return scaled(own->point, 1 / own->likelihood); }
static double voice_seconds(const OwnEvidence *own) { return own->voice_s + 1e-12; }
static double voice_length(const OwnEvidence *own) { return sqrt(dot_product(own->voice, own->voice, EMBEDDING_SIZE)); }
static double mean_time_s(const OwnEvidence *own) { return own->time / own->likelihood; }

static double voice_cosine(const OwnEvidence *first, const OwnEvidence *second) {
    return dot_product(first->voice, second->voice, EMBEDDING_SIZE) /
           ((voice_length(first) + 1e-12) * (voice_length(second) + 1e-12));
}

static double same_places_of(const OwnEvidence *first, const OwnEvidence *second) {
    return dot_product(first->occupancy, second->occupancy, GRID_VECTORS) / (first->active_s * second->active_s);
}

/* Return the norm of the mean occupancy, which is 1 for someone who never moves. */
static double stillness_of(const OwnEvidence *own) { return sqrt(same_places_of(own, own)) + 1e-9; }

static double time_spread_s(const OwnEvidence *own, const Constants *c) {
    return sqrt(fmax(own->time_square / own->likelihood - square(mean_time_s(own)), c->cues_tiny_s));
}

/* Each of these functions writes some cues, and returns the place for the next. */
static double *write_traits(double *cue, const OwnEvidence *own, const Constants *c) {
    double variance = own->square / own->likelihood - dot(place_of(own), place_of(own));
    *cue++ = log_seconds(own->active_s, c);
    *cue++ = log_seconds(own->alone_s, c);
    *cue++ = log_seconds(own->speech_s, c);
    *cue++ = log_seconds(own->voice_s, c);
    *cue++ = log_seconds(own->active_s / own->segments, c);
    *cue++ = own->activity / own->active_s;
    *cue++ = own->dominance / own->active_s;
    *cue++ = own->analysed_s / own->active_s;
    *cue++ = log(own->likelihood / own->active_s);
    *cue++ = own->speech_s / (own->analysed_s + c->cues_tiny_s);
    *cue++ = fmin(own->harmonic_s / (own->analysed_s + c->cues_tiny_s), c->harmonicity_clean_harmonicity);
    *cue++ = log1p(own->speed_deg_s / own->active_s);
    *cue++ = log1p(degrees(sqrt(fmax(variance, 0))));
    *cue++ = stillness_of(own);
    return cue;
}

static double *write_place_cues(double *cue, const Cluster *ours, const Cluster *theirs, const Sphere *sphere) {
    const OwnEvidence *first = &ours->own, *second = &theirs->own;
    bool is_after = ours->start.time_s - theirs->end.time_s > theirs->start.time_s - ours->end.time_s;
    const ClusterEnd *our_end = is_after ? &ours->start : &ours->end,
                     *their_end = is_after ? &theirs->end : &theirs->start;
    double same_places = same_places_of(first, second), stillness = stillness_of(first) * stillness_of(second);
    double spread_s = time_spread_s(first, sphere->c) + time_spread_s(second, sphere->c);
    double interleaved = exp(-square((mean_time_s(first) - mean_time_s(second)) / spread_s));
    /* With this power, the cosine of two azimuths halves at about 7 degrees. */
    double same_in_room =
        pow(fmax(dot(first->in_room, second->in_room) / (first->likelihood * second->likelihood), 0), 100);
    *cue++ = log1p(gap_deg(sphere, place_of(first), place_of(second)));
    *cue++ = log1p(gap_deg(sphere, our_end->point, their_end->point));
    *cue++ = log1p(fabs(wrapped_deg(our_end->room_azimuth_deg - their_end->room_azimuth_deg)));
    *cue++ = same_in_room;
    *cue++ = same_in_room * (1 - same_places);
    *cue++ = same_places / stillness;
    *cue++ = stillness - same_places;
    *cue++ = interleaved;
    *cue++ = (stillness - same_places) * interleaved;
    return cue;
}

static double *write_turn_cues(double *cue, const Cluster *ours, const Cluster *theirs, const SharedEvidence *shared,
                               const Constants *c) {
    double tiny_s = c->cues_tiny_s, continuity = shared->near_links[0][PLACES - 1];
    double spans_s[] = {fmax(ours->start.time_s - theirs->end.time_s, theirs->start.time_s - ours->end.time_s),
                        ours->start.time_s - theirs->start.time_s, theirs->end.time_s - ours->end.time_s};
    *cue++ = log_seconds(continuity, c);
    for (int pause = 0; pause < PAUSES; pause++)
        *cue++ = log_seconds(shared->links[pause] - shared->near_links[pause][PLACES - 1], c);
    *cue++ = log(same_places_of(&ours->own, &theirs->own) + tiny_s);
    for (int i = 0; i < COUNT(spans_s); i++) *cue++ = asinh(clip(spans_s[i], -c->cues_long_s, c->cues_long_s));
    *cue++ = log_seconds(shared->together_s, c);
    *cue++ = shared->together_s / (ours->own.active_s + tiny_s);
    for (int pause = 0; pause < PAUSES; pause++)
        for (int place = 0; place < PLACES; place++)
            *cue++ = shared->near_links[pause][place] / (shared->links[pause] + tiny_s);
    *cue++ = log1p(shared->swerve_deg_s / (continuity + tiny_s));
    *cue++ = shared->similarities[0] / (shared->compared_s + tiny_s);
    return cue;
}

/* The distance between the mean embeddings is also set against the scatter within the clusters. */
static double *write_voice_cues(double *cue, const OwnEvidence *first, const OwnEvidence *second, const Constants *c) {
    double tiny_s = c->cues_tiny_s, cosine = voice_cosine(first, second);
    double first_s = voice_seconds(first), first_norm = voice_length(first) / first_s;
    double second_s = voice_seconds(second), second_norm = voice_length(second) / second_s;
    double joint_s = first_s * second_s / (first_s + second_s), reliability = joint_s / (joint_s + 1);
    double freedom_s = first_s - first->voice_square / first_s + second_s - second->voice_square / second_s;
    double distance =
        fmax(square(first_norm) + square(second_norm) - 2 * first_norm * second_norm * cosine, 0) + tiny_s;
    double scatter =
        (first_s * (1 - square(first_norm)) + second_s * (1 - square(second_norm)) + tiny_s) / (freedom_s + 2 * tiny_s);
    double ratio = log(distance / fmax(scatter, tiny_s)), known = freedom_s / (freedom_s + 1);
    *cue++ = cosine;
    *cue++ = reliability;
    *cue++ = cosine * reliability;
    *cue++ = known * scatter;
    *cue++ = known * ratio;
    *cue++ = known * ratio * reliability;
    return cue;
}

void pair_cues(const Clusters *clusters, int first, int second, double cues[PAIR_CUES]) {
    const Constants *c = clusters->sphere->c;
    bool is_lesser = clusters->items[first].own.active_s < clusters->items[second].own.active_s;
    const Cluster *lesser = &clusters->items[is_lesser ? first : second],
                  *greater = &clusters->items[is_lesser ? second : first];
    double *cue = write_traits(cues, &lesser->own, c);
    cue = write_traits(cue, &greater->own, c);
    cue = write_place_cues(cue, lesser, greater, clusters->sphere);
    cue = write_turn_cues(cue, lesser, greater, &clusters->shared[pair_index(first, second)], c);
    cue = write_voice_cues(cue, &lesser->own, &greater->own, c);
    assert(cue == cues + PAIR_CUES);
}

static double reliable_cosine(const OwnEvidence *own, const OwnEvidence *other) {
    return voice_seconds(own) / (voice_seconds(own) + 1) * voice_cosine(own, other);
}

/* The partner is the stronger cluster that is most often active with this one, whose reflection it could be. */
static void write_partner_cues(double *cue, const Clusters *clusters, int number, int partner) {
    const Cluster *ours = &clusters->items[number], *theirs = &clusters->items[partner];
    const SharedEvidence *shared = &clusters->shared[pair_index(number, partner)];
    double tiny_s = clusters->sphere->c->cues_tiny_s, active_s = ours->own.active_s + tiny_s;
    *cue++ = shared->together_s / active_s;
    *cue++ = shared->together_s / (theirs->own.active_s + tiny_s);
    *cue++ = shared->compared_s / active_s;
    for (int i = 0; i < SIMILARITY_CUES; i++) *cue++ = shared->similarities[i] / active_s;
    *cue++ = reliable_cosine(&ours->own, &theirs->own);
    *cue++ = log(mean_likelihood(ours) / mean_likelihood(theirs));
    *cue++ = log1p(gap_deg(clusters->sphere, place_of(&ours->own), place_of(&theirs->own)));
}

void source_cues(const Clusters *clusters, int number, double cues[SOURCE_CUES]) {
    const Constants *c = clusters->sphere->c;
    const Cluster *ours = &clusters->items[number], *strongest = ours;
    double nearest_deg = 180, most_alike = 0, together_s = 0, partner_s = 0;
    int partner = NO_CLUSTER;
    for (int other = 0; other < clusters->count; other++) {
        const Cluster *theirs = &clusters->items[other];
        if (!(theirs->own.likelihood > ours->own.likelihood)) continue;
        if (theirs->own.likelihood > strongest->own.likelihood) strongest = theirs;
        nearest_deg = fmin(nearest_deg, gap_deg(clusters->sphere, place_of(&ours->own), place_of(&theirs->own)));
        most_alike = fmax(most_alike, reliable_cosine(&ours->own, &theirs->own));
        double seconds = clusters->shared[pair_index(number, other)].together_s;
        together_s += seconds;
        if (seconds > partner_s) {
            partner_s = seconds;
            partner = other;
        }
    }
    memset(cues, 0, SOURCE_CUES * sizeof *cues);
    double *cue = write_traits(cues, &ours->own, c);
    *cue++ = log_seconds(fmin(silent_s(clusters, number), c->evidence_horizon_s), c);
    *cue++ = log_seconds(ours->end.time_s - ours->start.time_s, c);
    *cue++ = log(ours->own.likelihood / strongest->own.likelihood + c->cues_tiny_s / c->evidence_horizon_s);
    *cue++ = log(mean_likelihood(ours) / mean_likelihood(strongest));
    *cue++ = log1p(nearest_deg);
    *cue++ = most_alike;
    *cue++ = fmin(together_s / (ours->own.active_s + c->cues_tiny_s), 1);
    if (partner != NO_CLUSTER) write_partner_cues(cue, clusters, number, partner);
}
