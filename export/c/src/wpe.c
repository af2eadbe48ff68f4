#include "wpe.h"

static int covariance_size(const Wpe *wpe, const WpeBand *band) {
    return triangle((band->taps + 1) * wpe->microphones);
}
static int filter_size(const Wpe *wpe, const WpeBand *band) { return band->taps * wpe->microphones * wpe->microphones; }

static cfloat *bin_at(const Wpe *wpe, int64_t frame, int bin) {
    return wpe->reverberant + (ring_row(frame, WPE_HISTORY) * BINS + bin) * wpe->microphones;
}

void init_wpe(Wpe *wpe, Context *context, int microphones, const Constants *c) {
    wpe->c = c;
    wpe->microphones = microphones;
    wpe->reverberant = NEW(context, cfloat, WPE_HISTORY * BINS * microphones);
    for (int b = 0; b < WPE_BANDS; b++) {
        WpeBand *band = &wpe->bands[b];
        band->first_bin = WPE_EDGES[b];
        band->bins = WPE_EDGES[b + 1] - WPE_EDGES[b];
        band->taps = MIN(WPE_TAPS[b], WPE_UNKNOWNS / microphones);
        band->covariances = NEW(context, cfloat, band->bins * covariance_size(wpe, band));
        band->filters = NEW(context, cfloat, band->bins * filter_size(wpe, band) + LANES);
        band->inverse_powers = NEW(context, InversePower, band->bins);
    }
}

void restart_wpe(Wpe *wpe) {
    wpe->frames = 0;
    memset(wpe->reverberant, 0, WPE_HISTORY * BINS * wpe->microphones * sizeof(cfloat));
    for (WpeBand *band = wpe->bands; band < wpe->bands + WPE_BANDS; band++) {
        band->updated_at = band->frames = 0;
        memset(band->covariances, 0, band->bins * covariance_size(wpe, band) * sizeof(cfloat));
        memset(band->filters, 0, band->bins * filter_size(wpe, band) * sizeof(cfloat));
        memset(band->inverse_powers, 0, band->bins * sizeof(InversePower));
    }
}

void dereverberate(Wpe *wpe, cfloat *spectrum, const float direct[BINS]) {
    int count = wpe->microphones;
    int64_t now = wpe->frames++;
    memcpy(bin_at(wpe, now, 0), spectrum, BINS * count * sizeof *spectrum);
    memcpy(wpe->direct[ring_row(now, WPE_HISTORY)], direct, sizeof *wpe->direct);
    for (const WpeBand *band = wpe->bands; band < wpe->bands + WPE_BANDS; band++) {
        for (int row = 0; row < band->bins; row++) {
            const cfloat *filter = band->filters + row * filter_size(wpe, band);
            int k = band->first_bin + row;
            cfloat past[WPE_UNKNOWNS], late[MAX_MICROPHONES];
            for (int tap = 0; tap < band->taps; tap++)
                memcpy(past + tap * count, bin_at(wpe, now - band->taps + tap, k), count * sizeof *past);
            for (int m = 0; m < count; m += LANES) combine_rows(past, filter + m, band->taps * count, count, late + m);
            for (int m = 0; m < count; m++) spectrum[k * count + m] -= late[m];
        }
    }
}

/* Add one bin's frames from `first` on to its SCM, weighted by 1 / (|y|^2 (direct mask + offset)). */
static void accumulate(Wpe *wpe, WpeBand *band, int row, int64_t first) {
    int count = wpe->microphones, frames = (int)(wpe->frames - first), bin = band->first_bin + row;
    Snapshots stacked;
    init_snapshots(&stacked, frames, (band->taps + 1) * count, count);
    cfloat *history = stacked.values, *covariance = band->covariances + row * covariance_size(wpe, band);
    float weights[WPE_HISTORY];
    for (int t = 0; t < frames + band->taps; t++)
        memcpy(history + t * count, bin_at(wpe, first - band->taps + t, bin), count * sizeof *history);
    for (int t = 0; t < frames; t++) {
        float power = 0;
        for (int m = 0; m < count; m++) power += power_of(history[(t + band->taps) * count + m]);
        weights[t] =
            power * (wpe->direct[ring_row(first + t, WPE_HISTORY)][bin] + (float)wpe->c->recursive_mask_offset);
    }
    invert_powers(&band->inverse_powers[row], weights, frames, band->frames, wpe->c);
    update_covariance(covariance, (float)exp(-frames / wpe->c->recursive_time_constant_frames), &stacked, weights);
}

static void solve_filter(const Wpe *wpe, WpeBand *band, int row, double loading) {
    int count = wpe->microphones, unknowns = band->taps * count;
    const cfloat *covariance = band->covariances + row * covariance_size(wpe, band);
    cfloat *filter = band->filters + row * filter_size(wpe, band);
    Cholesky past;
    factorise(&past, covariance, unknowns, relative_loading(covariance, unknowns + count, loading));
    for (int m = 0; m < count; m++) {
        cdouble column[WPE_UNKNOWNS];
        for (int i = 0; i < unknowns; i++) column[i] = conjf(covariance[triangle(unknowns + m) + i]);
        solve(&past, column);
        for (int i = 0; i < unknowns; i++) filter[i * count + m] = (cfloat)conj(column[i]);
    }
}

void update_wpe(Wpe *wpe) {
    const Constants *c = wpe->c;
    WpeBand *band = wpe->bands;
    for (int b = 1; b < WPE_BANDS; b++)
        if (wpe->bands[b].updated_at < band->updated_at) band = &wpe->bands[b];
    int64_t first = MAX(band->updated_at, wpe->frames - WPE_HISTORY + band->taps);
    band->updated_at = wpe->frames;
    bool is_silent = true;
    for (int64_t frame = first - band->taps; frame < wpe->frames && is_silent; frame++)
        is_silent = !has_signal(bin_at(wpe, frame, band->first_bin), band->bins * wpe->microphones);
    if (is_silent || !band->taps) return;

    band->frames += wpe->frames - first;
    double shortage = c->recursive_frames_per_unknown * band->taps * wpe->microphones / (double)band->frames;
    double loading = c->recursive_wpe_loading + c->recursive_early_wpe_loading * pow(shortage, 4);
    for (int row = 0; row < band->bins; row++) {
        accumulate(wpe, band, row, first);
        if (band->frames >= c->recursive_min_wpe_frames) solve_filter(wpe, band, row, loading);
    }
}
