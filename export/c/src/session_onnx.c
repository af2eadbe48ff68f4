/* Implement session.h on ONNX Runtime, with one thread. */
#include <onnxruntime_c_api.h>
#include <stdio.h>

#include "session.h"

typedef struct {
    int count;
    const char **names;
    OrtValue **values;
} Bindings;

struct Session {
    Context *context;
    const char *name;
    const OrtApi *api;
    OrtEnv *environment;
    OrtSessionOptions *options;
    OrtMemoryInfo *memory;
    OrtSession *session;
    Bindings inputs, outputs;
};

static void check(Session *session, OrtStatus *status) {
    if (!status) return;
    char cause[300];
    snprintf(cause, sizeof cause, "%s", session->api->GetErrorMessage(status));
    session->api->ReleaseStatus(status);
    for (char *newline; (newline = strchr(cause, '\n'));) *newline = ' ';
    fail(session->context, "ONNX Runtime cannot run the bundle's %s (%s); export it again", session->name, cause);
}

static void bind(Session *session, Bindings *bindings, const Tensor *tensors, int count) {
    bindings->names = NEW(session->context, const char *, count);
    bindings->values = NEW(session->context, OrtValue *, count);
    bindings->count = count;
    for (int i = 0; i < count; i++) {
        const Tensor *tensor = &tensors[i];
        bindings->names[i] = tensor->name;
        check(session, session->api->CreateTensorWithDataAsOrtValue(
                           session->memory, tensor->values, tensor->size * sizeof(float), tensor->shape, tensor->rank,
                           ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT, &bindings->values[i]));
    }
}

void open_session(Session **opened, Context *context, const char *name, const void *model, size_t model_size,
                  const Tensor *inputs, int input_count, const Tensor *outputs, int output_count) {
    const OrtApi *api = OrtGetApiBase()->GetApi(ORT_API_VERSION);
    if (!api) fail(context, "ONNX Runtime is older than the one that this library was built with; build it again");
    Session *session = *opened = NEW(context, Session, 1);
    *session = (Session){.context = context, .name = name, .api = api};
    check(session, api->CreateEnv(ORT_LOGGING_LEVEL_FATAL, "mwslc", &session->environment));
    check(session, api->DisableTelemetryEvents(session->environment));
    check(session, api->CreateSessionOptions(&session->options));
    check(session, api->SetIntraOpNumThreads(session->options, 1));
    check(session, api->SetInterOpNumThreads(session->options, 1));
    check(session,
          api->CreateSessionFromArray(session->environment, model, model_size, session->options, &session->session));
    check(session, api->CreateCpuMemoryInfo(OrtArenaAllocator, OrtMemTypeDefault, &session->memory));
    bind(session, &session->inputs, inputs, input_count);
    bind(session, &session->outputs, outputs, output_count);
}

void run_session(Session *session) {
    const Bindings *inputs = &session->inputs, *outputs = &session->outputs;
    check(session, session->api->Run(session->session, NULL, inputs->names, (const OrtValue *const *)inputs->values,
                                     inputs->count, outputs->names, outputs->count, outputs->values));
}

void close_session(Session *session) {
    if (!session) return;
    const OrtApi *api = session->api;
    for (int i = 0; i < session->inputs.count; i++) api->ReleaseValue(session->inputs.values[i]);
    for (int i = 0; i < session->outputs.count; i++) api->ReleaseValue(session->outputs.values[i]);
    api->ReleaseSession(session->session);
    api->ReleaseMemoryInfo(session->memory);
    api->ReleaseSessionOptions(session->options);
    api->ReleaseEnv(session->environment);
}
