#include "peaks.h"

#define FURTHEST_OUTWARDS (-0.6) /* A top lies at most this share of a spacing beyond an outermost ring. */

void add_maps(PeakFinder *finder, const float *likelihood, const float *activity) {
    for (int cell = 0; cell < finder->cells; cell++) {
        finder->likelihood[cell] += likelihood[cell];
        finder->activity[cell] += activity[cell];
    }
}

static bool is_highest_on_line(const float *values, int column) {
    for (int offset = 1; offset <= NEIGHBOURHOOD_DEG; offset++) {
        if (column - offset >= 0 && values[column - offset] >= values[column]) return false;
        if (column + offset < LINE_AZIMUTHS && values[column + offset] > values[column]) return false;
    }
    return true;
}

static void find_maxima_on_line(PeakFinder *finder) {
    const float *values = finder->combined;
    for (int column = 0; column < LINE_AZIMUTHS; column++) {
        if (!(values[column] > finder->sphere->c->peaks_lowest_maximum) || !is_highest_on_line(values, column))
            continue;
        int before = MAX(column - FLANK_DEG, FLANK_DEG - column),
            after = MIN(column + FLANK_DEG, 360 - column - FLANK_DEG);
        finder->maxima[finder->maximum_count++] = (Maximum){
            column, 0, values[column], (values[before] + values[after]) / 2, towards_local(finder->sphere, column, 0)};
    }
}

static double value_at(const PeakFinder *finder, int column, int ring) {
    return finder->combined[ring_row(column, AZIMUTHS) * RINGS + ring];
}

static double level_at(const PeakFinder *finder, int column, int ring) {
    return log(value_at(finder, column, ring) + 1e-9);
}

/* `rings` lists the rings by rising elevation, and `rank` is a place in that list. */
static bool is_highest_on_sphere(const PeakFinder *finder, int column, const int *rings, int rank) {
    for (int other = MAX(rank - 1, 0); other <= MIN(rank + 1, RINGS - 1); other++)
        for (int offset = -1; offset <= 1; offset++)
            if (value_at(finder, column + offset, rings[other]) > value_at(finder, column, rings[rank])) return false;
    return true;
}

/* Return a maximum with its top between the grid points, where the parabola through its logarithms has it. */
static Maximum interpolated(const PeakFinder *finder, int column, const int *rings, int rank) {
    const Sphere *sphere = finder->sphere;
    int ring = rings[rank];
    double top = level_at(finder, column, ring);
    double before = level_at(finder, column - 1, ring), after = level_at(finder, column + 1, ring);
    double shift = (after - before) / fmax(2 * (2 * top - before - after), 1e-6);

    bool is_outermost = rank == 0 || rank == RINGS - 1;
    bool leans_up = is_outermost
                        ? rank == 0
                        : value_at(finder, column, rings[rank + 1]) > value_at(finder, column, rings[rank - 1]);
    int neighbour = rings[leans_up ? rank + 1 : rank - 1];
    double coordinate = ring_coordinate(sphere, sphere->ring_elevations_deg[ring]);
    double spacing = ring_coordinate(sphere, sphere->ring_elevations_deg[neighbour]) - coordinate;
    double fall = top - level_at(finder, column, neighbour);
    double share = fmax(0.5 - fall / (2 * sphere->c->maxima_ring_curvature * square(spacing)),
                        is_outermost ? FURTHEST_OUTWARDS : 0);

    double ring_radius = cos(radians(sphere->ring_elevations_deg[ring]));
    int reach = (int)fmin(rint(fabs((double)FLANK_DEG / AZIMUTH_STEP_DEG / ring_radius)), AZIMUTHS);
    double flank = (value_at(finder, column - reach, ring) + value_at(finder, column + reach, ring)) / 2;
    Vector towards =
        towards_local(sphere, AZIMUTH_STEP_DEG * (column + shift), elevation_at(sphere, coordinate + share * spacing));
    return (Maximum){column, ring, exp(top + shift * (after - before) / 4), flank, towards};
}

static void find_maxima_on_sphere(PeakFinder *finder) {
    int rings[RINGS];
    argsort(finder->sphere->ring_elevations_deg, RINGS, rings);
    for (int column = 0; column < AZIMUTHS; column++)
        for (int rank = 0; rank < RINGS; rank++)
            if (value_at(finder, column, rings[rank]) > finder->sphere->c->peaks_lowest_maximum &&
                is_highest_on_sphere(finder, column, rings, rank))
                finder->maxima[finder->maximum_count++] = interpolated(finder, column, rings, rank);
}

/* Return a maximum as a peak, whose activity the classifier has calibrated by how the maximum stands out. */
static Peak calibrated(const PeakFinder *finder, const Maximum *maximum, double background, double highest) {
    int cell = finder->sphere->is_line ? maximum->column : maximum->column * RINGS + maximum->ring;
    double value = maximum->value, gain = value / finder->combined[cell] / STEP_FRAMES;
    double likelihood = gain * finder->likelihood[cell], activity = gain * finder->activity[cell];
    double cues[PEAK_CUES] = {log(likelihood),
                              log(activity),
                              activity,
                              log(maximum->flank / value + 0.01),
                              log(background / value + 0.01),
                              log(highest / value + 0.01)};
    return (Peak){probability_of(&finder->sphere->c->peak, cues), likelihood, 0,
                  point_of(finder->sphere, maximum->towards)};
}

int find_peaks(PeakFinder *finder, Peak peaks[MAX_PEAKS]) {
    double background = 0, negated[AZIMUTHS * RINGS];
    int order[AZIMUTHS * RINGS], count = 0;
    for (int cell = 0; cell < finder->cells; cell++) {
        finder->combined[cell] = sqrtf(finder->likelihood[cell] * finder->activity[cell]) / STEP_FRAMES;
        background += (double)finder->combined[cell] / finder->cells;
    }
    finder->maximum_count = 0;
    if (finder->sphere->is_line)
        find_maxima_on_line(finder);
    else
        find_maxima_on_sphere(finder);
    for (int i = 0; i < finder->maximum_count; i++) negated[i] = -finder->maxima[i].value;
    argsort(negated, finder->maximum_count, order);
    for (int i = 0; i < finder->maximum_count && count < MAX_PEAKS; i++) {
        peaks[count] = calibrated(finder, &finder->maxima[order[i]], background, finder->maxima[order[0]].value);
        count += peaks[count].activity >= finder->sphere->c->peaks_least_activity;
    }
    memset(finder->likelihood, 0, sizeof finder->likelihood);
    memset(finder->activity, 0, sizeof finder->activity);
    return count;
}
