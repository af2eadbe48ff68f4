#include "beamformers.h"

static cfloat *frame_at(const Beamformers *all, int64_t frame) {
    return all->dereverberated + ring_row(frame, BEAMFORMER_HISTORY) * BINS * all->array->count;
}

void init_beamformers(Beamformers *all, Context *context, const Array *array, const Constants *c) {
    int count = array->count;
    all->c = c;
    all->array = array;
    all->dereverberated = NEW(context, cfloat, BEAMFORMER_HISTORY * BINS * count);
    all->coherence = NEW(context, cfloat, BINS * triangle(count));
    all->anechoic = NEW(context, cfloat, BINS * count);
    init_wpe(&all->wpe, context, count, c);
    for (Beamformer *one = all->sources; one < all->sources + MAX_SOURCES; one++) {
        init_mpdr(&one->mpdr, context, count);
        one->adaptive = RESERVE(context, cfloat, BINS * count);
        one->superdirective = RESERVE(context, cfloat, BINS * count);
        one->ratio = reserve(context, BEAMFORMER_HISTORY, sizeof *one->ratio);
        one->direct = reserve(context, BEAMFORMER_HISTORY, sizeof *one->direct);
    }
    Selection every = all_microphones(array);
    use_microphones(all, &every);
}

/* Set `anechoic` (bins, live microphones) to the source's steering vector, and make its superdirective filter. */
static void aim(Beamformers *all, Beamformer *one) {
    int count = all->live.count;
    steering_vector(all->array, one->towards, all->anechoic);
    one->filtered_towards = one->towards;
    for (int k = 0; k < BINS; k++) {
        const cfloat *coherence = all->coherence + k * triangle(count);
        Cholesky factor;
        cdouble weights[MAX_MICROPHONES];
        for (int m = 0; m < count; m++)
            weights[m] = all->anechoic[k * count + m] = all->anechoic[k * all->array->count + all->live.indices[m]];
        factorise(&factor, coherence, count, relative_loading(coherence, count, all->c->mvdr_superdirective_loading));
        make_distortionless(&factor, weights);
        for (int m = 0; m < count; m++) one->superdirective[k * count + m] = (cfloat)weights[m];
    }
}

static void restart(Beamformers *all, Beamformer *one) {
    restart_mpdr(&one->mpdr, all->live.count);
    one->updated_at = all->frames;
    aim(all, one);
    for (int i = 0; i < BINS * all->live.count; i++) one->adaptive[i] = all->anechoic[i] / (float)all->live.count;
}

void use_microphones(Beamformers *all, const Selection *live) {
    all->live = *live;
    all->started_at = all->frames;
    cfloat *coherence = all->coherence;
    for (int k = 0; k < BINS; k++)
        for (int i = 0; i < live->count; i++)
            for (int j = 0; j <= i; j++)
                *coherence++ = (cfloat)diffuse_coherence(all->array, k, live->indices[i], live->indices[j]);
    restart_wpe(&all->wpe);
    for (int source = 0; source < all->count; source++) restart(all, &all->sources[source]);
}

void steer_beamformer(Beamformers *all, int source, Vector towards) {
    all->sources[source].towards = towards;
    if (source == all->count) restart(all, &all->sources[all->count++]);
}

static void store_masks(Beamformer *one, int64_t frame, const float *ratio, const float *direct) {
    if (one->masked_until != frame) one->updated_at = one->masked_from = frame;
    one->masked_until = frame + 1;
    memcpy(one->ratio[ring_row(frame, BEAMFORMER_HISTORY)], ratio, sizeof *one->ratio);
    memcpy(one->direct[ring_row(frame, BEAMFORMER_HISTORY)], direct, sizeof *one->direct);
}

void add_to_beamformers(Beamformers *all, const cfloat *spectrum, const Masks *masks, bool *is_active) {
    int count = all->array->count, reference = all->live.indices[0];
    int64_t now = all->frames++;
    cfloat *frame = frame_at(all, now);
    float direct[BINS], powers[BINS], total = 0;
    memset(frame, 0, BINS * count * sizeof *frame);
    for (int k = 0; k < BINS; k++) {
        for (int m = 0; m < all->live.count; m++)
            frame[k * count + all->live.indices[m]] = spectrum[k * count + all->live.indices[m]];
        all->microphone[now % STEP_FRAMES][k] = spectrum[k * count + reference];
        direct[k] = masks->count ? 0 : (float)all->c->online_default_direct_mask;
        for (int i = 0; i < masks->count; i++) direct[k] += masks->direct[i][k];
    }
    dereverberate(&all->wpe, frame, direct);

    for (int k = 0; k < BINS; k++) total += powers[k] = power_of(frame[k * count + reference]);
    for (int i = 0; i < masks->count; i++) {
        float own = 0;
        for (int k = 0; k < BINS; k++) own += powers[k] * masks->direct[i][k];
        is_active[i] = own > all->c->online_active_share * total;
        store_masks(&all->sources[masks->sources[i]], now, masks->ratio[i], masks->direct[i]);
    }
}

