/* Run a beamformer for each source after one shared WPE filter, and let their updates take turns.
 * See backend/beamforming/online.py. Times are frame numbers. */
#pragma once

#include "mpdr.h"
#include "network.h"
#include "wpe.h"

typedef struct {
    Vector towards, filtered_towards; /* The source is there now, and was there when its filters were made. */
    Mpdr mpdr;
    cfloat *adaptive, *superdirective; /* These weights are (bins, live microphones). */
    int64_t updated_at, masked_from, masked_until;
    float (*ratio)[BINS], (*direct)[BINS]; /* These rings have BEAMFORMER_HISTORY rows. */
} Beamformer;

typedef struct {
    const Constants *c;
    const Array *array;
    Selection live;
    int64_t frames, started_at;
    Wpe wpe;
    cfloat *dereverberated; /* This ring is (BEAMFORMER_HISTORY, bins, microphones). */
    cfloat microphone[STEP_FRAMES][BINS];
    cfloat *coherence, *anechoic;
    int count;
    Beamformer sources[MAX_SOURCES];
} Beamformers;

/* This is what the refiner reads of one source in one frame. The masks are 1 if the source had none. */
typedef struct {
    cfloat wpd[BINS], superdirective[BINS];
    const cfloat *microphone;
    float ratio[BINS], direct[BINS];
} Estimates;

void init_beamformers(Beamformers *all, Context *context, const Array *array, const Constants *c);

/* Restart all filters with only these microphones. */
void use_microphones(Beamformers *all, const Selection *live);

/* Set a source's direction. The next unused number adds a source, which starts with a delay-and-sum filter. */
void steer_beamformer(Beamformers *all, int source, Vector towards);

/* Take the next frame, and write for each of the masks' sources whether it is active in it. */
void add_to_beamformers(Beamformers *all, const cfloat *spectrum, const Masks *masks, bool *is_active);

/* Update a band of WPE if it is its turn, and at most one of the masks' sources. Call this once in each step. */
void update_beamformers(Beamformers *all, const Masks *masks);

/* Apply a source's filters to one of the last STEP_FRAMES frames. */
void beamform(const Beamformers *all, int source, int64_t frame, Estimates *estimates);
