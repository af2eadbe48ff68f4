#include "output.h"

/* Return the person's id, or 0 if they have none. */
static int id_of(const Output *output, const Person *person) {
    for (int i = 0; i < output->speaker_count; i++)
        if (output->tracks[i].person == person) return i + 1;
    return 0;
}

static int add_speaker(Output *output, const Person *person) {
    Track *track = &output->tracks[output->speaker_count];
    int id = ++output->speaker_count;
    track->person = person;
    output->speakers[id - 1] = (mwslc_speaker){.id = id, .audio = track->audio};
    return id;
}

void update_speakers(Output *output, int64_t first, int64_t stop) {
    const Sources *sources = output->sources;
    output->open_count = 0;
    for (int i = 0; i < output->speaker_count; i++) {
        output->speakers[i].active = false;
        output->speakers[i].confidence = 0;
    }
    for (int number = 0; number < sources->count; number++) {
        const Source *source = &sources->items[number];
        const Person *person = source->attribution->person;
        bool is_speaking = stop - 1 < source->speech_stop;
        if (!person || !(is_speaking || first < source->gate_stop)) continue;
        int id = id_of(output, person);
        if (is_speaking) {
            if (!id) id = add_speaker(output, person);
            mwslc_speaker *speaker = &output->speakers[id - 1];
            speaker->active = true;
            speaker->confidence = (float)source->confidence;
            speaker->azimuth_deg = fmodf((float)azimuth_deg_of(source->towards), 360);
        }
        if (!id) continue;
        output->open_sources[output->open_count] = number;
        output->open_speakers[output->open_count++] = id - 1;
    }
    for (int i = 0; i < output->speaker_count; i++) {
        output->speakers[i].same_as = id_of(output, output->tracks[i].person->same_as);
        output->speakers[i].log_odds = (float)output->tracks[i].person->log_odds;
    }
}

void render_frame(Output *output, int64_t frame) {
    cfloat total[BINS] = {0}, refined[BINS];
    for (int i = 0; i < output->open_count; i++) {
        beamform(output->beamformers, output->open_sources[i], frame, &output->estimates[i]);
        for (int k = 0; k < BINS; k++) total[k] += output->estimates[i].wpd[k];
    }
    for (int i = 0; i < output->open_count; i++) {
        int source = output->open_sources[i];
        if (output->refiner) refine(output->refiner, source, &output->estimates[i], total, refined);
        const cfloat *separated = output->refiner ? refined : output->estimates[i].wpd;
        float gain = gate_gain(&output->sources->items[source], frame, output->sources->sphere->c);
        for (int k = 0; k < BINS; k++) output->tracks[output->open_speakers[i]].spectrum[k] += gain * separated[k];
    }
    for (Track *track = output->tracks; track < output->tracks + output->speaker_count; track++) {
        overlap_add(output->stft, track->spectrum, track->tail, track->audio);
        memset(track->spectrum, 0, sizeof track->spectrum);
    }
}
