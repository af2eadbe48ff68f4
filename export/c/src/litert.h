/* Declare the part of LiteRT's C API that session_litert.c calls, because the ai-edge-litert wheel has libLiteRt.so
 * without headers. These agree with litert/c/ in https://github.com/google-ai-edge/LiteRT, for the ABI below. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* LiteRT raises this first number of its ABI version when it changes a function. */
#define LITERT_ABI_MAJOR "1."

enum { LITERT_OK = 0, LITERT_CPU = 1, LITERT_FLOAT32 = 1, LITERT_INTEGER = 2, LITERT_SILENT = 4, LITERT_MAX_RANK = 8 };
enum { LITERT_ACCELERATORS_OPTION = 24, LITERT_LOG_SEVERITY_OPTION = 25 };

typedef struct LiteRtEnvironment LiteRtEnvironment;
typedef struct LiteRtOptions LiteRtOptions;
typedef struct LiteRtModel LiteRtModel;
typedef struct LiteRtSignature LiteRtSignature;
typedef struct LiteRtTensor LiteRtTensor;
typedef struct LiteRtCompiledModel LiteRtCompiledModel;
typedef struct LiteRtTensorBuffer LiteRtTensorBuffer;

typedef struct {
    int tag;
    struct {
        int type;
        int64_t integer;
    } value;
} LiteRtEnvOption;

typedef struct {
    unsigned rank : 7, has_strides : 1;
    int32_t dimensions[LITERT_MAX_RANK]; /* A dynamic one is negative. */
    uint32_t strides[LITERT_MAX_RANK];
} LiteRtLayout;

typedef struct {
    int element_type;
    LiteRtLayout layout;
} LiteRtRankedTensorType;

/* Each function that returns an int returns its status. */
int LiteRtGetRuntimeAbiVersion(const char **version);

int LiteRtCreateEnvironment(int option_count, const LiteRtEnvOption *options, LiteRtEnvironment **environment);
void LiteRtDestroyEnvironment(LiteRtEnvironment *environment);

int LiteRtCreateOptions(LiteRtOptions **options);
int LiteRtSetOptionsHardwareAccelerators(LiteRtOptions *options, int accelerators);
void LiteRtDestroyOptions(LiteRtOptions *options);

int LiteRtCreateModelFromBuffer(LiteRtEnvironment *environment, const void *bytes, size_t size, LiteRtModel **model);
int LiteRtGetModelSignature(LiteRtModel *model, size_t index, LiteRtSignature **signature);
int LiteRtGetNumSignatureInputs(LiteRtSignature *signature, size_t *count);
int LiteRtGetNumSignatureOutputs(LiteRtSignature *signature, size_t *count);
int LiteRtGetSignatureInputName(LiteRtSignature *signature, size_t index, const char **name);
int LiteRtGetSignatureOutputName(LiteRtSignature *signature, size_t index, const char **name);
int LiteRtGetSignatureInputTensorByIndex(LiteRtSignature *signature, size_t index, LiteRtTensor **tensor);
int LiteRtGetRankedTensorType(LiteRtTensor *tensor, LiteRtRankedTensorType *type);
void LiteRtDestroyModel(LiteRtModel *model);

int LiteRtCreateTensorBufferFromHostMemory(const LiteRtRankedTensorType *type, void *memory, size_t size,
                                           void (*deallocator)(void *), LiteRtTensorBuffer **buffer);
void LiteRtDestroyTensorBuffer(LiteRtTensorBuffer *buffer);

int LiteRtCreateCompiledModel(LiteRtEnvironment *environment, LiteRtModel *model, LiteRtOptions *options,
                              LiteRtCompiledModel **compiled);
int LiteRtCompiledModelResizeInputTensor(LiteRtCompiledModel *compiled, size_t signature, size_t input,
                                         const int *dimensions, size_t rank);
int LiteRtGetCompiledModelOutputTensorLayouts(LiteRtCompiledModel *compiled, size_t signature, size_t count,
                                              LiteRtLayout *layouts, bool update_allocation);
int LiteRtRunCompiledModel(LiteRtCompiledModel *compiled, size_t signature, size_t input_count,
                           LiteRtTensorBuffer **inputs, size_t output_count, LiteRtTensorBuffer **outputs);
void LiteRtDestroyCompiledModel(LiteRtCompiledModel *compiled);
