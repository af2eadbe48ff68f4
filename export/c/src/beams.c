#include "beams.h"

#include "covariance.h"

static void steer_along(Beams *beams, const Excerpt *excerpt, const Path *path, const Array *array) {
    for (int step = 0; step < (path->is_stationary ? 1 : excerpt->steps); step++)
        steering_vector(array, path->towards[step], beams->steering + step * BINS * array->count);
}

static const cfloat *steering_at(const Beams *beams, const Excerpt *excerpt, const Path *path, int frame, int bin) {
    return beams->steering + ((path->is_stationary ? 0 : frame / STEP_FRAMES) * BINS + bin) * excerpt->microphones;
}

static float output_power(const cfloat *weights, const cfloat *y, int count) {
    cfloat sum = 0;
    for (int m = 0; m < count; m++) sum += conjf(weights[m]) * y[m];
    return power_of(sum);
}

static void measure_mismatch(Beams *beams, const Excerpt *excerpt, const Array *array) {
    int count = array->count;
    float means[BINS] = {0};
    for (int p = 0; p < excerpt->path_count; p++) {
        const Path *path = &excerpt->paths[p];
        steer_along(beams, excerpt, path, array);
        for (int t = 0; t < excerpt->frames; t++)
            for (int k = 0; k < BINS; k++) {
                float beam =
                    output_power(steering_at(beams, excerpt, path, t, k), excerpt->spectra[t] + k * count, count);
                means[k] += beams->mismatch[p][t][k] = 1.001f - beam / (count * count * beams->power[t][k]);
            }
    }
    for (int k = 0; k < BINS; k++) means[k] /= excerpt->path_count * excerpt->frames;
    for (int p = 0; p < excerpt->path_count; p++)
        for (int t = 0; t < excerpt->frames; t++)
            for (int k = 0; k < BINS; k++) beams->mismatch[p][t][k] /= means[k];
}

/* Share each bin among the paths, by a softmax of their mismatches with their likelihoods as priors. */
static void share_bins(Beams *beams, const Excerpt *excerpt, const Constants *c) {
    for (int t = 0; t < excerpt->frames; t++) {
        float priors[MAX_PATHS];
        for (int p = 0; p < excerpt->path_count; p++)
            priors[p] = (float)(fmin(excerpt->paths[p].likelihoods[t / STEP_FRAMES], 1) + c->beams_least_prior);
        for (int k = 0; k < BINS; k++) {
            float best = INFINITY, total = 0;
            for (int p = 0; p < excerpt->path_count; p++) best = MIN(best, beams->mismatch[p][t][k]);
            for (int p = 0; p < excerpt->path_count; p++) {
                float exponent = (best - beams->mismatch[p][t][k]) / (float)c->beams_share_width;
                total += beams->shares[p][t][k] = priors[p] * expf(MAX(exponent, -20));
            }
            for (int p = 0; p < excerpt->path_count; p++) beams->shares[p][t][k] /= total;
        }
    }
}

static void form_bin(Beams *beams, const Excerpt *excerpt, int p, int k, const float *frame_weights,
                     const Constants *c) {
    const Path *path = &excerpt->paths[p];
    int count = excerpt->microphones;
    cfloat covariance[MAX_ORDER * (MAX_ORDER + 1) / 2], weights[MAX_MICROPHONES];
    double level = 1e-9;
    float interference[EXCERPT_FRAMES];
    Snapshots y;
    init_snapshots(&y, excerpt->frames, count, count);
    for (int t = 0; t < excerpt->frames; t++) {
        memcpy(y.values + t * count, excerpt->spectra[t] + k * count, count * sizeof(cfloat));
        interference[t] = (1 + (float)c->beams_target_weight - beams->shares[p][t][k]) * frame_weights[t];
        level += beams->power[t][k] * frame_weights[t];
    }
    memset(covariance, 0, triangle(count) * sizeof *covariance);
    update_covariance(covariance, 0, &y, interference);
    Cholesky factor;
    factorise(&factor, covariance, count, c->beams_loading * level);
    for (int t = 0; t < excerpt->frames; t++) {
        if (t == 0 || (!path->is_stationary && t % STEP_FRAMES == 0)) {
            const cfloat *steering = steering_at(beams, excerpt, path, t, k);
            cdouble solved[MAX_MICROPHONES];
            for (int m = 0; m < count; m++) solved[m] = steering[m];
            make_distortionless(&factor, solved);
            for (int m = 0; m < count; m++) weights[m] = (cfloat)solved[m];
        }
        beams->outputs[p][t][k] = output_power(weights, y.values + t * count, count);
    }
}

void form_beams(Beams *beams, const Excerpt *excerpt, const Array *array, const Constants *c) {
    float frame_weights[EXCERPT_FRAMES];
    for (int t = 0; t < excerpt->frames; t++) {
        float total = 0;
        for (int k = 0; k < BINS; k++) {
            float sum = 0;
            for (int m = 0; m < array->count; m++) sum += power_of(excerpt->spectra[t][k * array->count + m]);
            total += beams->power[t][k] = sum / array->count + 1e-20f;
        }
        frame_weights[t] = BINS / total / excerpt->frames; /* So one loud burst does not decide the filters. */
    }
    measure_mismatch(beams, excerpt, array);
    share_bins(beams, excerpt, c);
    for (int p = 0; p < excerpt->path_count; p++) {
        steer_along(beams, excerpt, &excerpt->paths[p], array);
        for (int k = 0; k < BINS; k++) form_bin(beams, excerpt, p, k, frame_weights, c);
    }
}
