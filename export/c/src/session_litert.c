/* Implement session.h on LiteRT's compiled models, with XNNPACK on one thread. */
#include "litert.h"
#include "session.h"

const char SESSION_FORMAT[] = "tflite";

struct Session {
    Context *context;
    const char *name;
    const Tensors *tensors;
    LiteRtEnvironment *environment;
    LiteRtOptions *options;
    LiteRtModel *model;
    LiteRtCompiledModel *compiled;
    bool has_dynamic_slots;
    int slots;              /* The model's tensors now have this many. */
    const Tensor **ordered; /* These are the tensors in the order of the model's signature. */
    LiteRtLayout *output_layouts;
    LiteRtTensorBuffer **buffers[MAX_SLOTS + 1]; /* For each number of slots, these are views of `ordered`. */
};

static void check(Session *session, int status) {
    if (status != LITERT_OK)
        fail(session->context, "LiteRT cannot run the bundle's %s (status %d); export it again", session->name, status);
}

static void refuse_tensor(Session *session, const char *name) {
    fail(session->context, "LiteRT cannot run the bundle's %s (bundle.json is wrong about %s); export it again",
         session->name, name);
}

static LiteRtLayout layout_of(const Tensor *tensor, int slots) {
    LiteRtLayout layout = {.rank = (unsigned)tensor->rank};
    for (int axis = 0; axis < tensor->rank; axis++) layout.dimensions[axis] = (int32_t)tensor->shape[axis];
    if (tensor->has_slots) layout.dimensions[0] = slots;
    return layout;
}

/* LiteRT trusts a buffer's size, so each tensor must be compared with the model's. */
static void require_layout(Session *session, const Tensor *tensor, int slots, const LiteRtLayout *found) {
    LiteRtLayout expected = layout_of(tensor, slots);
    if (found->rank != expected.rank || memcmp(found->dimensions, expected.dimensions, found->rank * sizeof(int32_t)))
        refuse_tensor(session, tensor->name);
}

static const Tensor *tensor_named(Session *session, const char *name) {
    for (int i = 0; i < session->tensors->count; i++)
        if (strcmp(session->tensors->items[i].name, name) == 0) return &session->tensors->items[i];
    refuse_tensor(session, name);
    return NULL;
}

static void check_input(Session *session, LiteRtSignature *signature, int index) {
    const Tensor *tensor = session->ordered[index];
    LiteRtTensor *input;
    LiteRtRankedTensorType type;
    check(session, LiteRtGetSignatureInputTensorByIndex(signature, index, &input));
    check(session, LiteRtGetRankedTensorType(input, &type));
    if (tensor->has_slots && type.layout.dimensions[0] < 0) {
        session->has_dynamic_slots = true;
        type.layout.dimensions[0] = session->tensors->slots;
    }
    require_layout(session, tensor, session->tensors->slots, &type.layout);
}

static void read_signature(Session *session) {
    int count = session->tensors->count, inputs = session->tensors->input_count;
    LiteRtSignature *signature;
    size_t model_inputs, model_outputs;
    check(session, LiteRtGetModelSignature(session->model, 0, &signature));
    check(session, LiteRtGetNumSignatureInputs(signature, &model_inputs));
    check(session, LiteRtGetNumSignatureOutputs(signature, &model_outputs));
    if (model_inputs != (size_t)inputs || model_outputs != (size_t)(count - inputs))
        refuse_tensor(session, "the number of tensors");
    session->ordered = NEW(session->context, const Tensor *, count);
    for (int i = 0; i < count; i++) {
        const char *name;
        check(session, i < inputs ? LiteRtGetSignatureInputName(signature, i, &name)
                                  : LiteRtGetSignatureOutputName(signature, i - inputs, &name));
        session->ordered[i] = tensor_named(session, name);
        if (i < inputs) check_input(session, signature, i);
    }
}

