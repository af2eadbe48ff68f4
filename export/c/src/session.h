/* Run a graph on fixed buffers. This is all that the library asks of a runtime. A build has one implementation of it:
 * session_onnx.c or session_litert.c. */
#pragma once

#include "context.h"

enum { MAX_RANK = 6 };

/* This is the `--format` of the bundles that the runtime reads, and the extension of their graphs. */
extern const char SESSION_FORMAT[];

typedef struct {
    char name[32];
    int rank;
    int64_t shape[MAX_RANK];
    size_t size;    /* This is the number of values. */
    bool has_slots; /* Its first axis is the graph's slots. */
    float *values;
} Tensor;

/* These are a graph's tensors: its inputs, and then its outputs. */
typedef struct {
    int count, input_count;
    int slots; /* It is 1 for a graph without slots. */
    Tensor *items;
} Tensors;

typedef struct Session Session;

/* Load a model that reads and writes these tensors, which outlive the session. The model is in the context's memory,
 * and now belongs to the session. `*session` is set before anything can fail, so that it can always be closed. `name`
 * is for messages. */
void open_session(Session **session, Context *context, const char *name, void *model, size_t model_size,
                  const Tensors *tensors);

/* Run the first `slots` slots, or all of them if the model's shapes are fixed. Return how many ran. */
int run_session(Session *session, int slots);
void close_session(Session *session);
