/* Check this build against a bundle's test vectors, which Python's `Stream` made: mwslc-check BUNDLE [VECTORS] */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "mwslc.h"

#define LEAST_AGREEMENT_DB 30.0
#define AZIMUTH_TOLERANCE_DEG 0.1
#define CONFIDENCE_TOLERANCE 0.002
#define LOG_ODDS_TOLERANCE 0.002
#define MOST_DIFFERING_SHARE                                                                \
    0.01 /* Rounding can move a decision by a step, so this share of the blocks may differ. \
          */

typedef struct {
    float *values;
    size_t count;
} Vectors;

typedef struct {
    Vectors tracks, azimuths_deg, confidences, log_odds;
    bool is_flushing;
    double log_odds_error; /* This is the latest block's before the flush. It depends on the diariser's cues. */
    size_t speakers;
    int found;
    long blocks, differing_blocks;
    double energies[MWSLC_MAX_SPEAKERS], errors[MWSLC_MAX_SPEAKERS];
} Comparison;

/* Return a file's values, or none if it cannot be read. */
static Vectors read_vectors(const char *folder, const char *name) {
    char path[8192];
    snprintf(path, sizeof path, "%s/%s.f32", folder, name);
    Vectors vectors = {NULL, 0};
    FILE *file = fopen(path, "rb");
    if (!file) return vectors;
    long size = fseek(file, 0, SEEK_END) == 0 ? ftell(file) : 0;
    rewind(file);
    if (size > 0 && (vectors.values = malloc(size)))
        vectors.count = fread(vectors.values, sizeof(float), size / sizeof(float), file);
    fclose(file);
    return vectors;
}

static void compare_block(const mwslc_block *block, void *user) {
    Comparison *comparison = user;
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
            differs |= !(fabs(remainder(speaker->azimuth_deg - azimuth_deg, 360)) <= AZIMUTH_TOLERANCE_DEG &&
                         fabs(speaker->confidence - confidence) <= CONFIDENCE_TOLERANCE);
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
    return (size_t)comparison->found == comparison->speakers && worst_db >= LEAST_AGREEMENT_DB &&
           comparison->log_odds_error <= LOG_ODDS_TOLERANCE * comparison->speakers &&
           comparison->differing_blocks <= MOST_DIFFERING_SHARE * comparison->blocks;
}

static bool run_stream(mwslc_stream *stream, const float *audio, size_t samples, Comparison *comparison,
                       mwslc_error *error) {
    if (!mwslc_process(stream, audio, samples, compare_block, comparison, error)) return false;
    comparison->is_flushing = true;
    return mwslc_flush(stream, compare_block, comparison, error);
}

/* Return whether the stream gives the expected tracks of this name, and the expected azimuths and confidences. */
static bool passes(mwslc_stream *stream, const char *folder, const char *name) {
    Vectors audio = read_vectors(folder, "input");
    Comparison comparison = {.tracks = read_vectors(folder, name),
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
    Vectors linear =
        read_vectors(folder, "linear_tracks"); /* These are optional, and tell the refiner's faults from others. */
    free(linear.values);
    for (int refines = linear.count == 0; refines <= 1; refines++) {
        mwslc_error error;
        mwslc_stream *stream = mwslc_create(argv[1], &(mwslc_options){.no_post_filter = !refines}, &error);
        if (!stream) fprintf(stderr, "mwslc-check: error: %s\n", error.message);
        bool is_passed = stream && passes(stream, folder, refines ? "tracks" : "linear_tracks");
        mwslc_destroy(stream);
        if (!is_passed) {
            puts("the test vectors fail");
            return 1;
        }
    }
    puts("the test vectors pass");
    return 0;
}
