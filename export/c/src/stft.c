#include "stft.h"

static kiss_fftr_cfg new_plan(Context *context, bool is_inverse) {
    size_t size = 0;
    kiss_fftr_alloc(FRAME_LENGTH, is_inverse, NULL, &size);
    return kiss_fftr_alloc(FRAME_LENGTH, is_inverse, NEW(context, char, size), &size);
}

void init_stft(Stft *stft, Context *context) {
    stft->forward = new_plan(context, false);
    stft->inverse = new_plan(context, true);
    for (int n = 0; n < FRAME_LENGTH; n++) stft->window[n] = (float)sin(PI * n / FRAME_LENGTH);
}

void transform(const Stft *stft, const float samples[FRAME_LENGTH], cfloat *bins, int stride) {
    float windowed[FRAME_LENGTH];
    kiss_fft_cpx spectrum[BINS];
    for (int n = 0; n < FRAME_LENGTH; n++) windowed[n] = samples[n] * stft->window[n];
    kiss_fftr(stft->forward, windowed, spectrum);
    for (int k = 0; k < BINS; k++) memcpy(&bins[k * stride], &spectrum[k], sizeof *bins);
}

void overlap_add(const Stft *stft, const cfloat bins[BINS], float tail[HOP], float hop[HOP]) {
    float frame[FRAME_LENGTH] = {0};
    if (has_signal(bins, BINS)) {
        kiss_fft_cpx spectrum[BINS];
        memcpy(spectrum, bins, sizeof spectrum);
        kiss_fftri(stft->inverse, spectrum, frame);
    }
    for (int n = 0; n < HOP; n++) {
        hop[n] = tail[n] + frame[n] * stft->window[n] / FRAME_LENGTH;
        tail[n] = frame[HOP + n] * stft->window[HOP + n] / FRAME_LENGTH;
    }
}
