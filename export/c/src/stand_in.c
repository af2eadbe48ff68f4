#include "stand_in.h"

void init_stand_in(StandIn *stand_in, Context *context, const Array *array, const Constants *c) {
    *stand_in = (StandIn){.c = c, .array = array, .live = all_microphones(array)};
    stand_in->steering = RESERVE(context, cfloat, STAND_IN_DIRECTIONS * BINS * array->count);
}

void stand_in_for_all_but(StandIn *stand_in, const Selection *live) {
    const Array *array = stand_in->array;
    Sphere sphere = sphere_of(array, live, stand_in->c);
    Vector matched[GRID_VECTORS];
    matched_vectors(&sphere, matched);
    stand_in->live = *live;
    stand_in->front = sphere.axes[1];
    stand_in->directions = sphere.is_line ? AZIMUTHS : STAND_IN_DIRECTIONS;
    for (int d = 0; d < stand_in->directions; d++) {
        stand_in->grid[d] = sphere.is_line ? towards_local(&sphere, AZIMUTH_STEP_DEG * d, 0) : matched[2 * d];
        steering_vector(array, stand_in->grid[d], stand_in->steering + d * BINS * array->count);
    }
}

void complete_frame(const StandIn *stand_in, cfloat *spectrum, const Vector *known, int known_count) {
    const Selection *live = &stand_in->live;
    int count = stand_in->array->count, winners[BINS] = {0};
    if (live->count == count) return;
    float scores[BINS] = {0};
    cfloat beams[BINS] = {0};
    for (int d = 0; d < stand_in->directions; d++) {
        double cosine = dot(stand_in->front, stand_in->grid[d]) / 2;
        for (int i = 0; i < known_count; i++) cosine = fmax(cosine, dot(known[i], stand_in->grid[d]));
        float bonus = (float)square(1 + stand_in->c->stand_in_tie_break * cosine);
        for (int k = 0; k < BINS; k++) {
            const cfloat *steering = stand_in->steering + (d * BINS + k) * count, *bin = spectrum + k * count;
            cfloat beam = 0;
            for (int i = 0; i < live->count; i++) beam += bin[live->indices[i]] * conjf(steering[live->indices[i]]);
            if (bonus * power_of(beam) <= scores[k]) continue;
            scores[k] = bonus * power_of(beam);
            beams[k] = beam;
            winners[k] = d;
        }
    }
    for (int m = 0, next_live = 0; m < count; m++) {
        if (next_live < live->count && live->indices[next_live] == m) {
            next_live++;
            continue;
        }
        for (int k = 0; k < BINS; k++)
            spectrum[k * count + m] =
                beams[k] / (float)live->count * stand_in->steering[(winners[k] * BINS + k) * count + m];
    }
}
