/* Judge whether a run of active steps is really speech. See `SpeechRun` in backend/diarisation/speech.py. */
#pragma once

#include "identities.h"

/* The sums are weighted by activity. Zeros stand for no run. */
typedef struct {
    int64_t last_step;
    double active, activity, likelihood, dominance, top_activity, top_likelihood, confidence;
} SpeechRun;

/* Add an active peak. After a pause, it begins a new run. */
void add_to_run(SpeechRun *run, int64_t step, const Peak *peak, const Constants *c);

/* Raise the confidence to the probability that this person speaks in the run so far, if that is higher. */
void judge_run(SpeechRun *run, const Person *person, const Constants *c);
