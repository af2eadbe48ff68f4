#include "graph.h"

#include <stdio.h>

enum { MAX_TENSORS = 64, MAX_VALUES = 1 << 26, FEATURES_VERSION = 1 };

static Tensor *new_tensors(Bundle *bundle, const cJSON *shapes, int *count) {
    *count = cJSON_IsObject(shapes) ? cJSON_GetArraySize(shapes) : 0;
    if (*count < 1 || *count > MAX_TENSORS) damaged(bundle, shapes, "does not list a graph's tensors");
    Tensor *tensors = NEW(bundle->context, Tensor, *count), *tensor = tensors;
    for (const cJSON *shape = shapes->child; shape; shape = shape->next, tensor++) {
        snprintf(tensor->name, sizeof tensor->name, "%s", shape->string);
        tensor->rank = length_of(bundle, shape, 1, MAX_RANK);
        tensor->size = 1;
        for (int axis = 0; axis < tensor->rank; axis++) {
            int length = as_integer(bundle, cJSON_GetArrayItem(shape, axis), 1, MAX_VALUES / (int)tensor->size);
            tensor->shape[axis] = length;
            tensor->size *= length;
        }
        tensor->values = NEW(bundle->context, float, tensor->size);
    }
    return tensors;
}

void open_graph(Graph *graph, Bundle *bundle, const char *small_network) {
    const cJSON *entry = bundle->manifest;
    strcpy(graph->file, "model.onnx");
    if (small_network) {
        entry = member(bundle, member(bundle, entry, "small_networks"), small_network);
        if (number_at(bundle, entry, "version") != FEATURES_VERSION)
            fail(bundle->context,
                 "the %s of the bundle %s reads other features than this library computes; use the "
                 "library from the bundle's release",
                 small_network, bundle->folder);
        snprintf(graph->file, sizeof graph->file, "small_networks/%s/model.onnx", small_network);
    }
    graph->inputs = new_tensors(bundle, member(bundle, entry, "inputs"), &graph->input_count);
    graph->outputs = new_tensors(bundle, member(bundle, entry, "outputs"), &graph->output_count);
    graph->next_states = NEW(bundle->context, const Tensor *, graph->input_count);
    for (int i = 0; i < graph->input_count; i++) {
        const Tensor *input = &graph->inputs[i];
        char name[sizeof input->name + 5];
        snprintf(name, sizeof name, "next_%s", input->name);
        if (strncmp(input->name, "state", 5) == 0) graph->next_states[i] = tensor_of(graph, bundle, name, input->size);
    }

    size_t size;
    void *model = read_checked_file(bundle, graph->file, &size);
    open_session(&graph->session, bundle->context, graph->file, model, size, graph->inputs, graph->input_count,
                 graph->outputs, graph->output_count);
    release(bundle->context, model);
    /* The first two runs check the shapes, and let the runtime plan and take its working memory. */
    run_session(graph->session);
    run_session(graph->session);
}

void close_graph(Graph *graph) { close_session(graph->session); }

const Tensor *tensor_of(const Graph *graph, Bundle *bundle, const char *name, size_t size) {
    for (int i = 0; i < graph->input_count + graph->output_count; i++) {
        const Tensor *tensor = i < graph->input_count ? &graph->inputs[i] : &graph->outputs[i - graph->input_count];
        if (strcmp(tensor->name, name) == 0 && (size == 0 || tensor->size == size)) return tensor;
    }
    fail(bundle->context, "the tensor %s of %s/%s is missing or has another shape; export the bundle again", name,
         bundle->folder, graph->file);
}

void run_graph(Graph *graph) {
    run_session(graph->session);
    for (int i = 0; i < graph->input_count; i++)
        if (graph->next_states[i])
            memcpy(graph->inputs[i].values, graph->next_states[i]->values, graph->inputs[i].size * sizeof(float));
}

void clear_state(Graph *graph) {
    for (int i = 0; i < graph->input_count; i++)
        if (graph->next_states[i]) memset(graph->inputs[i].values, 0, graph->inputs[i].size * sizeof(float));
}
