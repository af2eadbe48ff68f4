#include "speech_run.h"

#include "cues.h"

void add_to_run(SpeechRun *run, int64_t step, const Peak *peak, const Constants *c) {
    if (step - run->last_step > c->speech_longest_pause_steps + 1) *run = (SpeechRun){0};
    run->last_step = step;
    run->active += peak->activity;
    run->activity += peak->activity * peak->activity;
    run->likelihood += peak->activity * peak->likelihood;
    run->dominance += peak->activity * peak->dominance;
    run->top_activity = fmax(run->top_activity, peak->activity);
    run->top_likelihood = fmax(run->top_likelihood, peak->likelihood);
}

void judge_run(SpeechRun *run, const Person *person, const Constants *c) {
    double cues[RUN_CUES] = {
        log_seconds(STEP_S * run->active, c),
        run->activity / run->active,
        run->dominance / run->active,
        0, /* A stream's run has neither been analysed, */
        0, /* nor heard by the speech detector. */
        run->top_activity,
        log(run->likelihood / run->active),
        log(run->top_likelihood),
        log(person->usual_likelihood),
        tanh(person->log_odds / 4),
        1, /* The run still grows, so the pauses around it are unknown. */
        0,
        0,
    };
    run->confidence = fmax(run->confidence, probability_of(&c->run, cues));
}
