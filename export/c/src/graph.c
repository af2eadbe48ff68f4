#include "graph.h"

#include <stdio.h>

enum { MAX_TENSORS = 64, MAX_VALUES = 1 << 26, FEATURES_VERSION = 1 };
enum { SPARE_VALUES = 16 }; /* XNNPACK's vector loads reach beyond the end of a tensor. */

static int count_tensors(Bundle *bundle, const cJSON *shapes) {
    int count = cJSON_IsObject(shapes) ? cJSON_GetArraySize(shapes) : 0;
    if (count < 1 || count > MAX_TENSORS) damaged(bundle, shapes, "does not list a graph's tensors");
    return count;
}

static void init_tensor(Tensor *tensor, Bundle *bundle, const cJSON *shape) {
    snprintf(tensor->name, sizeof tensor->name, "%s", shape->string);
    tensor->rank = length_of(bundle, shape, 1, MAX_RANK);
    tensor->size = 1;
    for (int axis = 0; axis < tensor->rank; axis++) {
        int length = as_integer(bundle, cJSON_GetArrayItem(shape, axis), 1, MAX_VALUES / (int)tensor->size);
        tensor->shape[axis] = length;
        tensor->size *= length;
    }
    tensor->values = NEW(bundle->context, float, tensor->size + SPARE_VALUES);
}

/* Slots are the first axis of `directions`, and of the masks and states that have four axes. */
static void mark_slots(Tensors *tensors, const Tensor *directions) {
    for (Tensor *tensor = tensors->items; tensor < tensors->items + tensors->count; tensor++)
        tensor->has_slots = tensor == directions || (tensor->rank == 4 && strcmp(tensor->name, "spectrum") != 0 &&
                                                     tensor->shape[0] == tensors->slots);
    for (size_t i = 0; i < directions->size; i++) directions->values[i] = 1; /* The first runs use every slot. */
}

static void init_tensors(Graph *graph, Bundle *bundle, const cJSON *entry) {
    const cJSON *inputs = member(bundle, entry, "inputs"), *outputs = member(bundle, entry, "outputs"), *shape;
    Tensors *tensors = &graph->tensors;
    tensors->input_count = count_tensors(bundle, inputs);
    tensors->count = tensors->input_count + count_tensors(bundle, outputs);
    Tensor *tensor = tensors->items = NEW(bundle->context, Tensor, tensors->count);
    for (shape = inputs->child; shape; shape = shape->next) init_tensor(tensor++, bundle, shape);
    for (shape = outputs->child; shape; shape = shape->next) init_tensor(tensor++, bundle, shape);
    const cJSON *directions = optional_member(inputs, "directions");
    tensors->slots = directions ? as_integer(bundle, directions->child, 1, MAX_SLOTS) : 1;
    if (directions) mark_slots(tensors, tensor_of(graph, bundle, "directions", tensors->slots * 3));

    graph->next_states = NEW(bundle->context, const Tensor *, tensors->input_count);
    for (int i = 0; i < tensors->input_count; i++) {
        const Tensor *input = &tensors->items[i];
        char name[sizeof input->name + 5];
        snprintf(name, sizeof name, "next_%s", input->name);
        if (strncmp(input->name, "state", 5) == 0) graph->next_states[i] = tensor_of(graph, bundle, name, input->size);
    }
}

void open_graph(Graph *graph, Bundle *bundle, const char *small_network) {
    const cJSON *entry = bundle->manifest;
    snprintf(graph->file, sizeof graph->file, "model.%s", SESSION_FORMAT);
    if (small_network) {
        entry = member(bundle, member(bundle, entry, "small_networks"), small_network);
        if (number_at(bundle, entry, "version") != FEATURES_VERSION)
            fail(bundle->context,
                 "the %s of the bundle %s reads other features than this library computes; use the "
                 "library from the bundle's release",
                 small_network, bundle->folder);
        snprintf(graph->file, sizeof graph->file, "small_networks/%s/model.%s", small_network, SESSION_FORMAT);
    }
    init_tensors(graph, bundle, entry);
    size_t size;
    void *model = read_checked_file(bundle, graph->file, &size);
    open_session(&graph->session, bundle->context, graph->file, model, size, &graph->tensors);
    /* The first two runs check the shapes, and let the runtime plan and take its working memory. */
    run_session(graph->session, graph->tensors.slots);
    run_session(graph->session, graph->tensors.slots);
}

void close_graph(Graph *graph) { close_session(graph->session); }

const Tensor *tensor_of(const Graph *graph, Bundle *bundle, const char *name, size_t size) {
    for (const Tensor *tensor = graph->tensors.items; tensor < graph->tensors.items + graph->tensors.count; tensor++)
        if (strcmp(tensor->name, name) == 0 && (size == 0 || tensor->size == size)) return tensor;
    fail(bundle->context, "the tensor %s of %s/%s is missing or has another shape; export the bundle again", name,
         bundle->folder, graph->file);
}

/* Feed back the state of the first `slots` slots, and clear that of the others. */
static void carry_state(Graph *graph, int slots) {
    for (int i = 0; i < graph->tensors.input_count; i++) {
        const Tensor *state = &graph->tensors.items[i];
        if (!graph->next_states[i]) continue;
        size_t carried = state->has_slots ? state->size / graph->tensors.slots * slots : state->size;
        memcpy(state->values, graph->next_states[i]->values, carried * sizeof(float));
        memset(state->values + carried, 0, (state->size - carried) * sizeof(float));
    }
}

void run_slots(Graph *graph, int slots) { carry_state(graph, run_session(graph->session, slots)); }

void run_graph(Graph *graph) { run_slots(graph, graph->tensors.slots); }

void clear_state(Graph *graph) {
    for (int i = 0; i < graph->tensors.input_count; i++) {
        const Tensor *state = &graph->tensors.items[i];
        if (graph->next_states[i]) memset(state->values, 0, state->size * sizeof(float));
    }
}
