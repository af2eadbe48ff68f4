/* Say whose each piece of sound is, with identities that stay. See backend/diarisation/online.py. */
#pragma once

#include "clusters.h"

typedef struct Person {
    const struct Person *same_as; /* This is the earlier one with whom they now share a cluster, if there is one. */
    double log_odds, usual_likelihood;
} Person;

/* This says whose one tracklet's sound in one chunk is, or NULL if it is no speaker's. That can change for a while. */
typedef struct {
    bool is_used;
    int holders; /* This many sources still read it. */
    int64_t first_step;
    double active_s;
    double newcomer_log_odds; /* These are for being a speaker if its cluster has no identity, and else -infinity. */
    const Person *person;
    Person *founded; /* This identity began here, and goes with whichever cluster has this sound. */
} Attribution;

typedef struct {
    int person_count;
    Person people[MWSLC_MAX_SPEAKERS]; /* They are in the order in which they were founded. */
    Attribution attributions[MAX_ATTRIBUTIONS];
} Identities;

/* Return an unused attribution's index, or -1 if there is none. */
int new_attribution(Identities *identities, int64_t step, const Person *person);

/* Give each cluster's sound to its earliest identity, or with `founds` to a new one if it has earned one. */
void attribute(Identities *identities, const Clusters *clusters, bool founds);

/* Return the earliest identity that a cluster's members have founded, or NULL. */
const Person *identity_of(const Identities *identities, const Clusters *clusters, int number);

/* Remove the members before this step that have founded nobody. Each cluster keeps at least its latest. */
void forget_old_members(const Identities *identities, Clusters *clusters, int64_t oldest_step);
