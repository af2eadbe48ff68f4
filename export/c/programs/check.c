/* Check this build against a bundle's test vectors, which Python's `Stream` made: mwslc-check BUNDLE [VECTORS] */
#include <cJSON.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "mwslc.h"

/* Rounding can move a decision by a step, so this share of the blocks may differ. */
#define MOST_DIFFERING_SHARE 0.01

typedef struct {
    double agreement_db, azimuth_deg, confidence, log_odds;
} Tolerances;

/* In an int8 graph, a tiny change can move a value to the next integer. */
static const Tolerances FLOAT_TOLERANCES = {30, 0.1, 0.002, 0.002}, INT8_TOLERANCES = {20, 1, 0.05, 0.1};

typedef struct {
    float *values;
    size_t count;
} Vectors;

typedef struct {
    const Tolerances *tolerances;
    Vectors tracks, azimuths_deg, confidences, log_odds;
    bool is_flushing;
    double log_odds_error; /* This is the latest block's before the flush. It depends on the diariser's cues. */
    size_t speakers;
    int found;
    long blocks, differing_blocks;
    double energies[MWSLC_MAX_SPEAKERS], errors[MWSLC_MAX_SPEAKERS];
} Comparison;

/* Return a file's bytes and write their number, which is 0 if it cannot be read. */
static void *read_file(const char *folder, const char *name, const char *extension, size_t *size) {
    char path[8192];
    snprintf(path, sizeof path, "%s/%s.%s", folder, name, extension);
    *size = 0;
    FILE *file = fopen(path, "rb");
    if (!file) return NULL;
    long length = fseek(file, 0, SEEK_END) == 0 ? ftell(file) : 0;
    rewind(file);
    void *content = length > 0 ? malloc(length) : NULL;
    if (content) *size = fread(content, 1, length, file);
    fclose(file);
    return content;
}

static Vectors read_vectors(const char *folder, const char *name) {
    size_t size;
    float *values = read_file(folder, name, "f32", &size);
    return (Vectors){values, size / sizeof(float)};
}

static const Tolerances *tolerances_of(const char *bundle) {
    size_t size;
    char *text = read_file(bundle, "bundle", "json", &size);
    cJSON *manifest = cJSON_ParseWithLength(text, size);
    const char *precision = cJSON_GetStringValue(cJSON_GetObjectItemCaseSensitive(manifest, "precision"));
    bool is_int8 = precision && strcmp(precision, "int8") == 0;
    cJSON_Delete(manifest);
    free(text);
    return is_int8 ? &INT8_TOLERANCES : &FLOAT_TOLERANCES;
}

static void compare_block(const mwslc_block *block, void *user) {
    Comparison *comparison = user;
    const Tolerances *tolerances = comparison->tolerances;
    bool differs = false;
    for (size_t i = 0; i < comparison->speakers; i++) {
        const mwslc_speaker *speaker = i < (size_t)block->speaker_count ? &block->speakers[i] : NULL;
        bool sounds = false, should_sound = false; /* A closed gate gives exact zeros. */
        for (int n = 0; n < block->samples; n++) {
            double expected = comparison->tracks.values[(block->start + n) * comparison->speakers + i];
            comparison->energies[i] += expected * expected;
            comparison->errors[i] += pow((speaker ? speaker->audio[n] : 0) - expected, 2);
            sounds |= speaker && speaker->audio[n] != 0;
            should_sound |= expected != 0;
        }
        differs |= sounds != should_sound;
        size_t cell = block->start / MWSLC_BLOCK_SAMPLES * comparison->speakers + i;
        double azimuth_deg = comparison->azimuths_deg.values[cell], confidence = comparison->confidences.values[cell];
        if (!speaker)
            differs |= !isnan(azimuth_deg);
        else
            differs |= !(fabs(remainder(speaker->azimuth_deg - azimuth_deg, 360)) <= tolerances->azimuth_deg &&
                         fabs(speaker->confidence - confidence) <= tolerances->confidence);
    }
    if (!comparison->is_flushing) {
        comparison->log_odds_error = 0;
        for (size_t i = 0; i < comparison->log_odds.count && i < (size_t)block->speaker_count; i++)
            comparison->log_odds_error += fabs(block->speakers[i].log_odds - comparison->log_odds.values[i]);
    }
    comparison->found = block->speaker_count;
    comparison->blocks++;
    comparison->differing_blocks += differs;
}

