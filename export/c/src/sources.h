/* Keep the places from which speech comes. A source has masks, a beamformer and a gate. It can move, and people can
 * share it. See pipeline/streams/tracking.py and activity.py. Times are frame numbers. */
#pragma once

#include "beamformers.h"
#include "diariser.h"

typedef struct {
    int64_t tracklet_id, heard_at;
    Attribution *attribution;
    Vector point, towards;
    double weight, confidence;
    double gate_stop;   /* Its gate, which opens at any sign of speech, has faded by this frame. */
    double speech_stop; /* It counts as speaking before this frame. */
} Source;

typedef struct {
    const Sphere *sphere;
    int slots, count;
    Source items[MAX_SOURCES];
    Steered steered;
} Sources;

/* Give the peaks of the step that ends before the frame `now` to sources, and steer their beamformers and masks. */
void update_sources(Sources *sources, const SpokenPeak *spoken, int count, int64_t now, Beamformers *beamformers);

/* Keep the gate open until this frame, and for a while after it. */
void open_gate(Source *source, int64_t last_frame, const Constants *c);
float gate_gain(const Source *source, int64_t frame, const Constants *c);
