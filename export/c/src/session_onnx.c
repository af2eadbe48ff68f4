/* Implement session.h on ONNX Runtime, with one thread. */
#include <onnxruntime_c_api.h>
#include <stdio.h>

#include "session.h"

const char SESSION_FORMAT[] = "onnx";

struct Session {
    Context *context;
    const char *name;
    const Tensors *tensors;
    const OrtApi *api;
    OrtEnv *environment;
    OrtSessionOptions *options;
    OrtMemoryInfo *memory;
    OrtSession *session;
    const char **names;
    OrtValue **values;
};

static void check(Session *session, OrtStatus *status) {
    if (!status) return;
    char cause[300];
    snprintf(cause, sizeof cause, "%s", session->api->GetErrorMessage(status));
    session->api->ReleaseStatus(status);
    for (char *newline; (newline = strchr(cause, '\n'));) *newline = ' ';
    fail(session->context, "ONNX Runtime cannot run the bundle's %s (%s); export it again", session->name, cause);
}

static void bind_tensors(Session *session) {
    const Tensors *tensors = session->tensors;
    session->names = NEW(session->context, const char *, tensors->count);
    session->values = NEW(session->context, OrtValue *, tensors->count);
    check(session, session->api->CreateCpuMemoryInfo(OrtArenaAllocator, OrtMemTypeDefault, &session->memory));
    for (int i = 0; i < tensors->count; i++) {
        const Tensor *tensor = &tensors->items[i];
        session->names[i] = tensor->name;
        check(session, session->api->CreateTensorWithDataAsOrtValue(
                           session->memory, tensor->values, tensor->size * sizeof(float), tensor->shape, tensor->rank,
                           ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT, &session->values[i]));
    }
}

void open_session(Session **opened, Context *context, const char *name, void *model, size_t model_size,
                  const Tensors *tensors) {
    const OrtApi *api = OrtGetApiBase()->GetApi(ORT_API_VERSION);
    if (!api) fail(context, "ONNX Runtime is older than the one that this library was built with; build it again");
    Session *session = *opened = NEW(context, Session, 1);
    *session = (Session){.context = context, .name = name, .tensors = tensors, .api = api};
    check(session, api->CreateEnv(ORT_LOGGING_LEVEL_FATAL, "mwslc", &session->environment));
    check(session, api->DisableTelemetryEvents(session->environment));
    check(session, api->CreateSessionOptions(&session->options));
    check(session, api->SetIntraOpNumThreads(session->options, 1));
    check(session, api->SetInterOpNumThreads(session->options, 1));
    check(session,
          api->CreateSessionFromArray(session->environment, model, model_size, session->options, &session->session));
    release(context, model);
    bind_tensors(session);
}

int run_session(Session *session, int slots) {
    (void)slots; /* An ONNX bundle's shapes are fixed. */
    int inputs = session->tensors->input_count, outputs = session->tensors->count - inputs;
    check(session, session->api->Run(session->session, NULL, session->names, (const OrtValue *const *)session->values,
                                     inputs, session->names + inputs, outputs, session->values + inputs));
    return session->tensors->slots;
}

void close_session(Session *session) {
    if (!session) return;
    const OrtApi *api = session->api;
    for (int i = 0; session->values && i < session->tensors->count; i++) api->ReleaseValue(session->values[i]);
    api->ReleaseSession(session->session);
    api->ReleaseMemoryInfo(session->memory);
    api->ReleaseSessionOptions(session->options);
    api->ReleaseEnv(session->environment);
}
