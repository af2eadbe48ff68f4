/* Measure how much the sound of one path is like a reflection of another's. See backend/voices/reflections.py. */
#pragma once

#include "paths.h"

/* Write the cues and return true, unless the weaker path is mostly active without the stronger one.
 * `steering` is room for two steering vectors. */
bool compare_paths(const Excerpt *excerpt, const Path *weaker, const Path *stronger, const Array *array,
                   cfloat *steering, double cues[SIMILARITY_CUES], const Constants *c);
