/* Track and diarise a stream's peaks, chunk by chunk. See `OnlineDiariser` in backend/diarisation/online.py.
 *
 * The settled clusters merge only when that is sure. The view is a copy that is merged further, and says whose each
 * sound is for now. Within a chunk, the segments so far are tried against the view. */
#pragma once

#include "analysis.h"
#include "speech_run.h"

/* This is a speaker's strongest peak in the latest step. */
typedef struct {
    int64_t tracklet_id;
    Vector tracklet_point;
    Peak peak;
    Attribution *attribution;
    bool is_speech; /* It is not too faint to be part of a run of speech, which has this confidence. */
    double confidence;
} SpokenPeak;

typedef struct {
    double due_at; /* From this step on, an active peak has the segments looked at. */
    int attribution;
    SpeechRun run;
} TrackletState;

typedef struct {
    const Constants *c;
    Analyser *analyser;
    Tracker tracker;
    TrackletState states[MAX_TRACKLETS];
    Identities identities;
    Segments segments;
    Vector grid[GRID_VECTORS];
    Clusters settled, view, trial;
    double pair_log_odds[MAX_CLUSTERS * (MAX_CLUSTERS - 1) / 2];
} Diariser;

void init_diariser(Diariser *diariser, Analyser *analyser, const Sphere *sphere);

/* Take the next step's peaks. Write the strongest of each speaker, and return their number. */
int diarise(Diariser *diariser, const Peak *peaks, int peak_count, SpokenPeak spoken[MAX_PEAKS]);
