/* Detect speech, compute speaker embeddings and measure harmonicity, on a path's beam.
 * See runtime/voices.py, and bands.py, features.py and harmonicity.py in backend/voices. */
#pragma once

#include "beams.h"
#include "graph.h"

enum { HARMONIC_BINS = HARMONIC_STOP - HARMONIC_START, DETECTOR_SPECTRA = 3 };

/* This network takes a fixed number of `steps` at a time. */
typedef struct {
    Graph graph;
    int steps, input_size, output_size; /* The sizes are those of one step. */
    float *input;
    const float *output;
} StepNetwork;

typedef struct {
    const Constants *c;
    StepNetwork detector, embedder;
    int lower_band[BINS];    /* A bin lies in two triangular mel filters. These count from an imagined band -1. */
    float upper_share[BINS]; /* The upper filter has this weight, and the lower one the rest. */
    float combs[HARMONIC_BINS][PITCH_PERIODS];
    float bands[DETECTOR_SPECTRA][EXCERPT_FRAMES][BANDS];
    float maps[EXCERPT_STEPS][BANDS][DETECTOR_SPECTRA * STEP_FRAMES];
} VoiceAnalyser;

typedef struct {
    float speech[EXCERPT_STEPS], harmonicity[EXCERPT_STEPS], embeddings[EXCERPT_STEPS][EMBEDDING_SIZE];
} VoiceFeatures;

void open_voice_analyser(VoiceAnalyser *analyser, Bundle *bundle, const Constants *c);
void close_voice_analyser(VoiceAnalyser *analyser);
void compute_voice_features(VoiceAnalyser *analyser, const Beams *beams, int path, int steps, VoiceFeatures *features);
