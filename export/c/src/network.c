#include "network.h"

enum { BIN_PAIRS = (BINS - 1) / 2, MAX_BLOCK_FRAMES = 64, FREE = -1 };

/* Return each microphone's phase for each of the grid's directions, (BIN_PAIRS, microphones, GRID_VECTORS). */
static float *grid_phases(Bundle *bundle, const Array *array) {
    size_t count = (size_t)BIN_PAIRS * array->count * GRID_VECTORS, size;
    const cJSON *vectors = member(bundle, member(bundle, bundle->manifest, "steering"), "vectors");
    if (array->orders) {
        float *stored = read_checked_file(bundle, "body/grid_phases.f32", &size);
        if (size != count * sizeof *stored) damaged(bundle, vectors, "do not fit body/grid_phases.f32");
        return stored;
    }
    float *phases = NEW(bundle->context, float, count);
    length_of(bundle, vectors, GRID_VECTORS, GRID_VECTORS);
    for (int d = 0; d < GRID_VECTORS; d++) {
        Vector towards = as_vector(bundle, cJSON_GetArrayItem(vectors, d));
        for (int m = 0; m < array->count; m++) {
            double lead_s = dot(minus(array->positions[m], array->positions[0]), towards) / array->speed_of_sound;
            for (int b = 0; b < BIN_PAIRS; b++)
                phases[(b * array->count + m) * GRID_VECTORS + d] = (float)(2 * PI * (2 * b + 1.5) * BIN_HZ * lead_s);
        }
    }
    return phases;
}

/* Write the constant input that docs/bundle.md calls `grid_steering`. Its entries for i = j stay zero. */
static void fill_grid_steering(float *table, Bundle *bundle, const Array *array) {
    int count = array->count;
    float *phases = grid_phases(bundle, array);
    for (int b = 0; b < BIN_PAIRS; b++)
        for (int d = 0; d < GRID_VECTORS; d++) {
            cfloat steering[MAX_MICROPHONES];
            for (int m = 0; m < count; m++) steering[m] = cexpf(I * phases[(b * count + m) * GRID_VECTORS + d]);
            for (int i = 0; i < count; i++)
                for (int j = 0; j < count; j++) {
                    cfloat product = i == j ? 0 : steering[i] * conjf(steering[j]);
                    table[((b * count + i) * count + j) * GRID_VECTORS + d] =
                        (crealf(product) + cimagf(product)) / (count - 1);
                }
        }
    release(bundle->context, phases);
}

void open_network(Network *network, Bundle *bundle, const Array *array, const Sphere *sphere) {
    Graph *graph = &network->graph;
    const cJSON *inputs = member(bundle, bundle->manifest, "inputs");
    int frames = as_integer(bundle, member(bundle, inputs, "spectrum")->child, 1, MAX_BLOCK_FRAMES);
    int slots = as_integer(bundle, member(bundle, inputs, "directions")->child, 1, MAX_SLOTS);
    int count = array->count, cells = sphere->is_line ? LINE_AZIMUTHS : AZIMUTHS * RINGS;
    *network = (Network){.c = sphere->c, .frames = frames, .slots = slots, .microphones = count, .cells = cells};
    for (int slot = 0; slot < slots; slot++) network->occupants[slot] = FREE;

    open_graph(graph, bundle, NULL);
    network->spectrum = tensor_of(graph, bundle, "spectrum", frames * BINS * count * 2)->values;
    network->directions = tensor_of(graph, bundle, "directions", slots * 3)->values;
    network->masks = tensor_of(graph, bundle, "masks", slots * frames * (BINS - 1) * 2)->values;
    network->likelihood = tensor_of(graph, bundle, sphere->is_line ? "likelihood" : "sphere", frames * cells)->values;
    network->activity =
        tensor_of(graph, bundle, sphere->is_line ? "activity" : "sphere_activity", frames * cells)->values;
    if (!optional_member(inputs, "grid_steering")) return; /* A float32 graph usually has the table built in. */
    size_t table_size = (size_t)BIN_PAIRS * count * count * GRID_VECTORS;
    fill_grid_steering(tensor_of(graph, bundle, "grid_steering", table_size)->values, bundle, array);
}

static int index_of(int value, const int *values, int count) {
    for (int i = 0; i < count; i++)
        if (values[i] == value) return i;
    return -1;
}

/* A slot that is released stays free for one block, which clears its state. */
static void assign_slots(Network *network, const Steered *steered) {
    for (int slot = 0, next = 0; slot < network->slots; slot++) {
        int *occupant = &network->occupants[slot];
        if (*occupant == FREE) {
            while (next < steered->count && index_of(steered->sources[next], network->occupants, network->slots) >= 0)
                next++;
            if (next < steered->count) *occupant = steered->sources[next];
        }
        int index = index_of(*occupant, steered->sources, steered->count);
        float *direction = network->directions + 3 * slot;
        if (index < 0) *occupant = FREE;
        direction[0] = index < 0 ? 0 : (float)azimuth_deg_of(steered->towards[index]);
        direction[1] = index < 0 ? 0 : (float)elevation_deg_of(steered->towards[index]);
        direction[2] = index >= 0;
    }
}

void run_network(Network *network, const cfloat *block, const Steered *steered) {
    int size = BINS * network->microphones;
    for (int t = 0; t < network->frames; t++) {
        /* The first frames after digital silence look like a click from broadside, so the network gets zeros. */
        network->frames_since_silence = has_signal(block + t * size, size) ? network->frames_since_silence + 1 : 0;
        float *input = network->spectrum + 2 * t * size;
        if (network->frames_since_silence > network->c->cuts_cut_frames)
            memcpy(input, block + t * size, size * sizeof *block);
        else
            memset(input, 0, size * sizeof *block);
    }
    assign_slots(network, steered);
    int slots = network->slots;
    while (slots > 1 && network->occupants[slots - 1] == FREE) slots--;
    run_slots(&network->graph, slots);
}

void read_masks(const Network *network, int frame, Masks *masks) {
    masks->count = 0;
    for (int slot = 0; slot < network->slots; slot++) {
        if (network->occupants[slot] == FREE) continue;
        const float *pairs = network->masks + (slot * network->frames + frame) * (BINS - 1) * 2;
        for (int k = 0; k < BINS; k++) {
            masks->ratio[masks->count][k] = pairs[2 * MAX(k - 1, 0)];
            masks->direct[masks->count][k] = pairs[2 * MAX(k - 1, 0) + 1];
        }
        masks->sources[masks->count++] = network->occupants[slot];
    }
}
