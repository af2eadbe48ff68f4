#include "constants.h"

enum { SCORES_VERSION = 1 };

const int RING_STRIDES[RINGS] = {1, 1, 2, 3, 6};
const int WPE_EDGES[WPE_BANDS + 1] = {0, 32, 80, 160};
const int WPE_TAPS[WPE_BANDS] = {4, 3, 2};

static const cJSON *constant(Bundle *bundle, const char *group, const char *name) {
    return member(bundle, member(bundle, member(bundle, bundle->stream, "constants"), group), name);
}

static void require_values(Bundle *bundle, const char *group, const char *name, const int *values, int count) {
    double found[RINGS];
    const cJSON *stored = constant(bundle, group, name);
    if (count == 1)
        found[0] = as_number(bundle, stored);
    else
        read_numbers(bundle, stored, count, found);
    for (int i = 0; i < count; i++)
        if (found[i] != values[i])
            fail(bundle->context,
                 "the constant %s.%s of the bundle %s is not the one that this library was built for; "
                 "use the library from the bundle's release",
                 group, name, bundle->folder);
}

static void check_compiled_constants(Bundle *bundle) {
#define REQUIRE(group, name, ...) \
    require_values(bundle, #group, #name, (int[]){__VA_ARGS__}, COUNT(((int[]){__VA_ARGS__})))
    REQUIRE(stft, sample_rate, MWSLC_SAMPLE_RATE);
    REQUIRE(stft, hop, HOP);
    REQUIRE(sphere, azimuths, AZIMUTHS);
    REQUIRE(microphones, lowest_bin, LOWEST_MONITORED_BIN);
    REQUIRE(maxima, flank_deg, FLANK_DEG);
    REQUIRE(detection, neighbourhood_deg, NEIGHBOURHOOD_DEG);
    REQUIRE(bands, step_frames, STEP_FRAMES);
    REQUIRE(voices, detector_delay_steps, DETECTOR_DELAY_STEPS);
    REQUIRE(harmonicity, band, HARMONIC_START, HARMONIC_STOP, 1);
    REQUIRE(harmonicity, envelope_bins, ENVELOPE_BINS);
    REQUIRE(reflections, band, REFLECTION_START, REFLECTION_STOP, REFLECTION_STRIDE);
    REQUIRE(reflections, onset_lags, 1, ONSET_LAGS + 1, 1);
    REQUIRE(analysis, most_paths, MAX_PATHS);
    REQUIRE(clustering, most_clusters, MAX_CARRIED_CLUSTERS);
    REQUIRE(sources, chunk_steps, CHUNK_STEPS);
    REQUIRE(sources, context_steps, CONTEXT_STEPS);
    REQUIRE(sources, steering_steps, STEERING_STEPS);
    REQUIRE(sources, most_sources, MAX_SOURCES);
    REQUIRE(activity, lead_frames, STEP_FRAMES); /* So a gate is fully open at once, and needs only its end. */
    REQUIRE(online, history_frames, BEAMFORMER_HISTORY);
    REQUIRE(recursive, history_frames, WPE_HISTORY);
    REQUIRE(recursive, max_unknowns, WPE_UNKNOWNS);
    REQUIRE(rtf, power_iterations, POWER_ITERATIONS);
#undef REQUIRE
    require_values(bundle, "sphere", "ring_strides", RING_STRIDES, RINGS);
    require_values(bundle, "recursive", "band_edges", WPE_EDGES, WPE_BANDS + 1);
    require_values(bundle, "recursive", "band_taps", WPE_TAPS, WPE_BANDS);
}

static void read_scores(Constants *c, Bundle *bundle) {
    const cJSON *scores = member(bundle, bundle->stream, "diariser");
    require_version(bundle, scores, "mwslc-diariser", SCORES_VERSION, SCORES_VERSION);
    read_classifier(&c->peak, bundle, member(bundle, scores, "peak"), PEAK_CUES, 2);
    read_classifier(&c->pair, bundle, member(bundle, scores, "pair"), PAIR_CUES, 2);
    read_classifier(&c->source, bundle, member(bundle, scores, "source"), SOURCE_CUES, SOURCE_CLASSES);
    read_classifier(&c->run, bundle, member(bundle, scores, "segment"), RUN_CUES, 2);
    const cJSON *thresholds = member(bundle, scores, "thresholds");
    c->thresholds.merge = number_at(bundle, thresholds, "merge");
    c->thresholds.speaker = number_at(bundle, thresholds, "speaker");
    c->thresholds.new_id = number_at(bundle, thresholds, "new_id");
    c->thresholds.settle = number_at(bundle, thresholds, "settle");
    c->thresholds.reluctance = number_at(bundle, thresholds, "reluctance");
    c->thresholds.activity = number_at(bundle, thresholds, "activity");
    c->thresholds.stream_confidence = number_at(bundle, thresholds, "stream_confidence");
}

static double positive(Bundle *bundle, const cJSON *item) {
    double value = as_number(bundle, item);
    if (value <= 0) damaged(bundle, item, "is not positive");
    return value;
}

void read_constants(Constants *c, Bundle *bundle) {
    check_compiled_constants(bundle);
#define NUMBER(group, name) c->group##_##name = positive(bundle, constant(bundle, #group, #name));
#define LIST(group, name, length) read_numbers(bundle, constant(bundle, #group, #name), length, c->group##_##name);
#include "constants.def"
    read_scores(c, bundle);
    c->detects_speech = number_at(bundle, member(bundle, bundle->manifest, "thresholds"), "speech") > 0;
}
