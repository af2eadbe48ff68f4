#include "mpdr.h"

void init_mpdr(Mpdr *mpdr, Context *context, int microphones) {
    mpdr->covariances.mpdr = RESERVE(context, cfloat, BINS * triangle(microphones));
    mpdr->covariances.speech = RESERVE(context, cfloat, BINS * triangle(microphones));
    mpdr->covariances.interference = RESERVE(context, cfloat, BINS * triangle(microphones));
    mpdr->recent = RESERVE(context, cfloat, BINS * triangle(microphones));
    mpdr->correction = RESERVE(context, cfloat, BINS * microphones);
}

void restart_mpdr(Mpdr *mpdr, int microphones) {
    size_t size = BINS * triangle(microphones) * sizeof(cfloat);
    *mpdr = (Mpdr){.covariances = mpdr->covariances, .recent = mpdr->recent, .correction = mpdr->correction};
    memset(mpdr->recent, 0, size);
    memset(mpdr->covariances.mpdr, 0, size);
    memset(mpdr->covariances.speech, 0, size);
    memset(mpdr->covariances.interference, 0, size);
}

/* Add the block to one bin's SCMs, whose earlier sums are scaled by `decay`, or by `recent_decay`. */
static void accumulate(Mpdr *mpdr, const MaskedBlock *block, const Selection *live, int k, float decay,
                       float recent_decay, const Constants *c) {
    int count = live->count, size = triangle(count);
    float inverse_lambda[BEAMFORMER_HISTORY], inverse_power[BEAMFORMER_HISTORY];
    Snapshots y;
    init_snapshots(&y, block->frames, count, count);
    for (int t = 0; t < block->frames; t++) {
        float power = 0, direct = block->direct[t][k];
        for (int m = 0; m < count; m++) {
            y.values[t * count + m] = block->spectra[t][k * block->microphones + live->indices[m]];
            power += power_of(y.values[t * count + m]);
        }
        inverse_power[t] = power;
        inverse_lambda[t] = power * (direct * (direct + (float)c->recursive_mask_offset) + 1e-9f);
    }
    invert_powers(&mpdr->inverse_lambda[k], inverse_lambda, block->frames, mpdr->frames, c);
    invert_powers(&mpdr->inverse_power[k], inverse_power, block->frames, mpdr->frames, c);

    float speech[BEAMFORMER_HISTORY], interference[BEAMFORMER_HISTORY];
    mpdr->speech_frames[k] *= decay;
    for (int t = 0; t < block->frames; t++) {
        float speech_mask = (float)square(block->direct[t][k]), noise_mask = (float)square(1 - block->ratio[t][k]);
        speech[t] = inverse_power[t] * speech_mask;
        interference[t] = inverse_power[t] * noise_mask;
        mpdr->speech_frames[k] += speech_mask;
    }
    cfloat own[MAX_MICROPHONES * (MAX_MICROPHONES + 1) / 2];
    cfloat *lasting = mpdr->covariances.mpdr + k * size, *recent = mpdr->recent + k * size;
    memset(own, 0, size * sizeof *own);
    update_covariance(own, 0, &y, inverse_lambda);
    for (int i = 0; i < size; i++) {
        lasting[i] = decay * lasting[i] + own[i];
        recent[i] = recent_decay * recent[i] + own[i];
    }
    update_covariance(mpdr->covariances.speech + k * size, decay, &y, speech);
    update_covariance(mpdr->covariances.interference + k * size, decay, &y, interference);
}

static void renew_correction(Mpdr *mpdr, int count, double loading, const cfloat *anechoic, const Constants *c) {
    estimate_rtf(&mpdr->covariances, count, loading, anechoic, mpdr->correction, c);
    for (int i = 0; i < BINS * count; i++) {
        float speech_frames = mpdr->speech_frames[i / count];
        float confidence = speech_frames / (speech_frames + (float)c->recursive_half_confidence_frames);
        mpdr->correction[i] = 1 + confidence * (mpdr->correction[i] * conjf(anechoic[i]) - 1);
    }
    mpdr->rtf_at = mpdr->frames;
}

void update_mpdr(Mpdr *mpdr, const MaskedBlock *block, const Selection *live, const cfloat *anechoic,
                 bool is_stationary, cfloat *weights, const Constants *c) {
    int count = live->count;
    double time_constant =
        is_stationary ? c->recursive_stationary_time_constant_frames : c->recursive_time_constant_frames;
    float decay = (float)exp(-block->frames / time_constant);
    float recent_decay = (float)exp(-block->frames / c->recursive_recent_frames);
    mpdr->frames += block->frames;
    for (int k = 0; k < BINS; k++) accumulate(mpdr, block, live, k, decay, recent_decay, c);

    double loading = c->recursive_loading + c->recursive_early_loading * square(8.0 * count / (double)mpdr->frames);
    if (mpdr->frames - mpdr->rtf_at >= fmin(mpdr->rtf_at / 4.0, c->recursive_max_rtf_interval_frames))
        renew_correction(mpdr, count, loading, anechoic, c);
    int size = triangle(count);
    float recent_weight =
        (float)(c->recursive_recent_weight * fmin((double)mpdr->frames, time_constant) / c->recursive_recent_frames);
    for (int k = 0; k < BINS; k++) {
        cfloat covariance[MAX_MICROPHONES * (MAX_MICROPHONES + 1) / 2];
        for (int i = 0; i < size; i++)
            covariance[i] = mpdr->covariances.mpdr[k * size + i] + recent_weight * mpdr->recent[k * size + i];
        Cholesky factor;
        cdouble steering[MAX_MICROPHONES];
        factorise(&factor, covariance, count, relative_loading(covariance, count, loading));
        for (int m = 0; m < count; m++) steering[m] = anechoic[k * count + m] * mpdr->correction[k * count + m];
        make_distortionless(&factor, steering);
        for (int m = 0; m < count; m++) weights[k * count + m] = (cfloat)steering[m];
    }
}
