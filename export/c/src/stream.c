/* Implement mwslc.h by connecting the stages. See pipeline/streams/stream.py. */
#include <stdio.h>
#include <stdlib.h>

#include "input.h"
#include "output.h"
#include "stand_in.h"

#define LARGEST_SAMPLE 1e10f /* Powers of larger samples would overflow in single precision. */

struct mwslc_stream {
    Context context;
    Bundle bundle;
    Constants constants;
    Array array;
    Sphere sphere;
    Stft stft;
    Input input;
    StandIn stand_in;
    Network network;
    PeakFinder peak_finder;
    Analyser analyser;
    Diariser diariser;
    Sources sources;
    Beamformers beamformers;
    Refiner refiner;
    Output output;

    int channels, waiting_frames;
    cfloat *block; /* The network's next block is (frames, bins, microphones). */
    Masks masks;
    int64_t frames, received, emitted; /* The latter two count samples. */
    bool has_ended;
    mwslc_callback callback;
    void *user;
};

static int checked_channels(mwslc_stream *stream, int channels) {
    const Array *array = &stream->array;
    int needed = 0;
    for (int m = 0; m < array->count; m++) needed = MAX(needed, array->channels[m] + 1);
    if (channels == 0) return needed;
    if (channels < needed || (channels > needed && !array->picks_channels))
        fail(&stream->context,
             "the input has %d channels, but the bundle's array needs %d; export a bundle for the array "
             "that makes the recording, with its microphones' channels",
             channels, needed);
    return channels;
}

static void open_stages(mwslc_stream *stream, const char *folder, const mwslc_options *options) {
    Context *context = &stream->context;
    Bundle *bundle = &stream->bundle;
    const Constants *c = &stream->constants;
    const Array *array = &stream->array;
    if (!folder) fail(context, "no bundle was given; give a folder that `mwslc export` wrote");
    open_bundle(bundle, context, folder);
    read_constants(&stream->constants, bundle);
    read_array(&stream->array, bundle, c);
    stream->channels = checked_channels(stream, options ? options->channels : 0);
    Selection microphones = all_microphones(array);
    stream->sphere = sphere_of(array, &microphones, c);

    open_network(&stream->network, bundle, array, &stream->sphere);
    open_analyser(&stream->analyser, bundle, array, &stream->sphere);
    if (!options || !options->no_post_filter) {
        open_refiner(&stream->refiner, bundle, c);
        stream->output.refiner = &stream->refiner;
    }
    close_bundle(bundle);

    stream->block = NEW(context, cfloat, stream->network.frames * BINS * array->count);
    init_stft(&stream->stft, context);
    init_input(&stream->input, context, array, &stream->stft, c);
    init_stand_in(&stream->stand_in, context, array, c);
    init_diariser(&stream->diariser, &stream->analyser, &stream->sphere);
    init_beamformers(&stream->beamformers, context, array, c);
    stream->peak_finder.sphere = stream->sources.sphere = &stream->sphere;
    stream->peak_finder.cells = stream->network.cells;
    stream->sources.slots = stream->network.slots;
    stream->output.stft = &stream->stft;
    stream->output.sources = &stream->sources;
    stream->output.beamformers = &stream->beamformers;
    context->is_sealed = true;
}

mwslc_stream *mwslc_create(const char *bundle, const mwslc_options *options, mwslc_error *error) {
    mwslc_stream *volatile stream = calloc(1, sizeof(mwslc_stream));
    if (!stream) {
        if (error) snprintf(error->message, sizeof error->message, "there is not enough memory for a stream");
        return NULL;
    }
    stream->context.error = error;
    if (setjmp(stream->context.on_failure)) {
        mwslc_destroy(stream);
        return NULL;
    }
    open_stages(stream, bundle, options);
    return stream;
}

void mwslc_destroy(mwslc_stream *stream) {
    if (!stream) return;
    close_bundle(&stream->bundle);
    close_graph(&stream->network.graph);
    close_graph(&stream->refiner.graph);
    close_voice_analyser(&stream->analyser.voices);
    release_all(&stream->context);
    free(stream);
}

mwslc_info mwslc_describe(const mwslc_stream *stream) {
    double latency_s = (double)(stream->network.frames + 1) * HOP / MWSLC_SAMPLE_RATE;
    return (mwslc_info){stream->channels, latency_s, stream->array.has_playback};
}

static cfloat *block_frame(const mwslc_stream *stream, int frame) {
    return stream->block + frame * BINS * stream->array.count;
}

static void track_step(mwslc_stream *stream) {
    Peak peaks[MAX_PEAKS];
    SpokenPeak spoken[MAX_PEAKS];
    int peak_count = find_peaks(&stream->peak_finder, peaks);
    int spoken_count = diarise(&stream->diariser, peaks, peak_count, spoken);
    update_sources(&stream->sources, spoken, spoken_count, stream->frames, &stream->beamformers);
}

