#include "sphere.h"

enum { JACOBI_SWEEPS = 12 };

/* Write the singular values and the principal axes of the centred positions, the largest first. Jacobi rotations make
 * the positions' three coordinates orthogonal. `height_weight` is 1, or 0 for the view from above. */
static void principal_axes(const Array *array, const Selection *microphones, double height_weight, double extents[3],
                           Vector axes[3]) {
    Vector mean = {0, 0, 0}, centred[MAX_MICROPHONES], found[3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    int count = microphones->count, order[3];
    for (int m = 0; m < count; m++) mean = moved(mean, array->positions[microphones->indices[m]], 1.0 / count);
    for (int m = 0; m < count; m++) {
        centred[m] = minus(array->positions[microphones->indices[m]], mean);
        centred[m].z *= height_weight;
    }
    for (int rotation = 0; rotation < 3 * JACOBI_SWEEPS; rotation++) {
        Vector *first = &found[rotation % 3], *second = &found[(rotation + 1) % 3], a = *first, b = *second;
        double product = 0, difference = 0;
        for (int m = 0; m < count; m++) {
            product += dot(centred[m], a) * dot(centred[m], b);
            difference += square(dot(centred[m], a)) - square(dot(centred[m], b));
        }
        double angle = product == 0 ? 0 : atan(2 * product / difference) / 2;
        *first = moved(scaled(a, cos(angle)), b, sin(angle));
        *second = moved(scaled(b, cos(angle)), a, -sin(angle));
    }
    double negated_squares[3] = {0};
    for (int axis = 0; axis < 3; axis++)
        for (int m = 0; m < count; m++) negated_squares[axis] -= square(dot(centred[m], found[axis]));
    argsort(negated_squares, 3, order);
    for (int axis = 0; axis < 3; axis++) {
        extents[axis] = sqrt(-negated_squares[order[axis]]);
        axes[axis] = found[order[axis]];
    }
}

static Vector on_side_of(Vector axis, Vector side) { return scaled(axis, copysign(1, dot(axis, side))); }
static Vector orthogonal_to(Vector vector, Vector axis) { return normalised(moved(vector, axis, -dot(vector, axis))); }

Sphere sphere_of(const Array *array, const Selection *microphones, const Constants *c) {
    Sphere sphere = {.c = c};
    double extents[3];
    Vector principal[3], up = {0, 0, 1}, start = {1, 0, 0}, *axes = sphere.axes;

    principal_axes(array, microphones, 0, extents, principal);
    bool is_mirrored = extents[1] < c->geometry_line_thinness * extents[0];
    if (is_mirrored) {
        double axis_deg = round(1e6 * degrees(atan2(principal[0].y, principal[0].x))) / 1e6;
        start = unit_vector(90 - modulo(90 - axis_deg, 180), 0);
    }
    Vector front = cross(up, start);

    principal_axes(array, microphones, 1, extents, principal);
    sphere.is_line = extents[1] < c->geometry_line_thinness * extents[0];
    sphere.is_flat = !sphere.is_line && extents[2] < c->sphere_flat_thinness * extents[0];
    if (sphere.is_line) {
        axes[0] = on_side_of(principal[0], start);
        axes[1] = orthogonal_to(front, axes[0]);
        axes[2] = cross(axes[0], axes[1]);
        return sphere;
    }
    axes[2] = sphere.is_flat ? on_side_of(principal[2], is_mirrored ? front : up) : up;
    axes[0] = orthogonal_to(fabs(dot(start, axes[2])) > 0.9 ? front : start, axes[2]);
    axes[1] = cross(axes[2], axes[0]);
    memcpy(sphere.ring_elevations_deg, sphere.is_flat ? c->sphere_flat_elevations_deg : c->sphere_solid_elevations_deg,
           sizeof sphere.ring_elevations_deg);
    return sphere;
}

Vector unit_vector(double azimuth_deg, double elevation_deg) {
    double azimuth = radians(azimuth_deg), elevation = radians(elevation_deg);
    return (Vector){cos(azimuth) * cos(elevation), sin(azimuth) * cos(elevation), sin(elevation)};
}

double azimuth_deg_of(Vector towards) { return modulo(degrees(atan2(towards.y, towards.x)), 360); }
double elevation_deg_of(Vector towards) { return degrees(atan2(towards.z, hypot(towards.x, towards.y))); }

static Vector from_local(const Sphere *sphere, Vector local) {
    return moved(moved(scaled(sphere->axes[0], local.x), sphere->axes[1], local.y), sphere->axes[2], local.z);
}

static Vector to_local(const Sphere *sphere, Vector towards) {
    return (Vector){dot(towards, sphere->axes[0]), dot(towards, sphere->axes[1]), dot(towards, sphere->axes[2])};
}

Vector towards_local(const Sphere *sphere, double azimuth_deg, double elevation_deg) {
    return from_local(sphere, unit_vector(azimuth_deg, elevation_deg));
}

double local_azimuth_deg(const Sphere *sphere, Vector towards) {
    Vector local = to_local(sphere, towards);
    return sphere->is_line ? degrees(acos(clip(local.x, -1, 1))) : azimuth_deg_of(local);
}

void matched_vectors(const Sphere *sphere, Vector vectors[GRID_VECTORS]) {
    for (int ring = 0; ring < RINGS; ring++) {
        double scale = sphere->is_line ? sphere->c->sphere_line_delay_scales[ring] : 1;
        for (int column = 0; column < AZIMUTHS; column += RING_STRIDES[ring]) {
            double azimuth_deg = AZIMUTH_STEP_DEG * (column + (RING_STRIDES[ring] - 1) / 2.0);
            *vectors++ = scaled(towards_local(sphere, azimuth_deg, sphere->ring_elevations_deg[ring]), scale);
        }
    }
}

double ring_coordinate(const Sphere *sphere, double elevation_deg) {
    if (sphere->is_flat) return (1 - cos(radians(elevation_deg))) / sphere->c->sphere_radius_sigma;
    return elevation_deg / sphere->c->sphere_elevation_sigma_deg;
}

double elevation_at(const Sphere *sphere, double coordinate) {
    if (sphere->is_flat) return degrees(acos(clip(1 - coordinate * sphere->c->sphere_radius_sigma, 0, 1)));
    return clip(coordinate * sphere->c->sphere_elevation_sigma_deg, -90, 90);
}

Vector point_of(const Sphere *sphere, Vector towards) {
    if (sphere->is_line) return unit_vector(local_azimuth_deg(sphere, towards), 0);
    Vector point = normalised(to_local(sphere, towards));
    if (sphere->is_flat) point.z = 0;
    return point;
}

Vector direction_of(const Sphere *sphere, Vector point) {
    if (sphere->is_flat) point.z = sqrt(fmax(1 - square(point.x) - square(point.y), 0));
    if (sphere->is_line) point = (Vector){point.x, fabs(point.y), 0};
    return from_local(sphere, normalised(point));
}

double gap_deg(const Sphere *sphere, Vector first, Vector second) {
    Vector step = minus(first, second), middle = plus(first, second);
    double across = square(sphere->is_line ? step.y : step.z);
    if (sphere->is_flat) across = square(dot(step, middle)) / (dot(middle, middle) + 1e-9);
    double weight = sphere->c->sphere_across_weight / (sphere->is_flat || sphere->is_line ? 1 : 2);
    return degrees(sqrt(fmax(dot(step, step) - (1 - square(weight)) * across, 0)));
}