static bool report(const Comparison *comparison, const char *name) {
    double worst_db = INFINITY;
    for (size_t i = 0; i < comparison->speakers; i++) {
        double agreement_db = 10 * log10((comparison->energies[i] + 1e-30) / (comparison->errors[i] + 1e-30));
        if (isnan(agreement_db) || agreement_db < worst_db) worst_db = agreement_db;
    }
    printf(
        "%s: %d of %zu speakers, %ld of %ld blocks differ in azimuth, confidence or gate, tracks agree within %.1f "
        "dB, and log odds within %.2g\n",
        name, comparison->found, comparison->speakers, comparison->differing_blocks, comparison->blocks, worst_db,
        comparison->log_odds_error);
    return (size_t)comparison->found == comparison->speakers && worst_db >= comparison->tolerances->agreement_db &&
           comparison->log_odds_error <= comparison->tolerances->log_odds * comparison->speakers &&
           comparison->differing_blocks <= MOST_DIFFERING_SHARE * comparison->blocks;
}

static bool run_stream(mwslc_stream *stream, const float *audio, size_t samples, Comparison *comparison,
                       mwslc_error *error) {
    if (!mwslc_process(stream, audio, samples, compare_block, comparison, error)) return false;
    comparison->is_flushing = true;
    return mwslc_flush(stream, compare_block, comparison, error);
}

/* Return whether the stream gives the expected tracks of this name, and the expected azimuths and confidences. */
static bool passes(mwslc_stream *stream, const char *folder, const char *name, const Tolerances *tolerances) {
    Vectors audio = read_vectors(folder, "input");
    Comparison comparison = {.tolerances = tolerances,
                             .tracks = read_vectors(folder, name),
                             .azimuths_deg = read_vectors(folder, "azimuths"),
                             .confidences = read_vectors(folder, "confidences"),
                             .log_odds = read_vectors(folder, "log_odds")};
    size_t samples = audio.count / mwslc_describe(stream).channels;
    comparison.speakers = samples ? comparison.tracks.count / samples : 0;
    size_t cells = (samples + MWSLC_BLOCK_SAMPLES - 1) / MWSLC_BLOCK_SAMPLES * comparison.speakers;
    mwslc_error error;
    bool is_passed = false;
    if (!cells || comparison.speakers > MWSLC_MAX_SPEAKERS || comparison.azimuths_deg.count != cells ||
        comparison.confidences.count != cells)
        fprintf(stderr, "mwslc-check: error: %s has no whole test vectors with a speaker; copy them from the bundle\n",
                folder);
    else if (run_stream(stream, audio.values, samples, &comparison, &error))
        is_passed = report(&comparison, name);
    else
        fprintf(stderr, "mwslc-check: error: %s\n", error.message);
    free(audio.values);
    free(comparison.tracks.values);
    free(comparison.azimuths_deg.values);
    free(comparison.confidences.values);
    free(comparison.log_odds.values);
    return is_passed;
}

int main(int argc, char **argv) {
    if (argc < 2 || argc > 3 || argv[1][0] == '-') {
        fputs("usage: mwslc-check BUNDLE [VECTORS]\n", stderr);
        return 2;
    }
    char folder[4096];
    snprintf(folder, sizeof folder, "%s%s", argv[argc - 1], argc == 2 ? "/test_vectors/stream" : "");
    /* The linear tracks are optional, and tell the refiner's faults from others. */
    Vectors linear = read_vectors(folder, "linear_tracks");
    free(linear.values);
    for (int refines = linear.count == 0; refines <= 1; refines++) {
        mwslc_error error;
        mwslc_stream *stream = mwslc_create(argv[1], &(mwslc_options){.no_post_filter = !refines}, &error);
        if (!stream) fprintf(stderr, "mwslc-check: error: %s\n", error.message);
        bool is_passed = stream && passes(stream, folder, refines ? "tracks" : "linear_tracks", tolerances_of(argv[1]));
        mwslc_destroy(stream);
        if (!is_passed) {
            puts("the test vectors fail");
            return 1;
        }
    }
    puts("the test vectors pass");
    return 0;
}