static void emit_frame(mwslc_stream *stream, int64_t frame) {
    Output *output = &stream->output;
    render_frame(output, frame);
    int samples = (int)MIN(stream->received - stream->emitted, HOP);
    if (frame == 0 || samples == 0) return; /* The first frame completes the hop before the start. */
    mwslc_block block = {stream->emitted, samples, output->speaker_count, output->speakers,
                         dead_channels(&stream->input)};
    stream->emitted += samples;
    if (stream->callback) stream->callback(&block, stream->user);
}

/* Learn from some frames of the block, which lie within one step, and then output them. */
static void process_part(mwslc_stream *stream, int start, int count) {
    const Network *network = &stream->network;
    Masks *masks = &stream->masks;
    int64_t first = stream->frames;
    for (int t = start; t < start + count; t++, stream->frames++) {
        bool is_active[MAX_SLOTS];
        read_masks(network, t, masks);
        add_to_beamformers(&stream->beamformers, block_frame(stream, t), masks, is_active);
        for (int i = 0; i < masks->count; i++)
            if (is_active[i]) open_gate(&stream->sources.items[masks->sources[i]], stream->frames, &stream->constants);
        remember_frame(&stream->analyser, block_frame(stream, t));
        add_maps(&stream->peak_finder, network->likelihood + t * network->cells,
                 network->activity + t * network->cells);
    }
    if (first % STEP_FRAMES < STEP_FRAMES / 2 && first % STEP_FRAMES + count >= STEP_FRAMES / 2)
        update_beamformers(&stream->beamformers, masks);
    if (stream->frames % STEP_FRAMES == 0) track_step(stream);
    update_speakers(&stream->output, first, stream->frames);
    for (int64_t frame = first; frame < stream->frames; frame++) emit_frame(stream, frame);
}

static void process_block(mwslc_stream *stream) {
    const Selection *live = &stream->input.live;
    const Steered *steered = &stream->sources.steered;
    int frames = stream->network.frames;
    if (memcmp(live, &stream->beamformers.live, sizeof *live) != 0) {
        stand_in_for_all_but(&stream->stand_in, live);
        use_microphones(&stream->beamformers, live);
    }
    for (int t = 0; t < frames; t++)
        complete_frame(&stream->stand_in, block_frame(stream, t), steered->towards, steered->count);
    run_network(&stream->network, stream->block, steered);
    for (int start = 0, count; start < frames; start += count) {
        count = MIN(frames - start, STEP_FRAMES - (int)(stream->frames % STEP_FRAMES));
        process_part(stream, start, count);
    }
    stream->waiting_frames = 0;
}

/* Take one sample of each channel, and return whether it completed a frame. */
static bool push_sample(mwslc_stream *stream, const float *channels) {
    if (!add_sample(&stream->input, channels)) return false;
    take_frame(&stream->input, block_frame(stream, stream->waiting_frames++));
    if (stream->waiting_frames == stream->network.frames) process_block(stream);
    return true;
}

static void check_audio(mwslc_stream *stream, const float *audio, size_t samples) {
    if (stream->has_ended) fail(&stream->context, "this stream has ended or failed; create a new one for more audio");
    if (!audio && samples) fail(&stream->context, "the audio is NULL; give a buffer of interleaved samples");
    for (size_t n = 0; n < samples; n++)
        for (int m = 0; m < stream->array.count; m++)
            if (!(fabsf(audio[n * stream->channels + stream->array.channels[m]]) <= LARGEST_SAMPLE))
                fail(&stream->context,
                     "the audio holds NaN, infinity or a huge value at sample %lld of channel %d; replace "
                     "such samples with zeros",
                     (long long)stream->received + (long long)n, stream->array.channels[m]);
}

static void begin_call(mwslc_stream *stream, mwslc_callback callback, void *user, mwslc_error *error) {
    stream->callback = callback;
    stream->user = user;
    stream->context.error = error;
}

bool mwslc_process(mwslc_stream *stream, const float *audio, size_t samples, mwslc_callback callback, void *user,
                   mwslc_error *error) {
    begin_call(stream, callback, user, error);
    if (setjmp(stream->context.on_failure)) return false;
    check_audio(stream, audio, samples);
    stream->has_ended = true; /* If the runtime fails halfway, the stream cannot go on. */
    stream->received += (int64_t)samples;
    for (size_t n = 0; n < samples; n++) push_sample(stream, audio + n * stream->channels);
    stream->has_ended = false;
    return true;
}

bool mwslc_flush(mwslc_stream *stream, mwslc_callback callback, void *user, mwslc_error *error) {
    static const float silence[MAX_CHANNELS];
    begin_call(stream, callback, user, error);
    if (setjmp(stream->context.on_failure)) return false;
    if (stream->has_ended) return true;
    stream->has_ended = true;
    for (int frames = stream->input.filled ? 2 : 1; frames > 0;) frames -= push_sample(stream, silence);
    if (stream->waiting_frames) {
        int missing = stream->network.frames - stream->waiting_frames;
        memset(block_frame(stream, stream->waiting_frames), 0, missing * BINS * stream->array.count * sizeof(cfloat));
        process_block(stream);
    }
    return true;
}
