#include "rtf.h"

#define SMOOTHING_REACH 6.33 /* Beyond this many standard deviations, the Gaussian is below exp(-20). */

/* Replace the values by their Gaussian average over frequency. */
static void smooth(cdouble values[BINS], double deviation_bins) {
    int reach = (int)fmin(SMOOTHING_REACH * deviation_bins, BINS - 1);
    double totals[BINS] = {0};
    cdouble sums[BINS] = {0};
    for (int offset = -reach; offset <= reach; offset++) {
        double weight = exp(-0.5 * square(offset / deviation_bins));
        for (int k = MAX(-offset, 0); k < BINS - MAX(offset, 0); k++) {
            sums[k] += weight * values[k + offset];
            totals[k] += weight;
        }
    }
    for (int k = 0; k < BINS; k++) values[k] = sums[k] / totals[k];
}

/* Write one bin's principal eigenvector of R_s R_n^-1, by power iterations from the anechoic vector. */
static void whiten(const cfloat *speech, const Cholesky *interference, const cfloat *anechoic, cfloat *response) {
    int count = interference->order;
    cdouble vector[MAX_MICROPHONES], product[MAX_MICROPHONES];
    for (int m = 0; m < count; m++) vector[m] = anechoic[m];
    for (int iteration = 0; iteration < POWER_ITERATIONS; iteration++) {
        solve(interference, vector);
        double power = 0;
        for (int i = 0; i < count; i++) {
            product[i] = 1e-30 * vector[i];
            for (int j = 0; j < count; j++)
                product[i] += (j <= i ? speech[triangle(i) + j] : conjf(speech[triangle(j) + i])) * vector[j];
            power += double_power_of(product[i]);
        }
        for (int m = 0; m < count; m++) vector[m] = product[m] * sqrt(count / power);
    }
    for (int m = 0; m < count; m++) response[m] = (cfloat)vector[m];
}

/* Turn each bin's response v to the phase of the direct path d = a phasor(smooth(e conj(e[0]))), where e = v conj(a).
 */
static void align_with_direct_path(cfloat *response, int count, const cfloat *anechoic, const Constants *c) {
    cdouble products[BINS] = {0}, errors[BINS];
    for (int m = 0; m < count; m++) {
        for (int k = 0, first = 0; k < BINS; k++, first += count)
            errors[k] = response[first + m] * conjf(anechoic[first + m]) * conjf(response[first]) * anechoic[first];
        smooth(errors, c->rtf_wide_smoothing_bins);
        for (int k = 0; k < BINS; k++)
            products[k] += conjf(response[k * count + m]) * anechoic[k * count + m] * phasor(errors[k]);
    }
    for (int k = 0; k < BINS; k++) {
        cfloat phase = (cfloat)phasor(products[k]);
        for (int m = 0; m < count; m++) response[k * count + m] *= phase;
    }
}

/* Move the RTF towards the anechoic vector, where a beamformer that is steered by that would not cancel the speaker. */
static void shrink_to_anechoic(cfloat *rtf, int count, const cfloat *anechoic, const cfloat *mpdr, double loading,
                               const Constants *c) {
    cdouble levels[BINS], gains[BINS];
    for (int k = 0; k < BINS; k++) levels[k] = power_of(rtf[k * count]);
    smooth(levels, c->rtf_wide_smoothing_bins);
    for (int k = 0; k < BINS; k++, mpdr += triangle(count)) {
        Cholesky factor;
        cdouble weights[MAX_MICROPHONES], gain = 0;
        factorise(&factor, mpdr, count, relative_loading(mpdr, count, loading));
        for (int m = 0; m < count; m++) weights[m] = anechoic[k * count + m];
        make_distortionless(&factor, weights);
        float level = (float)fmax(sqrt(creal(levels[k])), c->rtf_min_reference_level);
        for (int m = 0; m < count; m++) {
            rtf[k * count + m] /= level;
            gain += conj(weights[m]) * rtf[k * count + m];
        }
        gains[k] = fmin(cabs(gain), 1);
    }
    smooth(gains, c->rtf_narrow_smoothing_bins);
    for (int i = 0; i < BINS * count; i++) {
        float shrinkage = (float)(c->rtf_max_shrinkage * square(creal(gains[i / count])));
        rtf[i] = shrinkage * anechoic[i] + (1 - shrinkage) * rtf[i];
    }
}

void estimate_rtf(const SpeakerCovariances *covariances, int count, double loading, const cfloat *anechoic, cfloat *rtf,
                  const Constants *c) {
    double whitening_loading = loading + c->rtf_whitening_loading * (1 + loading);
    for (int k = 0; k < BINS; k++) {
        const cfloat *interference = covariances->interference + k * triangle(count);
        Cholesky factor;
        factorise(&factor, interference, count, relative_loading(interference, count, whitening_loading));
        whiten(covariances->speech + k * triangle(count), &factor, anechoic + k * count, rtf + k * count);
    }
    align_with_direct_path(rtf, count, anechoic, c);
    shrink_to_anechoic(rtf, count, anechoic, covariances->mpdr, loading, c);
}
