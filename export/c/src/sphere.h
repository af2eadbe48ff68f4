/* Measure directions as an array resolves them. See core/sphere.py.
 *
 * `towards` is a unit vector in the frame of the positions, and a `point` lies in the space for tracking. */
#pragma once

#include "array.h"

typedef struct {
    const Constants *c;
    bool is_line, is_flat;
    Vector axes[3]; /* These are the x, y and z axes of the array's own frame. */
    double ring_elevations_deg[RINGS];
} Sphere;

Sphere sphere_of(const Array *array, const Selection *microphones, const Constants *c);

Vector unit_vector(double azimuth_deg, double elevation_deg);
double azimuth_deg_of(Vector towards);
double elevation_deg_of(Vector towards);

/* These two take and return angles in the array's own frame. */
Vector towards_local(const Sphere *sphere, double azimuth_deg, double elevation_deg);
double local_azimuth_deg(const Sphere *sphere, Vector towards);

/* Write the directions of the network's steering vectors, ring by ring. */
void matched_vectors(const Sphere *sphere, Vector vectors[GRID_VECTORS]);

/* The ring coordinate runs across the rings, in units of the coding's width. */
double ring_coordinate(const Sphere *sphere, double elevation_deg);
double elevation_at(const Sphere *sphere, double coordinate);

Vector point_of(const Sphere *sphere, Vector towards);
Vector direction_of(const Sphere *sphere, Vector point);

/* Return the distance between two points in degrees, with less weight on what the array resolves poorly. */
double gap_deg(const Sphere *sphere, Vector first, Vector second);
