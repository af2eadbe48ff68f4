/* Listen to a chunk's segments, for what diarisation needs beyond their directions. See pipeline/segment_analysis.py.
 */
#pragma once

#include "voices.h"

typedef struct {
    const Sphere *sphere;
    const Array *array;
    int64_t frames;
    cfloat *recent; /* This ring is (EXCERPT_FRAMES, bins, microphones). */
    Excerpt excerpt;
    Beams beams;
    VoiceAnalyser voices;
    VoiceFeatures features;
} Analyser;

void open_analyser(Analyser *analyser, Bundle *bundle, const Array *array, const Sphere *sphere);
void remember_frame(Analyser *analyser, const cfloat *spectrum);

/* Fill in the speech probabilities, embeddings and similarities of the present chunk's segments, at a step's end. */
void analyse_segments(Analyser *analyser, Segments *segments);
