#include "voices.h"

enum { MICROPHONES, BEAM, MATCHED }; /* These are the detector's spectra. */

static void open_step_network(StepNetwork *network, Bundle *bundle, const char *name, const char *input, int input_size,
                              const char *output, int output_size) {
    Graph *graph = &network->graph;
    open_graph(graph, bundle, name);
    network->steps = (int)tensor_of(graph, bundle, input, 0)->shape[0];
    network->input_size = input_size;
    network->output_size = output_size;
    network->input = tensor_of(graph, bundle, input, (size_t)network->steps * input_size)->values;
    network->output = tensor_of(graph, bundle, output, (size_t)network->steps * output_size)->values;
}

/* Run a sequence from a cleared state. Zeros follow it, until the network has given the outputs that it delays. */
static void run_sequence(StepNetwork *network, const void *inputs, int steps, int delay_steps, void *outputs) {
    size_t input_bytes = network->input_size * sizeof(float), output_bytes = network->output_size * sizeof(float);
    clear_state(&network->graph);
    for (int first = 0; first < steps + delay_steps; first += network->steps) {
        memset(network->input, 0, network->steps * input_bytes);
        if (first < steps)
            memcpy(network->input, (const char *)inputs + first * input_bytes,
                   MIN(network->steps, steps - first) * input_bytes);
        run_graph(&network->graph);
        for (int step = MAX(first, delay_steps); step < MIN(first + network->steps, steps + delay_steps); step++)
            memcpy((char *)outputs + (step - delay_steps) * output_bytes,
                   network->output + (step - first) * network->output_size, output_bytes);
    }
}

void open_voice_analyser(VoiceAnalyser *analyser, Bundle *bundle, const Constants *c) {
    analyser->c = c;
    open_step_network(&analyser->detector, bundle, "voice-check", "maps", BANDS * DETECTOR_SPECTRA * STEP_FRAMES,
                      "speech", 1);
    open_step_network(&analyser->embedder, bundle, "voice-embedding", "bands", STEP_FRAMES * BANDS, "voice",
                      EMBEDDING_SIZE);
    double lowest = log1p(c->bands_lowest_hz / 700),
           spacing = (log1p(c->bands_highest_hz / 700) - lowest) / (BANDS + 1);
    for (int k = 0; k < BINS; k++) {
        double place = fmin(fmax((log1p(k * BIN_HZ / 700) - lowest) / spacing, 0), BANDS + 1);
        analyser->lower_band[k] = (int)place;
        analyser->upper_share[k] = (float)(place - floor(place));
    }
    for (int k = 0; k < HARMONIC_BINS; k++)
        for (int period = 0; period < PITCH_PERIODS; period++)
            analyser->combs[k][period] =
                (float)cos(2 * PI * (HARMONIC_START + k) * BIN_HZ * c->harmonicity_periods_s[period]);
}

void close_voice_analyser(VoiceAnalyser *analyser) {
    close_graph(&analyser->detector.graph);
    close_graph(&analyser->embedder.graph);
}

static void mel_bands(const VoiceAnalyser *analyser, const float power[BINS], float bands[BANDS]) {
    float padded[BANDS + 3] = {0};
    for (int k = 0; k < BINS; k++) {
        padded[analyser->lower_band[k]] += (1 - analyser->upper_share[k]) * power[k];
        padded[analyser->lower_band[k] + 1] += analyser->upper_share[k] * power[k];
    }
    memcpy(bands, padded + 1, BANDS * sizeof *bands);
}

/* Write a peak follower's level for each step, as a power. */
static void follow_peak(float (*bands)[BANDS], int steps, float *levels, const Constants *c) {
    double level = 0, release = pow(10, -c->bands_release_db / 10);
    for (int step = 0; step < steps; step++) {
        double sum = 0;
        for (int t = step * STEP_FRAMES; t < (step + 1) * STEP_FRAMES; t++)
            for (int band = 0; band < BANDS; band++) sum += bands[t][band];
        level = fmax(sum / (STEP_FRAMES * BANDS) + 1e-20, release * level);
        levels[step] = (float)level;
    }
}

