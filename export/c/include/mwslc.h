/* Locate and separate the speakers in a microphone array's audio, causally: create, process, destroy.
 *
 * This is the Python package's `Stream` without a delay, for audio at 16 kHz. A stream serves one recording, from one
 * thread at a time. The library takes all of its own memory in `mwslc_create`.
 */
#ifndef MWSLC_H
#define MWSLC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef __GNUC__
#define MWSLC_API __attribute__((visibility("default")))
#else
#define MWSLC_API
#endif

#define MWSLC_SAMPLE_RATE 16000
#define MWSLC_BLOCK_SAMPLES 256
#define MWSLC_MAX_SPEAKERS 64 /* A stream gives out no more ids than this. */

typedef struct mwslc_stream mwslc_stream;

/* A function that fails writes one line here. Every function also accepts NULL in its place. */
typedef struct {
    char message[512];
} mwslc_error;

/* Zeros are the defaults. */
typedef struct {
    int channels;        /* The input has this many interleaved channels, or with 0 as many as the array needs. */
    bool no_post_filter; /* The tracks are the beamformers' outputs, without the refiner. */
} mwslc_options;

typedef struct {
    int id;             /* Ids count from 1, and are never withdrawn. */
    int same_as;        /* This is the id of whom this speaker has turned out to be, or 0. */
    bool active;        /* The speaker speaks now. */
    float azimuth_deg;  /* They last spoke from here, counter-clockwise from +x. */
    float confidence;   /* This is the probability that they speak, or 0 if they are not active. */
    float log_odds;     /* These are the diariser's, for being a speaker rather than a noise or a reflection. */
    const float *audio; /* This is their track, with the block's number of samples. */
} mwslc_speaker;

typedef struct {
    int64_t start;                 /* This is the first sample's position in the input. */
    int samples;                   /* Only the last block has fewer than MWSLC_BLOCK_SAMPLES. */
    int speaker_count;             /* It counts everyone who has spoken so far. */
    const mwslc_speaker *speakers; /* They are in the order of their ids. */
    uint64_t dead_channels;        /* Bit c is set while the microphone on channel c is dead. */
} mwslc_block;

typedef struct {
    int channels;      /* The input has this many. */
    double latency_s;  /* This is the longest wait for a sample, without the computing time. */
    bool has_playback; /* The array lists playback channels, whose echo this library does not cancel. */
} mwslc_info;

/* A block is valid only during the call. The callback must not call this library with the same stream. */
typedef void (*mwslc_callback)(const mwslc_block *block, void *user);

/* Return a stream for the bundle in this folder, or NULL. The bundle must be for the runtime that the library was
 * built with. `options` can be NULL. */
MWSLC_API mwslc_stream *mwslc_create(const char *bundle, const mwslc_options *options, mwslc_error *error);

MWSLC_API mwslc_info mwslc_describe(const mwslc_stream *stream);

/* Take any number of `samples` for each channel, interleaved and nominally from -1 to 1, and pass each block that they
 * complete to the callback. Return whether that succeeded. Bad audio is refused as a whole, and changes nothing. */
MWSLC_API bool mwslc_process(mwslc_stream *stream, const float *audio, size_t samples, mwslc_callback callback,
                             void *user, mwslc_error *error);

/* End the stream, and pass on its last blocks. The output is then as long as the input. */
MWSLC_API bool mwslc_flush(mwslc_stream *stream, mwslc_callback callback, void *user, mwslc_error *error);

/* Free the stream, which can be NULL. */
MWSLC_API void mwslc_destroy(mwslc_stream *stream);

#ifdef __cplusplus
}
#endif
#endif