/* Return whether the source's TDOAs, in units of the array's size, are still about those of its filters. */
static bool is_stationary(const Beamformers *all, const Beamformer *one) {
    const Array *array = all->array;
    Vector centre = {0, 0, 0}, change = minus(one->towards, one->filtered_towards);
    double size = 0, distance = 0;
    for (int m = 0; m < array->count; m++) centre = moved(centre, array->positions[m], 1.0 / array->count);
    for (int m = 0; m < array->count; m++) {
        Vector position = minus(array->positions[m], centre);
        size += dot(position, position);
        distance += square(dot(position, change));
    }
    return sqrt(distance / size) < all->c->online_stationary;
}

/* Update a source's filters from the last frames, unless it was silent in them. Return whether it was updated. */
static bool update_source(Beamformers *all, Beamformer *one, int frames) {
    MaskedBlock block = {.frames = frames, .microphones = all->array->count};
    double ratio_sum = 0;
    bool has_sound = false;
    for (int t = 0; t < frames; t++) {
        int64_t frame = all->frames - frames + t;
        block.spectra[t] = frame_at(all, frame);
        block.ratio[t] = one->ratio[ring_row(frame, BEAMFORMER_HISTORY)];
        block.direct[t] = one->direct[ring_row(frame, BEAMFORMER_HISTORY)];
        for (int k = 0; k < BINS; k++) ratio_sum += block.ratio[t][k];
        has_sound = has_sound || has_signal(block.spectra[t], BINS * block.microphones);
    }
    one->updated_at = all->frames;
    if (!has_sound || ratio_sum / (frames * BINS) < all->c->online_min_mean_mask) return false;
    bool stayed = is_stationary(all, one);
    aim(all, one);
    update_mpdr(&one->mpdr, &block, &all->live, all->anechoic, stayed, one->adaptive, all->c);
    return true;
}

void update_beamformers(Beamformers *all, const Masks *masks) {
    int64_t age = all->frames - all->started_at;
    bool is_wpe_turn = all->frames / STEP_FRAMES % (age < all->c->online_converged_frames ? 2 : 4) == 0;
    if (is_wpe_turn || age < all->c->online_startup_frames) update_wpe(&all->wpe);

    double updated_at[MAX_SLOTS];
    int order[MAX_SLOTS];
    for (int i = 0; i < masks->count; i++) updated_at[i] = (double)all->sources[masks->sources[i]].updated_at;
    argsort(updated_at, masks->count, order);
    for (int i = 0; i < masks->count; i++) {
        Beamformer *one = &all->sources[masks->sources[order[i]]];
        int frames = (int)MIN(all->frames - one->updated_at, BEAMFORMER_HISTORY);
        if (frames >= all->c->online_min_interval_frames && update_source(all, one, frames)) return;
    }
}

void beamform(const Beamformers *all, int source, int64_t frame, Estimates *estimates) {
    const Beamformer *one = &all->sources[source];
    const cfloat *spectrum = frame_at(all, frame);
    int count = all->live.count, row = ring_row(frame, BEAMFORMER_HISTORY);
    bool has_masks = one->masked_from <= frame && frame < one->masked_until;
    estimates->microphone = all->microphone[frame % STEP_FRAMES];
    for (int k = 0; k < BINS; k++) {
        cfloat wpd = 0, superdirective = 0;
        for (int m = 0; m < count; m++) {
            cfloat x = spectrum[k * all->array->count + all->live.indices[m]];
            wpd += conjf(one->adaptive[k * count + m]) * x;
            superdirective += conjf(one->superdirective[k * count + m]) * x;
        }
        estimates->wpd[k] = wpd;
        estimates->superdirective[k] = superdirective;
        estimates->ratio[k] = has_masks ? one->ratio[row][k] : 1;
        estimates->direct[k] = has_masks ? one->direct[row][k] : 1;
    }
}
