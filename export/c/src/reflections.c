#include "reflections.h"

enum { COMPARED_BINS = (REFLECTION_STOP - REFLECTION_START + REFLECTION_STRIDE - 1) / REFLECTION_STRIDE };

/* Return the Pearson correlation, shrunk for few values, or 0 if it is undefined. */
static double correlation(const double *first, const double *second, int count, const Constants *c) {
    double first_mean = 0, second_mean = 0, product = 0, first_square = 0, second_square = 0;
    for (int i = 0; i < count; i++) {
        first_mean += first[i] / count;
        second_mean += second[i] / count;
    }
    for (int i = 0; i < count; i++) {
        product += (first[i] - first_mean) * (second[i] - second_mean);
        first_square += square(first[i] - first_mean);
        second_square += square(second[i] - second_mean);
    }
    if (count < 3 || first_square == 0 || second_square == 0) return 0;
    return product / sqrt(first_square * second_square) * count / (count + c->reflections_chance_steps);
}

/* Return the correlation of two paths' likelihoods, or of their changes, where the weaker has peaks. */
static double likelihood_correlation(const Path *weaker, const Path *stronger, int steps, bool of_changes,
                                     const Constants *c) {
    double ours[EXCERPT_STEPS], theirs[EXCERPT_STEPS];
    int count = 0;
    for (int step = of_changes; step < steps; step++) {
        if (weaker->likelihoods[step] == 0 || (of_changes && weaker->likelihoods[step - 1] == 0)) continue;
        ours[count] = weaker->likelihoods[step] - (of_changes ? weaker->likelihoods[step - 1] : 0);
        theirs[count++] = stronger->likelihoods[step] - (of_changes ? stronger->likelihoods[step - 1] : 0);
    }
    return correlation(ours, theirs, count, c);
}

static double percentile(const double *values, int count, double percent) {
    int order[EXCERPT_FRAMES];
    argsort(values, count, order);
    double place = fmin(percent / 100, 1) * (count - 1), below = values[order[(int)place]];
    return below + (place - floor(place)) * (values[order[(int)ceil(place)]] - below);
}

/* Write how far a bin's power stands above the frames before it and the noise floor, from 0 to 1. */
static void measure_onsets(const Excerpt *excerpt, int k, double *onsets, const Constants *c) {
    double powers[EXCERPT_FRAMES] = {0};
    for (int t = 0; t < excerpt->frames; t++) {
        powers[t] = 1e-20;
        for (int m = 0; m < excerpt->microphones; m++)
            powers[t] += power_of(excerpt->spectra[t][k * excerpt->microphones + m]);
    }
    double noise_floor =
        c->reflections_floor_margin * percentile(powers, excerpt->frames, c->reflections_floor_percentile);
    for (int t = 0; t < excerpt->frames; t++) {
        double past = 0, weight = 1 - c->reflections_onset_decay;
        for (int lag = 1; lag <= MIN(ONSET_LAGS, t); lag++, weight *= c->reflections_onset_decay)
            past += weight * powers[t - lag];
        onsets[t] = fmax(powers[t] - past, 0) / (powers[t] + noise_floor);
    }
}

typedef struct {
    double coherence, overlap, weight;
} BinSimilarity;

/* Compare two fixed beams in one bin. Each has a null on the other's direction. */
static BinSimilarity compare_bin(const Excerpt *excerpt, const Path *weaker, int k, const cfloat *ours,
                                 const cfloat *theirs, const Constants *c) {
    int count = excerpt->microphones;
    double onsets[EXCERPT_FRAMES], by_chance = 0, our_power = 0, their_power = 0, total_weight = 0;
    cdouble overlap = 0, product = 0;
    for (int m = 0; m < count; m++) overlap += conjf(ours[m]) * theirs[m] / (double)count;
    measure_onsets(excerpt, k, onsets, c);
    for (int t = 0; t < excerpt->frames; t++) {
        cdouble our_sum = 0, their_sum = 0;
        for (int m = 0; m < count; m++) {
            our_sum += excerpt->spectra[t][k * count + m] * conjf(ours[m]);
            their_sum += excerpt->spectra[t][k * count + m] * conjf(theirs[m]);
        }
        cdouble a = our_sum - overlap * their_sum, b = their_sum - conj(overlap) * our_sum;
        double weight = square(weaker->likelihoods[t / STEP_FRAMES] * onsets[t]);
        double scale = weight / (double_power_of(a) + double_power_of(b) + 1e-20);
        product += scale * a * conj(b);
        by_chance += double_power_of(scale * a * conj(b));
        our_power += scale * double_power_of(a);
        their_power += scale * double_power_of(b);
        total_weight += weight;
    }
    return (BinSimilarity){(double_power_of(product) - by_chance) / (our_power * their_power + 1e-30),
                           double_power_of(overlap),
                           fmax(1 - double_power_of(overlap), 0) * sqrt(total_weight) + 1e-30};
}

bool compare_paths(const Excerpt *excerpt, const Path *weaker, const Path *stronger, const Array *array,
                   cfloat *steering, double cues[SIMILARITY_CUES], const Constants *c) {
    Vector our_direction = {0, 0, 0}, their_direction = {0, 0, 0};
    double together = 0, apart = 0;
    for (int step = 0; step < excerpt->steps; step++) {
        double weight = square(weaker->likelihoods[step]);
        if (stronger->likelihoods[step] == 0) {
            apart += weight;
            continue;
        }
        together += weight;
        our_direction = moved(our_direction, weaker->towards[step], weight);
        their_direction = moved(their_direction, stronger->towards[step], weight);
    }
    if (together <= apart) return false;

    cfloat *ours = steering, *theirs = steering + BINS * array->count;
    double coherence = 0, overlap = 0, total_weight = 0;
    steering_vector(array, normalised(our_direction), ours);
    steering_vector(array, normalised(their_direction), theirs);
    for (int k = REFLECTION_START; k < REFLECTION_STOP; k += REFLECTION_STRIDE) {
        BinSimilarity bin = compare_bin(excerpt, weaker, k, ours + k * array->count, theirs + k * array->count, c);
        coherence += bin.weight * bin.coherence;
        overlap += bin.overlap;
        total_weight += bin.weight;
    }
    cues[0] = coherence / total_weight;
    cues[1] = overlap / COMPARED_BINS;
    cues[2] = likelihood_correlation(weaker, stronger, excerpt->steps, true, c);
    cues[3] = likelihood_correlation(weaker, stronger, excerpt->steps, false, c);
    return true;
}
