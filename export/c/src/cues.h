/* Give the cues from which the classifiers judge clusters, in the order of backend/diarisation/features.py. */
#pragma once

#include "clusters.h"

/* Return the logarithm of a duration, which is bounded on both sides. */
double log_seconds(double seconds, const Constants *c);

double mean_likelihood(const Cluster *cluster);

/* Write the cues on whether two clusters are one source. */
void pair_cues(const Clusters *clusters, int first, int second, double cues[PAIR_CUES]);

/* Write the cues on whether a cluster is a speaker, a noise, a reflection or a stray. */
void source_cues(const Clusters *clusters, int number, double cues[SOURCE_CUES]);
