/* This example separates a recording or a pipe into a file for each speaker, and prints who speaks from where. */
#define _POSIX_C_SOURCE 200809L
#include <dirent.h>
#include <errno.h>
#include <fnmatch.h>
#include <getopt.h>
#include <signal.h>
#include <sndfile.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "mwslc.h"
#include "stream_lines.h"

enum { MAX_CHANNELS = 128 };

static const char USAGE[] =
    "usage: mwslc-stream BUNDLE IN.wav [-o DIR] [--no-post-filter]\n"
    "       mwslc-stream BUNDLE - [--rate 16000 [--channels N] [--encoding u8|s16|s24|s32|f32|f64]] [-o DIR]\n"
    "The input - is standard input: a WAV file, or with --rate raw little-endian samples.\n";

typedef struct {
    const char *bundle, *input, *folder, *encoding;
    int raw_rate;
    mwslc_options options;
} Arguments;

typedef struct {
    const char *folder;
    SNDFILE *tracks[MWSLC_MAX_SPEAKERS];
    StreamLines lines;
    uint64_t dead_channels;
    bool has_failed;
} Results;

static volatile sig_atomic_t stop_signal;

static void note_signal(int number) { stop_signal = number; }

/* Print an error, and return false. */
static bool refuse(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fputs("mwslc-stream: error: ", stderr);
    vfprintf(stderr, format, arguments);
    fputs("\n", stderr);
    va_end(arguments);
    return false;
}

static bool parse_count(const char *text, int *count) {
    char *end;
    long value = strtol(text, &end, 10);
    *count = (int)value;
    return (!*end && value > 0 && value <= 1000000) || refuse("\"%s\" is not a positive whole number", text);
}

static bool parse_arguments(int argc, char **argv, Arguments *arguments) {
    static const struct option options[] = {{"output", required_argument, NULL, 'o'},
                                            {"rate", required_argument, NULL, 'r'},
                                            {"channels", required_argument, NULL, 'c'},
                                            {"encoding", required_argument, NULL, 'e'},
                                            {"no-post-filter", no_argument, NULL, 'n'},
                                            {"help", no_argument, NULL, 'h'},
                                            {NULL, 0, NULL, 0}};
    for (int option; (option = getopt_long(argc, argv, "o:h", options, NULL)) != -1;) {
        switch (option) {
            case 'o':
                arguments->folder = optarg;
                break;
            case 'e':
                arguments->encoding = optarg;
                break;
            case 'n':
                arguments->options.no_post_filter = true;
                break;
            case 'r':
                if (!parse_count(optarg, &arguments->raw_rate)) return false;
                break;
            case 'c':
                if (!parse_count(optarg, &arguments->options.channels)) return false;
                break;
            case 'h':
                fputs(USAGE, stdout);
                exit(0);
            default:
                return false;
        }
    }
    if (argc - optind != 2) return false;
    arguments->bundle = argv[optind];
    arguments->input = argv[optind + 1];
    return true;
}

/* Return libsndfile's format for raw samples, or 0. */
static int raw_format(const char *encoding) {
    static const struct {
        const char *name;
        int format;
    } encodings[] = {{"u8", SF_FORMAT_PCM_U8},  {"s16", SF_FORMAT_PCM_16}, {"s24", SF_FORMAT_PCM_24},
                     {"s32", SF_FORMAT_PCM_32}, {"f32", SF_FORMAT_FLOAT},  {"f64", SF_FORMAT_DOUBLE}};
    for (size_t i = 0; i < sizeof encodings / sizeof *encodings; i++)
        if (strcmp(encoding, encodings[i].name) == 0) return SF_FORMAT_RAW | SF_ENDIAN_LITTLE | encodings[i].format;
    return refuse("there is no encoding \"%s\"; give u8, s16, s24, s32, f32 or f64", encoding);
}

/* Open the input and a stream for its channels. A file says how many it has, and for raw samples the bundle does. */
static bool open_input(Arguments *arguments, SNDFILE **input, mwslc_stream **stream) {
    SF_INFO info = {.samplerate = arguments->raw_rate};
    mwslc_error error;
    if (arguments->raw_rate) {
        if (strcmp(arguments->input, "-") != 0)
            return refuse("--rate is for raw samples on standard input; give - as the input");
        if (!(info.format = raw_format(arguments->encoding))) return false;
        if (!(*stream = mwslc_create(arguments->bundle, &arguments->options, &error)))
            return refuse("%s", error.message);
        info.channels = mwslc_describe(*stream).channels;
    }
    if (!(*input = sf_open(arguments->input, SFM_READ, &info)))
        return refuse("cannot read %s: %s", arguments->input, sf_strerror(NULL));
    if (info.samplerate != MWSLC_SAMPLE_RATE)
        return refuse("the input has %d Hz; record or resample it at %d Hz", info.samplerate, MWSLC_SAMPLE_RATE);
    if (info.channels > MAX_CHANNELS)
        return refuse("the input has %d channels; give at most %d", info.channels, MAX_CHANNELS);
    arguments->options.channels = info.channels;
    if (!*stream && !(*stream = mwslc_create(arguments->bundle, &arguments->options, &error)))
        return refuse("%s", error.message);
    return true;
}

