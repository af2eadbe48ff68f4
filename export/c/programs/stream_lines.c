#include "stream_lines.h"

#include <math.h>
#include <stdio.h>

#define REPORT_INTERVAL_S 0.092 /* This is 0.1 s less half a block, so that the block nearest to 0.1 s is reported. */
#define SILENT_DB (-120.0)

void print_header(double latency_s) {
    printf("{\"format\": \"mwslc-stream\", \"version\": 1, \"sample_rate\": %d, \"latency_s\": %g}\n",
           MWSLC_SAMPLE_RATE, latency_s);
    fflush(stdout);
}

static void print_speaker(const mwslc_speaker *speaker, double power) {
    printf("{\"id\": %d, \"azimuth_deg\": %.1f, \"active\": %s, \"level_db\": %.1f, \"confidence\": %.2f", speaker->id,
           fmod(round(10.0 * speaker->azimuth_deg), 3600) / 10, speaker->active ? "true" : "false",
           fmax(10 * log10(power), SILENT_DB), speaker->confidence);
    if (speaker->same_as) printf(", \"same_as\": %d", speaker->same_as);
    printf("}");
}

void print_speakers(StreamLines *lines, const mwslc_block *block) {
    double time_s = (double)block->start / MWSLC_SAMPLE_RATE;
    bool is_due = time_s >= lines->due_s || block->speaker_count != lines->speaker_count;
    lines->samples += block->samples;
    for (int i = 0; i < block->speaker_count; i++) {
        const mwslc_speaker *speaker = &block->speakers[i];
        for (int n = 0; n < block->samples; n++) lines->energies[i] += (double)speaker->audio[n] * speaker->audio[n];
        is_due |= speaker->active != lines->activity[i];
    }
    if (!is_due) return;
    printf("{\"time_s\": %.3f, \"speakers\": [", time_s);
    for (int i = 0; i < block->speaker_count; i++) {
        if (i) printf(", ");
        print_speaker(&block->speakers[i], lines->energies[i] / lines->samples);
    }
    printf("]}\n");
    fflush(stdout);
    *lines = (StreamLines){.due_s = time_s + REPORT_INTERVAL_S, .speaker_count = block->speaker_count};
    for (int i = 0; i < block->speaker_count; i++) lines->activity[i] = block->speakers[i].active;
}