static float compressed(float power, float level, const Constants *c) {
    return 0.3f * logf(power / level + (float)c->bands_floor) + 1;
}

/* Return the peak of a frame's generalised autocorrelation over the pitch periods. */
static float harmonicity_of(const VoiceAnalyser *analyser, const float power[BINS]) {
    float magnitudes[HARMONIC_BINS], correlations[PITCH_PERIODS] = {0}, total = 1e-20f, highest = -INFINITY;
    for (int k = 0; k < HARMONIC_BINS; k++) total += magnitudes[k] = sqrtf(power[HARMONIC_START + k]);
    for (int k = 0; k < HARMONIC_BINS; k++) {
        float envelope = 0;
        for (int i = k - ENVELOPE_BINS / 2; i <= k + ENVELOPE_BINS / 2; i++) /* The band is mirrored at its ends. */
            envelope += magnitudes[i < 0 ? -1 - i : i < HARMONIC_BINS ? i : 2 * HARMONIC_BINS - 1 - i];
        float ripple = magnitudes[k] - envelope / ENVELOPE_BINS;
        for (int period = 0; period < PITCH_PERIODS; period++)
            correlations[period] += ripple * analyser->combs[k][period];
    }
    for (int period = 0; period < PITCH_PERIODS; period++) highest = MAX(highest, correlations[period]);
    return highest / total;
}

static void detect_speech(VoiceAnalyser *analyser, const Beams *beams, int path, int steps, float *speech) {
    const Constants *c = analyser->c;
    float levels[EXCERPT_STEPS], matched[BINS];
    for (int t = 0; t < steps * STEP_FRAMES; t++) {
        for (int k = 0; k < BINS; k++) {
            float share = beams->shares[path][t][k],
                  exponent = -beams->mismatch[path][t][k] / (float)c->voices_match_width;
            matched[k] = beams->outputs[path][t][k] * share * share * expf(MAX(exponent, -20));
        }
        mel_bands(analyser, beams->power[t], analyser->bands[MICROPHONES][t]);
        mel_bands(analyser, beams->outputs[path][t], analyser->bands[BEAM][t]);
        mel_bands(analyser, matched, analyser->bands[MATCHED][t]);
    }
    follow_peak(analyser->bands[BEAM], steps, levels, c);
    for (int spectrum = 0; spectrum < DETECTOR_SPECTRA; spectrum++)
        for (int t = 0; t < steps * STEP_FRAMES; t++)
            for (int band = 0; band < BANDS; band++)
                analyser->maps[t / STEP_FRAMES][band][spectrum * STEP_FRAMES + t % STEP_FRAMES] =
                    compressed(analyser->bands[spectrum][t][band], levels[t / STEP_FRAMES], c);
    run_sequence(&analyser->detector, analyser->maps, steps, DETECTOR_DELAY_STEPS, speech);
}

void compute_voice_features(VoiceAnalyser *analyser, const Beams *beams, int path, int steps, VoiceFeatures *features) {
    const Constants *c = analyser->c;
    float(*bands)[BANDS] = analyser->bands[BEAM], levels[EXCERPT_STEPS], masked[BINS];
    detect_speech(analyser, beams, path, steps, features->speech);
    memset(features->harmonicity, 0, sizeof features->harmonicity);
    for (int t = 0; t < steps * STEP_FRAMES; t++) {
        for (int k = 0; k < BINS; k++)
            masked[k] = beams->outputs[path][t][k] * MAX(beams->shares[path][t][k], (float)c->voices_least_gain);
        mel_bands(analyser, masked, bands[t]);
        features->harmonicity[t / STEP_FRAMES] += harmonicity_of(analyser, masked) / STEP_FRAMES;
    }
    follow_peak(bands, steps, levels, c);
    for (int t = 0; t < steps * STEP_FRAMES; t++)
        for (int band = 0; band < BANDS; band++)
            bands[t][band] = compressed(bands[t][band], levels[t / STEP_FRAMES], c);
    run_sequence(&analyser->embedder, bands, steps, 0, features->embeddings);
}