/* Create the folder, or make sure that it has no tracks that would be replaced. */
static bool prepare_folder(const char *folder) {
    if (mkdir(folder, 0777) == 0) return true;
    DIR *entries = errno == EEXIST ? opendir(folder) : NULL;
    if (!entries) return refuse("cannot write into %s: %s", folder, strerror(errno));
    bool has_tracks = false;
    for (struct dirent *entry; (entry = readdir(entries));)
        has_tracks |= fnmatch("speaker_*.wav", entry->d_name, 0) == 0;
    closedir(entries);
    return !has_tracks || refuse("%s already holds tracks; choose another folder with -o", folder);
}

/* Append to a speaker's track. A new track begins with silence, so that all line up with the input. */
static bool write_track(Results *results, const mwslc_block *block, const mwslc_speaker *speaker) {
    static const float silence[MWSLC_BLOCK_SAMPLES];
    SNDFILE **track = &results->tracks[speaker->id - 1];
    if (!*track) {
        char path[8192];
        snprintf(path, sizeof path, "%s/speaker_%d.wav", results->folder, speaker->id);
        SF_INFO info = {.samplerate = MWSLC_SAMPLE_RATE, .channels = 1, .format = SF_FORMAT_RF64 | SF_FORMAT_FLOAT};
        if (!(*track = sf_open(path, SFM_WRITE, &info))) return false;
        sf_command(*track, SFC_RF64_AUTO_DOWNGRADE, NULL, SF_TRUE); /* It is a plain WAV file up to 4 GB. */
        for (int64_t start = 0; start < block->start; start += MWSLC_BLOCK_SAMPLES)
            if (sf_writef_float(*track, silence, MWSLC_BLOCK_SAMPLES) != MWSLC_BLOCK_SAMPLES) return false;
        sf_command(*track, SFC_SET_UPDATE_HEADER_AUTO, NULL,
                   SF_TRUE); /* So it stays readable if the program is killed. */
    }
    return sf_writef_float(*track, speaker->audio, block->samples) == block->samples;
}

static void take_block(const mwslc_block *block, void *user) {
    Results *results = user;
    for (int i = 0; i < block->speaker_count && results->folder && !results->has_failed; i++) {
        if (write_track(results, block, &block->speakers[i])) continue;
        refuse("cannot write speaker_%d.wav in %s: %s", i + 1, results->folder, sf_strerror(results->tracks[i]));
        results->has_failed = true;
    }
    for (int channel = 0; channel < 64; channel++)
        if ((block->dead_channels ^ results->dead_channels) >> channel & 1)
            fprintf(stderr, "mwslc-stream: warning: channel %d %s at %.1f s\n", channel,
                    block->dead_channels >> channel & 1 ? "is dead" : "works again",
                    (double)block->start / MWSLC_SAMPLE_RATE);
    results->dead_channels = block->dead_channels;
    print_speakers(&results->lines, block);
}

/* Run until the input ends, or a signal or an error comes. The tracks get all that the stream holds in any case. */
static bool separate(mwslc_stream *stream, SNDFILE *input, Results *results) {
    static float audio[MWSLC_BLOCK_SAMPLES * MAX_CHANNELS];
    mwslc_error error;
    bool is_sound = true;
    if (mwslc_describe(stream).has_playback)
        fputs("mwslc-stream: warning: the array has playback channels, but this program does not cancel their echo\n",
              stderr);
    print_header(mwslc_describe(stream).latency_s);
    while (is_sound && !stop_signal && !results->has_failed) {
        sf_count_t samples = sf_readf_float(input, audio, MWSLC_BLOCK_SAMPLES);
        if (samples <= 0) break;
        is_sound = mwslc_process(stream, audio, samples, take_block, results, &error) || refuse("%s", error.message);
    }
    if (sf_error(input)) is_sound = refuse("cannot read the rest of the input: %s", sf_strerror(input));
    if (!mwslc_flush(stream, take_block, results, &error)) is_sound = refuse("%s", error.message);
    return is_sound && !results->has_failed;
}

int main(int argc, char **argv) {
    Arguments arguments = {.encoding = "s16"};
    if (!parse_arguments(argc, argv, &arguments)) {
        fputs(USAGE, stderr);
        return 2;
    }
    /* The first signal ends the stream in order. If the input has stalled, a second one ends the program. */
    struct sigaction action = {.sa_handler = note_signal, .sa_flags = SA_RESETHAND};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    action.sa_flags = 0;
    sigaction(SIGPIPE, &action, NULL);

    Results results = {.folder = arguments.folder};
    SNDFILE *input = NULL;
    mwslc_stream *stream = NULL;
    bool has_succeeded = open_input(&arguments, &input, &stream) &&
                         (!results.folder || prepare_folder(results.folder)) && separate(stream, input, &results);
    for (int i = 0; i < MWSLC_MAX_SPEAKERS; i++)
        if (results.tracks[i]) sf_close(results.tracks[i]);
    if (input) sf_close(input);
    mwslc_destroy(stream);
    return stop_signal ? 128 + stop_signal : !has_succeeded;
}
