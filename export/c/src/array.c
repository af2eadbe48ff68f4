#include "array.h"

enum { MAX_ORDERS = 512 };

static void read_body(Array *array, Bundle *bundle, const cJSON *body) {
    Vector centre = as_vector(bundle, member(bundle, body, "centre"));
    for (int m = 0; m < array->count; m++) array->outwards[m] = normalised(minus(array->positions[m], centre));
    size_t size, order_size = array->count * BINS * sizeof(cfloat);
    array->series = read_checked_file(bundle, "body/series.f32", &size);
    if (size == 0 || size % order_size || size / order_size > MAX_ORDERS)
        damaged(bundle, body, "does not fit body/series.f32");
    array->orders = (int)(size / order_size);
}

void read_array(Array *array, Bundle *bundle, const Constants *c) {
    const cJSON *stored = member(bundle, bundle->manifest, "array"), *item;
    const cJSON *positions = member(bundle, stored, "microphones"), *channels = member(bundle, stored, "channels");
    array->count = length_of(bundle, positions, 2, MAX_MICROPHONES);
    length_of(bundle, channels, array->count, array->count);
    for (int m = 0; m < array->count; m++) {
        array->positions[m] = as_vector(bundle, cJSON_GetArrayItem(positions, m));
        array->channels[m] = as_integer(bundle, cJSON_GetArrayItem(channels, m), 0, MAX_CHANNELS - 1);
        array->polarities[m] = 1;
        const cJSON *inverted = optional_member(stored, "inverted");
        cJSON_ArrayForEach(item, inverted) {
            if (as_number(bundle, item) == array->channels[m]) array->polarities[m] = -1;
        }
    }
    array->picks_channels = !cJSON_IsFalse(optional_member(bundle->manifest, "picks_channels"));
    array->has_playback = optional_member(stored, "playback") != NULL;
    array->speed_of_sound = c->geometry_speed_of_sound;
    if ((item = optional_member(stored, "body"))) read_body(array, bundle, item);
}

Selection all_microphones(const Array *array) {
    Selection all = {.count = array->count};
    for (int m = 0; m < array->count; m++) all.indices[m] = m;
    return all;
}

/* Write the Legendre polynomials P_n(x), by Bonnet's recursion. */
static void legendre(double x, int orders, double *values) {
    for (int n = 0; n < orders; n++)
        values[n] = n == 0 ? 1 : n == 1 ? x : ((2 * n - 1) * x * values[n - 1] - (n - 1) * values[n - 2]) / n;
}

static const cfloat *series_of(const Array *array, int microphone, int bin) {
    return array->series + (microphone * BINS + bin) * array->orders;
}

static void steer_around_body(const Array *array, Vector towards, cfloat *steering) {
    cdouble reference[BINS];
    for (int m = 0; m < array->count; m++) {
        double polynomials[MAX_ORDERS];
        legendre(dot(array->outwards[m], towards), array->orders, polynomials);
        for (int k = 0; k < BINS; k++) {
            const cfloat *series = series_of(array, m, k);
            cdouble pressure = 0;
            for (int n = 0; n < array->orders; n++) pressure += series[n] * polynomials[n];
            if (m == 0) reference[k] = conj(pressure);
            steering[k * array->count + m] = (cfloat)phasor(pressure * reference[k]);
        }
    }
}

void steering_vector(const Array *array, Vector towards, cfloat *steering) {
    if (array->orders) {
        steer_around_body(array, towards, steering);
        return;
    }
    for (int m = 0; m < array->count; m++) {
        double lead_s = dot(minus(array->positions[m], array->positions[0]), towards) / array->speed_of_sound;
        cdouble per_bin = cexp(I * (2 * PI * BIN_HZ * lead_s)), value = 1;
        for (int k = 0; k < BINS; k++, value *= per_bin) steering[k * array->count + m] = (cfloat)value;
    }
}

static cdouble diffuse_cross_spectrum(const Array *array, int bin, int first, int second) {
    double polynomials[MAX_ORDERS];
    legendre(dot(array->outwards[first], array->outwards[second]), array->orders, polynomials);
    const cfloat *ours = series_of(array, first, bin), *theirs = series_of(array, second, bin);
    cdouble sum = 0;
    for (int n = 0; n < array->orders; n++) sum += ours[n] * conj(theirs[n]) * (polynomials[n] / (2 * n + 1));
    return sum;
}

cdouble diffuse_coherence(const Array *array, int bin, int first, int second) {
    if (array->orders) {
        double powers = creal(diffuse_cross_spectrum(array, bin, first, first)) *
                        creal(diffuse_cross_spectrum(array, bin, second, second));
        return diffuse_cross_spectrum(array, bin, first, second) / sqrt(powers);
    }
    double distance_m = norm(minus(array->positions[first], array->positions[second]));
    double phase = 2 * PI * BIN_HZ * bin * distance_m / array->speed_of_sound;
    return phase == 0 ? 1 : sin(phase) / phase;
}
