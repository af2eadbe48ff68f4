#include "evidence.h"

static double nearness(double distance_deg, double scale_deg) { return exp(-0.5 * square(distance_deg / scale_deg)); }

double dot_product(const double *first, const double *second, int count) {
    double sum = 0;
    for (int i = 0; i < count; i++) sum += first[i] * second[i];
    return sum;
}

/* Scale the values to this length. Zeros stay zero. */
static void set_length(double *values, int count, double length) {
    double factor = length / fmax(sqrt(dot_product(values, values, count)), 1e-12);
    for (int i = 0; i < count; i++) values[i] *= factor;
}

void measure_own_evidence(OwnEvidence *own, const Segment *segment, const Sphere *sphere, const Vector *grid) {
    const Line *line = &segment->line;
    *own = (OwnEvidence){.active_s = segment->active_s,
                         .voice_s = segment->embedding_s,
                         .voice_square = square(segment->embedding_s),
                         .segments = 1};
    for (const Peak *peak = segment->peaks; peak < segment->peaks + segment->steps; peak++) {
        double seconds = STEP_S * peak->activity;
        own->activity += seconds * peak->activity;
        own->likelihood += seconds * peak->likelihood;
        own->dominance += seconds * peak->dominance;
        own->alone_s += seconds * pow(peak->dominance, 4);
    }
    own->speed_deg_s = own->active_s * gap_deg(sphere, moved(line->point, line->velocity, -0.5),
                                               moved(line->point, line->velocity, 0.5));
    own->analysed_s = segment->path < 0 ? 0 : own->active_s;
    own->speech_s = own->analysed_s * segment->speech_probability;
    own->harmonic_s = own->analysed_s * segment->harmonicity;
    own->time = own->likelihood * (line->start_s + line->end_s) / 2;
    own->time_square =
        own->likelihood * (square(line->start_s) + line->start_s * line->end_s + square(line->end_s)) / 3;
    own->square = own->likelihood * dot(line->point, line->point);
    own->point = scaled(line->point, own->likelihood);
    memcpy(own->voice, segment->embedding_sum, sizeof own->voice);
    set_length(own->voice, EMBEDDING_SIZE, own->voice_s);
    for (int d = 0; d < GRID_VECTORS; d++)
        own->occupancy[d] = nearness(gap_deg(sphere, line->point, grid[d]), sphere->c->evidence_places_deg[1]);
    set_length(own->occupancy, GRID_VECTORS, own->active_s);
}

/* Both kinds of evidence consist of doubles alone, so they can be added as vectors. */
static void add_doubles(void *sum, const void *values, size_t bytes) {
    for (size_t i = 0; i < bytes / sizeof(double); i++) ((double *)sum)[i] += ((const double *)values)[i];
}

void add_own_evidence(OwnEvidence *sum, const OwnEvidence *own) { add_doubles(sum, own, sizeof *own); }
void add_shared_evidence(SharedEvidence *sum, const SharedEvidence *shared) {
    add_doubles(sum, shared, sizeof *shared);
}

/* Return the distance between two lines, whether they stop at their ends or go on for a while. */
static double link_gap_deg(const Sphere *sphere, const Line *first, const Line *second) {
    double momentum_s = sphere->c->evidence_pauses_s[PAUSES - 1];
    return fmin(nearest_gap_deg(sphere, first, second, 0), nearest_gap_deg(sphere, first, second, momentum_s));
}

SharedEvidence link_evidence(const Sphere *sphere, const Line *first, double first_s, const Line *second,
                             double second_s) {
    const Constants *c = sphere->c;
    SharedEvidence shared = {0};
    double pause_s = fmax(pause_between_s(first, second), 0);
    if (pause_s >= c->evidence_horizon_s) return shared;
    double distance_deg = link_gap_deg(sphere, first, second);
    for (int pause = 0; pause < PAUSES; pause++) {
        shared.links[pause] = sqrt(first_s * second_s) * exp(-pause_s / c->evidence_pauses_s[pause]);
        for (int place = 0; place < PLACES; place++)
            shared.near_links[pause][place] =
                shared.links[pause] * nearness(distance_deg, c->evidence_places_deg[place]);
    }
    shared.swerve_deg_s = shared.near_links[0][PLACES - 1] * degrees(norm(minus(first->velocity, second->velocity)));
    return shared;
}

SharedEvidence pair_evidence(const Sphere *sphere, const Segments *segments, const Segment *first,
                             const Segment *second) {
    SharedEvidence shared = link_evidence(sphere, &first->line, first->active_s, &second->line, second->active_s);
    int64_t stop = MIN(first->first_step + first->steps, second->first_step + second->steps);
    for (int64_t step = MAX(first->first_step, second->first_step); step < stop; step++)
        shared.together_s += STEP_S * first->peaks[step - first->first_step].activity *
                             second->peaks[step - second->first_step].activity;
    shared.together_s *=
        1 - nearness(link_gap_deg(sphere, &first->line, &second->line), sphere->c->evidence_places_deg[1]);

    int weaker = MAX(first->path, second->path), stronger = MIN(first->path, second->path);
    if (stronger >= 0 && segments->is_compared[weaker][stronger]) {
        shared.compared_s = shared.together_s;
        for (int i = 0; i < SIMILARITY_CUES; i++)
            shared.similarities[i] = shared.together_s * segments->similarities[weaker][stronger][i];
    }
    return shared;
}
