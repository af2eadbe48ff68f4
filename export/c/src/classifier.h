/* Run the diariser's fitted classifiers, whose logits are tanh([x, 1] W) V + b for the cues x. */
#pragma once

#include "bundle.h"

typedef struct {
    int cues, units, classes;
    double *hidden; /* This is W, (cues + 1, units). */
    double *output; /* This is V with b as its last row, (units + 1, classes). */
} Classifier;

void read_classifier(Classifier *classifier, Bundle *bundle, const cJSON *stored, int cues, int classes);

/* Write each class's probability. */
void class_probabilities(const Classifier *classifier, const double *cues, double *probabilities);

/* Return the first class's probability, or its log-likelihood ratio against the others. */
double probability_of(const Classifier *classifier, const double *cues);
double log_odds_of(const Classifier *classifier, const double *cues);
