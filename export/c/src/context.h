/* Own a stream's memory, and carry its errors to the public function that was called. */
#pragma once

#include <setjmp.h>

#include "common.h"

typedef struct Allocation Allocation;

typedef struct {
    jmp_buf on_failure; /* Each public function sets this. All resources hang from the stream, so none leaks. */
    mwslc_error *error;
    Allocation *allocations;
    bool is_sealed; /* Once the stream is created, allocating is an error. */
} Context;

/* Write the message, and return to `on_failure`. */
#ifdef __GNUC__
__attribute__((noreturn, format(printf, 2, 3)))
#endif
void fail(Context *context, const char *format, ...);

/* Return zeroed memory, which lasts until it is released. */
void *allocate(Context *context, size_t count, size_t size);
#define NEW(context, type, count) ((type *)allocate(context, count, sizeof(type)))

/* Return memory that must be written before it is read. Until then, it need not take the system's pages. */
void *reserve(Context *context, size_t count, size_t size);
#define RESERVE(context, type, count) ((type *)reserve(context, count, sizeof(type)))

void release(Context *context, void *memory);
void release_all(Context *context);
