#include "input.h"

void init_input(Input *input, Context *context, const Array *array, const Stft *stft, const Constants *c) {
    *input = (Input){c, array, stft, NEW(context, Microphone, array->count), .live = all_microphones(array)};
}

bool add_sample(Input *input, const float *channels) {
    const Array *array = input->array;
    for (int m = 0; m < array->count; m++)
        input->microphones[m].samples[HOP + input->filled] = array->polarities[m] * channels[array->channels[m]];
    return ++input->filled == HOP;
}

/* Subtract a running mean of the earlier hops from the new one. Digital silence stays zero. */
static void block_dc(Input *input) {
    bool is_nonzero[HOP] = {false};
    int nonzero = 0;
    for (int m = 0; m < input->array->count; m++)
        for (int n = 0; n < HOP; n++) is_nonzero[n] |= input->microphones[m].samples[HOP + n] != 0;
    for (int n = 0; n < HOP; n++) nonzero += is_nonzero[n];
    if (!nonzero) return;
    input->dc_steps = fmin(input->dc_steps + 1, input->c->corrections_dc_memory_steps);
    for (int m = 0; m < input->array->count; m++) {
        Microphone *microphone = &input->microphones[m];
        double sum = 0;
        for (int n = 0; n < HOP; n++) {
            sum += microphone->samples[HOP + n];
            if (is_nonzero[n]) microphone->samples[HOP + n] -= microphone->offset;
        }
        microphone->offset += (float)((sum / nonzero - microphone->offset) / input->dc_steps);
    }
}

/* Return the median power of the microphones that work and have a signal, or of all if there are none. */
static double median_power(const Input *input, const double *powers) {
    double chosen[MAX_MICROPHONES];
    int count = 0, order[MAX_MICROPHONES];
    for (int m = 0; m < input->array->count; m++)
        if (powers[m] > 0 && !input->microphones[m].is_dead) chosen[count++] = powers[m];
    if (!count) memcpy(chosen, powers, (count = input->array->count) * sizeof *powers);
    argsort(chosen, count, order);
    return chosen[order[count / 2]];
}

/* Return the working microphones, or all if those cannot measure an azimuth. */
static Selection usable_microphones(const Input *input) {
    const Array *array = input->array;
    Selection working = {0};
    double width_m = 0;
    for (int m = 0; m < array->count; m++) {
        if (input->microphones[m].is_dead) continue;
        for (int i = 0; i < working.count; i++) {
            Vector offset = minus(array->positions[m], array->positions[working.indices[i]]);
            width_m = fmax(width_m, fmax(fabs(offset.x), fabs(offset.y)));
        }
        working.indices[working.count++] = m;
    }
    return width_m >= input->c->geometry_min_spacing_m ? working : all_microphones(array);
}

static void monitor_microphones(Input *input, const cfloat *spectrum) {
    const Constants *c = input->c;
    int count = input->array->count;
    double powers[MAX_MICROPHONES] = {0};
    for (int k = LOWEST_MONITORED_BIN; k < BINS; k++)
        for (int m = 0; m < count; m++) powers[m] += power_of(spectrum[k * count + m]);
    double median = median_power(input, powers);
    for (int m = 0; m < count; m++) {
        Microphone *microphone = &input->microphones[m];
        bool is_back =
            powers[m] > fmax(c->microphones_live_share * median, c->microphones_rise * microphone->dead_power);
        bool is_contrary = microphone->is_dead ? is_back : powers[m] < c->microphones_dead_share * median;
        microphone->contrary_frames = is_contrary ? microphone->contrary_frames + 1 : 0;
        double needed = microphone->is_dead ? c->microphones_returning_frames : c->microphones_dying_frames;
        if (microphone->contrary_frames < needed) continue;
        microphone->is_dead = !microphone->is_dead;
        microphone->contrary_frames = 0;
        microphone->dead_power = powers[m];
        input->live = usable_microphones(input);
    }
}

void take_frame(Input *input, cfloat *spectrum) {
    block_dc(input);
    for (int m = 0; m < input->array->count; m++) {
        float *samples = input->microphones[m].samples;
        transform(input->stft, samples, spectrum + m, input->array->count);
        memcpy(samples, samples + HOP, HOP * sizeof *samples);
    }
    input->filled = 0;
    monitor_microphones(input, spectrum);
}

uint64_t dead_channels(const Input *input) {
    uint64_t flags = 0;
    for (int m = 0; m < input->array->count; m++)
        flags |= (uint64_t)input->microphones[m].is_dead << input->array->channels[m];
    return flags;
}
