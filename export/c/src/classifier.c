#include "classifier.h"

enum { MAX_UNITS = 256, MAX_CLASSES = 4 };

static double *read_matrix(Bundle *bundle, const cJSON *stored, int rows, int columns) {
    double *matrix = NEW(bundle->context, double, rows *columns);
    length_of(bundle, stored, rows, rows);
    for (int row = 0; row < rows; row++)
        read_numbers(bundle, cJSON_GetArrayItem(stored, row), columns, matrix + row * columns);
    return matrix;
}

void read_classifier(Classifier *classifier, Bundle *bundle, const cJSON *stored, int cues, int classes) {
    const cJSON *output = member(bundle, stored, "output");
    int units = length_of(bundle, output, 2, MAX_UNITS + 1) - 1;
    *classifier = (Classifier){cues, units, classes, NULL, read_matrix(bundle, output, units + 1, classes)};
    classifier->hidden = read_matrix(bundle, member(bundle, stored, "hidden"), cues + 1, units);
}

/* Write the exponentials of the logits, relative to the first class's. */
static void relative_odds(const Classifier *classifier, const double *cues, double *odds) {
    int units = classifier->units, classes = classifier->classes;
    double sums[MAX_UNITS], logits[MAX_CLASSES];
    memcpy(sums, classifier->hidden + classifier->cues * units, units * sizeof *sums);
    for (int cue = 0; cue < classifier->cues; cue++)
        for (int unit = 0; unit < units; unit++) sums[unit] += cues[cue] * classifier->hidden[cue * units + unit];
    memcpy(logits, classifier->output + units * classes, classes * sizeof *logits);
    for (int unit = 0; unit < units; unit++) {
        double activation = tanh(sums[unit]);
        for (int i = 0; i < classes; i++) logits[i] += activation * classifier->output[unit * classes + i];
    }
    for (int i = 0; i < classes; i++) odds[i] = exp(logits[i] - logits[0]);
}

void class_probabilities(const Classifier *classifier, const double *cues, double *probabilities) {
    double total = 0;
    relative_odds(classifier, cues, probabilities);
    for (int i = 0; i < classifier->classes; i++) total += probabilities[i];
    for (int i = 0; i < classifier->classes; i++) probabilities[i] /= total;
}

double log_odds_of(const Classifier *classifier, const double *cues) {
    double odds[MAX_CLASSES], others = 0;
    relative_odds(classifier, cues, odds);
    for (int i = 1; i < classifier->classes; i++) others += odds[i];
    return -log(others);
}

double probability_of(const Classifier *classifier, const double *cues) {
    return 1 / (1 + exp(-log_odds_of(classifier, cues)));
}
