/* Merge clusters agglomeratively, and bound their number. See backend/diarisation/clustering.py. */
#pragma once

#include "clusters.h"

/* Merge the likeliest pair while its log odds reach the threshold, and write each former cluster's new number. The
 * first `known` clusters are known not to merge as they are. A pair's log odds are lowered by the lesser of
 * its clusters' `reluctance`, and a merged cluster keeps the greater. `log_odds` is room for each pair. */
void agglomerate(Clusters *clusters, double threshold, int known, double *reluctance, double *log_odds,
                 int owners[MAX_CLUSTERS]);

/* Keep at most MAX_CARRIED_CLUSTERS: those that are likeliest to be real. */
void drop_strays(Clusters *clusters);
