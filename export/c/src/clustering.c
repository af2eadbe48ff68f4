#include "clustering.h"

#include "cues.h"

static double pair_log_odds(const Clusters *clusters, const double *reluctance, int first, int second) {
    double cues[PAIR_CUES];
    pair_cues(clusters, first, second, cues);
    return log_odds_of(&clusters->sphere->c->pair, cues) - fmin(reluctance[first], reluctance[second]);
}

void agglomerate(Clusters *clusters, double threshold, int known, double *reluctance, double *log_odds,
                 int owners[MAX_CLUSTERS]) {
    int count = clusters->count, numbers[MAX_CLUSTERS];
    bool is_left[MAX_CLUSTERS] = {false};
    for (int second = 0; second < count; second++) {
        owners[second] = second;
        is_left[second] = true;
        for (int first = 0; first < second; first++)
            log_odds[pair_index(first, second)] =
                second < known ? -INFINITY : pair_log_odds(clusters, reluctance, first, second);
    }
    for (;;) {
        int kept = NO_CLUSTER, merged = NO_CLUSTER;
        double best = threshold;
        for (int second = 0; second < count; second++)
            for (int first = 0; first < second; first++)
                if (is_left[first] && is_left[second] && log_odds[pair_index(first, second)] >= best) {
                    best = log_odds[pair_index(first, second)];
                    kept = first;
                    merged = second;
                }
        if (kept == NO_CLUSTER) break;
        merge_clusters(clusters, kept, merged);
        is_left[merged] = false;
        reluctance[kept] = fmax(reluctance[kept], reluctance[merged]);
        for (int other = 0; other < count; other++) {
            if (owners[other] == merged) owners[other] = kept;
            if (is_left[other] && other != kept)
                log_odds[pair_index(kept, other)] = pair_log_odds(clusters, reluctance, kept, other);
        }
    }
    keep_clusters(clusters, is_left, numbers);
    for (int i = 0; i < count; i++) owners[i] = numbers[owners[i]];
}

void drop_strays(Clusters *clusters) {
    if (clusters->count <= MAX_CARRIED_CLUSTERS) return;
    double doubts[MAX_CLUSTERS], cues[SOURCE_CUES], probabilities[SOURCE_CLASSES];
    int order[MAX_CLUSTERS], numbers[MAX_CLUSTERS];
    bool is_kept[MAX_CLUSTERS] = {false};
    for (int number = 0; number < clusters->count; number++) {
        source_cues(clusters, number, cues);
        class_probabilities(&clusters->sphere->c->source, cues, probabilities);
        doubts[number] = probabilities[STRAY] - probabilities[SPEAKER];
    }
    argsort(doubts, clusters->count, order);
    for (int rank = 0; rank < MAX_CARRIED_CLUSTERS; rank++) is_kept[order[rank]] = true;
    keep_clusters(clusters, is_kept, numbers);
}
