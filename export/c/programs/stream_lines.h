/* Print a stream as the JSON lines of `mwslc stream`. */
#pragma once

#include "mwslc.h"

/* Zeros are the state at the start. The energies and samples are summed since the last line. */
typedef struct {
    double due_s, energies[MWSLC_MAX_SPEAKERS];
    int samples, speaker_count;
    bool activity[MWSLC_MAX_SPEAKERS];
} StreamLines;

void print_header(double latency_s);

/* Report the speakers ten times a second, and at once when one appears, starts or stops. */
void print_speakers(StreamLines *lines, const mwslc_block *block);
