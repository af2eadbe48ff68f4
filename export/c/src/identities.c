#include "identities.h"

#include "cues.h"

int new_attribution(Identities *identities, int64_t step, const Person *person) {
    for (int i = 0; i < MAX_ATTRIBUTIONS; i++) {
        if (identities->attributions[i].is_used) continue;
        identities->attributions[i] = (Attribution){.is_used = true, .first_step = step, .person = person};
        return i;
    }
    return -1;
}

const Person *identity_of(const Identities *identities, const Clusters *clusters, int number) {
    const Person *earliest = NULL;
    for (int i = 0; i < MAX_ATTRIBUTIONS; i++) {
        const Person *founded = identities->attributions[i].founded;
        if (clusters->cluster_of[i] == number && founded && (!earliest || founded < earliest)) earliest = founded;
    }
    return earliest;
}

/* Return a new identity, which the cluster's member with the most speech founds, or NULL if there is no room. */
static const Person *found_identity(Identities *identities, const Clusters *clusters, int number) {
    Attribution *founder = NULL;
    for (int i = 0; i < MAX_ATTRIBUTIONS; i++) {
        Attribution *member = &identities->attributions[i];
        if (clusters->cluster_of[i] == number && (!founder || member->active_s > founder->active_s)) founder = member;
    }
    if (!founder || identities->person_count == MWSLC_MAX_SPEAKERS) return NULL;
    return founder->founded = &identities->people[identities->person_count++];
}

void attribute(Identities *identities, const Clusters *clusters, bool founds) {
    const Constants *c = clusters->sphere->c;
    for (int i = 0; i < MAX_ATTRIBUTIONS; i++) identities->attributions[i].newcomer_log_odds = -INFINITY;
    for (int number = 0; number < clusters->count; number++) {
        double cues[SOURCE_CUES];
        source_cues(clusters, number, cues);
        double log_odds = log_odds_of(&c->source, cues);
        const Person *person = identity_of(identities, clusters, number);
        /* An identity cannot be withdrawn, so it needs a margin. That shrinks as less evidence is still to come. */
        double fading = exp(-2 * clusters->items[number].own.active_s / c->evidence_horizon_s);
        double margin = (c->thresholds.new_id - c->thresholds.speaker) * fading;
        if (!person && founds && log_odds >= c->thresholds.speaker + margin)
            person = found_identity(identities, clusters, number);
        for (int i = 0; i < MAX_ATTRIBUTIONS; i++) {
            Attribution *member = &identities->attributions[i];
            if (clusters->cluster_of[i] != number) continue;
            if (member->founded)
                *member->founded = (Person){member->founded == person ? NULL : person, log_odds,
                                            mean_likelihood(&clusters->items[number])};
            member->person = log_odds >= c->thresholds.speaker ? person : NULL;
            if (!person) member->newcomer_log_odds = log_odds;
        }
    }
}

void forget_old_members(const Identities *identities, Clusters *clusters, int64_t oldest_step) {
    const Attribution *members = identities->attributions;
    for (int number = 0; number < clusters->count; number++) {
        int latest = -1, kept = 0;
        for (int i = 0; i < MAX_ATTRIBUTIONS; i++) {
            if (clusters->cluster_of[i] != number) continue;
            if (latest < 0 || members[i].first_step > members[latest].first_step) latest = i;
            if (members[i].first_step >= oldest_step || members[i].founded)
                kept++;
            else
                clusters->cluster_of[i] = NO_CLUSTER;
        }
        if (!kept && latest >= 0) clusters->cluster_of[latest] = number;
    }
}
