/* Hold one of a bundle's networks with its tensors, and carry its state from one run to the next. */
#pragma once

#include "bundle.h"
#include "session.h"

typedef struct {
    char file[64];
    Session *session;
    Tensors tensors;
    const Tensor **next_states; /* For each input, this is the output that is fed back into it, or NULL. */
} Graph;

/* Open the small network of this name, or with NULL the main graph. */
void open_graph(Graph *graph, Bundle *bundle, const char *small_network);
void close_graph(Graph *graph);

/* Return the input or output of this name. It must have `size` values, unless that is 0. */
const Tensor *tensor_of(const Graph *graph, Bundle *bundle, const char *name, size_t size);

void run_graph(Graph *graph);

/* Run a graph whose slots from this number on are free. Their outputs are then undefined. */
void run_slots(Graph *graph, int slots);

void clear_state(Graph *graph);
