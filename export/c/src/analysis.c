#include "analysis.h"

#include "reflections.h"

static cfloat *recent_frame(const Analyser *analyser, int64_t frame) {
    return analyser->recent + ring_row(frame, EXCERPT_FRAMES) * BINS * analyser->array->count;
}

void open_analyser(Analyser *analyser, Bundle *bundle, const Array *array, const Sphere *sphere) {
    analyser->sphere = sphere;
    analyser->array = array;
    analyser->recent = NEW(bundle->context, cfloat, EXCERPT_FRAMES * BINS * array->count);
    analyser->beams.steering = NEW(bundle->context, cfloat, EXCERPT_STEPS * BINS * array->count);
    open_voice_analyser(&analyser->voices, bundle, sphere->c);
}

void remember_frame(Analyser *analyser, const cfloat *spectrum) {
    memcpy(recent_frame(analyser, analyser->frames++), spectrum, BINS * analyser->array->count * sizeof *spectrum);
}

/* Average a path's features over one of its segments, which begins at the excerpt's step `first`. */
static void describe_voice(Segment *segment, const VoiceFeatures *features, int first, const Constants *c) {
    double speech[CHUNK_STEPS];
    for (int i = 0; i < segment->steps; i++) {
        double weight = STEP_S * segment->peaks[i].likelihood / segment->support_s;
        speech[i] = c->detects_speech ? features->speech[first + i] : segment->peaks[i].activity;
        segment->speech_probability += weight * speech[i];
        segment->harmonicity += weight * features->harmonicity[first + i];
    }
    double noise = c->harmonicity_noise_harmonicity, voiced = c->harmonicity_voiced_harmonicity;
    double voicing = clip((segment->harmonicity - noise) / (voiced - noise), 0, 1);
    for (int i = 0; i < segment->steps; i++) {
        const Peak *peak = &segment->peaks[i];
        double clarity = fmin(peak->likelihood / c->analysis_clear_likelihood, 1) * peak->dominance;
        double seconds = STEP_S * voicing * peak->activity * clarity * speech[i];
        segment->embedding_s += seconds;
        for (int x = 0; x < EMBEDDING_SIZE; x++)
            segment->embedding_sum[x] += seconds * features->embeddings[first + i][x];
    }
}

void analyse_segments(Analyser *analyser, Segments *segments) {
    const Constants *c = analyser->sphere->c;
    Excerpt *excerpt = &analyser->excerpt;
    if (!segments->count) return;
    excerpt->first_step = MAX(segments->items[0].first_step - CONTEXT_STEPS, 0);
    excerpt->steps = (int)(analyser->frames / STEP_FRAMES - excerpt->first_step);
    excerpt->frames = excerpt->steps * STEP_FRAMES;
    excerpt->microphones = analyser->array->count;
    for (int t = 0; t < excerpt->frames; t++)
        excerpt->spectra[t] = recent_frame(analyser, excerpt->first_step * STEP_FRAMES + t);
    link_into_paths(analyser->sphere, segments, excerpt);
    if (!excerpt->path_count) return;

    form_beams(&analyser->beams, excerpt, analyser->array, c);
    for (int path = 0; path < excerpt->path_count; path++) {
        compute_voice_features(&analyser->voices, &analyser->beams, path, excerpt->steps, &analyser->features);
        for (Segment *segment = segments->items; segment < segments->items + segments->count; segment++)
            if (segment->path == path)
                describe_voice(segment, &analyser->features, (int)(segment->first_step - excerpt->first_step), c);
        for (int stronger = 0; stronger < path; stronger++)
            segments->is_compared[path][stronger] =
                compare_paths(excerpt, &excerpt->paths[path], &excerpt->paths[stronger], analyser->array,
                              analyser->beams.steering, segments->similarities[path][stronger], c);
    }
}
