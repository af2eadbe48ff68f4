#include "context.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

enum { ALIGNMENT = 64 }; /* The runtime's vector instructions are quickest on whole cache lines. */

struct Allocation {
    Allocation *next;
    void *memory;
};

void fail(Context *context, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    if (context->error) vsnprintf(context->error->message, sizeof context->error->message, format, arguments);
    va_end(arguments);
    longjmp(context->on_failure, 1);
}

static void *take_memory(Context *context, size_t count, size_t size, bool is_zeroed) {
    if (context->is_sealed) fail(context, "the library tried to allocate while processing; report this as a bug");
    size_t header = sizeof(Allocation) + ALIGNMENT;
    Allocation *allocation = NULL;
    if (count <= (SIZE_MAX - header) / size)
        allocation = is_zeroed ? calloc(1, header + count * size) : malloc(header + count * size);
    if (!allocation) fail(context, "there is not enough memory for %zu values of %zu bytes", count, size);
    char *start = (char *)(allocation + 1);
    allocation->memory = start + ALIGNMENT - (uintptr_t)start % ALIGNMENT;
    allocation->next = context->allocations;
    context->allocations = allocation;
    return allocation->memory;
}

void *allocate(Context *context, size_t count, size_t size) { return take_memory(context, count, size, true); }
void *reserve(Context *context, size_t count, size_t size) { return take_memory(context, count, size, false); }

void release(Context *context, void *memory) {
    Allocation **link = &context->allocations;
    while ((*link)->memory != memory) link = &(*link)->next;
    Allocation *found = *link;
    *link = found->next;
    free(found);
}

void release_all(Context *context) {
    while (context->allocations) release(context, context->allocations->memory);
}