static void make_views(Session *session, int slots) {
    int count = session->tensors->count;
    LiteRtTensorBuffer **buffers = session->buffers[slots] = NEW(session->context, LiteRtTensorBuffer *, count);
    for (int i = 0; i < count; i++) {
        const Tensor *tensor = session->ordered[i];
        LiteRtRankedTensorType type = {LITERT_FLOAT32, layout_of(tensor, slots)};
        check(session, LiteRtCreateTensorBufferFromHostMemory(&type, tensor->values, tensor->size * sizeof(float), NULL,
                                                              &buffers[i]));
    }
}

static void resize(Session *session, int slots) {
    int inputs = session->tensors->input_count, outputs = session->tensors->count - inputs;
    for (int i = 0; i < inputs && session->has_dynamic_slots; i++) {
        LiteRtLayout layout = layout_of(session->ordered[i], slots);
        if (session->ordered[i]->has_slots)
            check(session,
                  LiteRtCompiledModelResizeInputTensor(session->compiled, 0, i, layout.dimensions, layout.rank));
    }
    check(session,
          LiteRtGetCompiledModelOutputTensorLayouts(session->compiled, 0, outputs, session->output_layouts, true));
    for (int i = 0; i < outputs; i++)
        require_layout(session, session->ordered[inputs + i], slots, &session->output_layouts[i]);
    session->slots = slots;
}

void open_session(Session **opened, Context *context, const char *name, void *model, size_t model_size,
                  const Tensors *tensors) {
    static const LiteRtEnvOption settings[] = {{LITERT_ACCELERATORS_OPTION, {LITERT_INTEGER, LITERT_CPU}},
                                               {LITERT_LOG_SEVERITY_OPTION, {LITERT_INTEGER, LITERT_SILENT}}};
    Session *session = *opened = NEW(context, Session, 1);
    *session = (Session){.context = context, .name = name, .tensors = tensors};
    const char *abi;
    check(session, LiteRtGetRuntimeAbiVersion(&abi));
    if (strncmp(abi, LITERT_ABI_MAJOR, strlen(LITERT_ABI_MAJOR)) != 0)
        fail(context, "this libLiteRt.so has the ABI %s, not " LITERT_ABI_MAJOR "x; use that of ai-edge-litert 2.4",
             abi);
    check(session, LiteRtCreateEnvironment(COUNT(settings), settings, &session->environment));
    check(session, LiteRtCreateOptions(&session->options));
    check(session, LiteRtSetOptionsHardwareAccelerators(session->options, LITERT_CPU));
    check(session, LiteRtCreateModelFromBuffer(session->environment, model, model_size, &session->model));
    read_signature(session);
    check(session,
          LiteRtCreateCompiledModel(session->environment, session->model, session->options, &session->compiled));
    session->output_layouts = NEW(context, LiteRtLayout, tensors->count - tensors->input_count);
    for (int slots = 1; slots <= tensors->slots; slots++) make_views(session, slots);
}

int run_session(Session *session, int slots) {
    int inputs = session->tensors->input_count, outputs = session->tensors->count - inputs;
    if (!session->has_dynamic_slots) slots = session->tensors->slots;
    if (slots != session->slots) resize(session, slots);
    LiteRtTensorBuffer **buffers = session->buffers[slots];
    check(session, LiteRtRunCompiledModel(session->compiled, 0, inputs, buffers, outputs, buffers + inputs));
    return slots;
}

void close_session(Session *session) {
    if (!session) return;
    if (session->compiled) LiteRtDestroyCompiledModel(session->compiled);
    for (int slots = 1; slots <= MAX_SLOTS && session->buffers[slots]; slots++)
        for (int i = 0; i < session->tensors->count && session->buffers[slots][i]; i++)
            LiteRtDestroyTensorBuffer(session->buffers[slots][i]);
    if (session->model) LiteRtDestroyModel(session->model);
    if (session->options) LiteRtDestroyOptions(session->options);
    if (session->environment) LiteRtDestroyEnvironment(session->environment);
}
