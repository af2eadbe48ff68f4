#include "refiner.h"

enum { OUTPUT, EARLIER, BELOW, ABOVE, MICROPHONE, SUPERDIRECTIVE, OTHERS, SIGNALS, FEATURES = 2 * SIGNALS + 7 };

void open_refiner(Refiner *refiner, Bundle *bundle, const Constants *c) {
    Graph *graph = &refiner->graph;
    open_graph(graph, bundle, "causal-refiner");
    refiner->c = c;
    refiner->features = tensor_of(graph, bundle, "bins", (BINS - 1) * FEATURES)->values;
    refiner->gains = tensor_of(graph, bundle, "gain", (BINS - 1) * 2)->values;
    refiner->state = tensor_of(graph, bundle, "state", 0);
    for (int source = 0; source < MAX_SOURCES; source++)
        refiner->histories[source].state = NEW(bundle->context, float, refiner->state->size);
}

static float log_level(float ratio) { return 0.25f * logf((float)clip(ratio, 1e-9, 1e9)); }

/* Update each bin's running mean power, and return its mean over the bins above DC. */
static float follow_power(RefinerHistory *history, const cfloat *wpd, const Constants *c) {
    float sum = 0;
    history->frames = fminf(history->frames + 1, (float)c->refiner_time_constant_frames);
    for (int k = 1; k < BINS; k++) {
        history->mean_power[k] += (power_of(wpd[k]) - history->mean_power[k]) / history->frames;
        sum += history->mean_power[k] + (float)c->refiner_epsilon;
    }
    return sum / (BINS - 1);
}

/* Write one bin's features but for the masks, and return the complex reference that the network's gain multiplies. */
static cfloat bin_features(const cfloat signals[SIGNALS], float mean_power, float broadband_power, float *features,
                           const Constants *c) {
    float powers[SIGNALS], epsilon = (float)c->refiner_epsilon, *levels = features + 2 * SIGNALS;
    for (int i = 0; i < SIGNALS; i++) powers[i] = power_of(signals[i]);
    mean_power += epsilon;
    float local = 0.5f * powers[OUTPUT] + (powers[EARLIER] + powers[BELOW] + powers[ABOVE]) / 6 +
                  ((float)c->refiner_power_floor * mean_power + epsilon);
    cfloat phase = signals[OUTPUT] * (1 / (sqrtf(powers[OUTPUT]) + epsilon));
    for (int i = 0; i < SIGNALS; i++) {
        float limit = i == OUTPUT ? local : local + 0.5f * powers[i];
        cfloat relative = signals[i] * conjf(phase) * (1 / sqrtf(limit));
        features[i] = crealf(relative);
        features[SIGNALS + i] = cimagf(relative);
        if (i >= MICROPHONE) levels[2 + i - MICROPHONE] = log_level(limit / local);
    }
    levels[0] = log_level(local / mean_power);
    levels[1] = 0.5f * log_level(local / broadband_power) + 0.5f;
    return phase * sqrtf(local);
}

void refine(Refiner *refiner, int source, const Estimates *estimates, const cfloat total[BINS], cfloat refined[BINS]) {
    RefinerHistory *history = &refiner->histories[source];
    const cfloat *wpd = estimates->wpd;
    float broadband_power = follow_power(history, wpd, refiner->c);
    for (int k = 1; k < BINS; k++) {
        cfloat signals[SIGNALS] = {
            [OUTPUT] = wpd[k],
            [EARLIER] = k % 2 ? -history->last[k] : history->last[k], /* A hop multiplies a tone by (-1)^k. */
            [BELOW] = wpd[k - 1],
            [ABOVE] = k + 1 < BINS ? wpd[k + 1] : 0,
            [MICROPHONE] = estimates->microphone[k] - wpd[k],
            [SUPERDIRECTIVE] = estimates->superdirective[k] - wpd[k],
            [OTHERS] = total[k] - wpd[k],
        };
        float *features = refiner->features + (k - 1) * FEATURES;
        refined[k] = bin_features(signals, history->mean_power[k], broadband_power, features, refiner->c);
        features[FEATURES - 2] = 2 * estimates->ratio[k] - 1;
        features[FEATURES - 1] = 2 * estimates->direct[k] - 1;
    }
    memcpy(history->last, wpd, sizeof history->last);

    memcpy(refiner->state->values, history->state, refiner->state->size * sizeof(float));
    run_graph(&refiner->graph);
    memcpy(history->state, refiner->state->values, refiner->state->size * sizeof(float));
    refined[0] = 0;
    for (int k = 1; k < BINS; k++) refined[k] *= refiner->gains[2 * k - 2] + I * refiner->gains[2 * k - 1];
}
