/* Run a graph on fixed buffers. This is all that the library asks of a runtime; session_onnx.c implements it. */
#pragma once

#include "context.h"

enum { MAX_RANK = 6 };

typedef struct {
    char name[32];
    int rank;
    int64_t shape[MAX_RANK];
    size_t size; /* This is the number of values. */
    float *values;
} Tensor;

typedef struct Session Session;

/* Load a model that reads and writes these tensors, which outlive the session. `*session` is set before anything can
 * fail, so that it can always be closed. `name` is for messages. */
void open_session(Session **session, Context *context, const char *name, const void *model, size_t model_size,
                  const Tensor *inputs, int input_count, const Tensor *outputs, int output_count);
void run_session(Session *session);
void close_session(Session *session);
