/* Read a bundle's files. Each function fails with a message if it does not find what it expects. */
#pragma once

#include <cJSON.h>

#include "context.h"

typedef struct {
    Context *context;
    const char *folder;
    cJSON *manifest, *stream; /* These are bundle.json and stream.json. */
} Bundle;

void open_bundle(Bundle *bundle, Context *context, const char *folder);
void close_bundle(Bundle *bundle);

/* Return a file's content and its size, after comparing its CRC-32 with that in stream.json. The caller releases it. */
void *read_checked_file(Bundle *bundle, const char *name, size_t *size);

void require_version(Bundle *bundle, const cJSON *document, const char *format, int oldest, int newest);
void damaged(Bundle *bundle, const cJSON *item, const char *problem);

const cJSON *member(Bundle *bundle, const cJSON *parent, const char *key);
const cJSON *optional_member(const cJSON *parent, const char *key);
double as_number(Bundle *bundle, const cJSON *item);
double number_at(Bundle *bundle, const cJSON *parent, const char *key);
int as_integer(Bundle *bundle, const cJSON *item, int lowest, int highest);
int length_of(Bundle *bundle, const cJSON *list, int shortest, int longest);
void read_numbers(Bundle *bundle, const cJSON *list, int count, double *numbers);
Vector as_vector(Bundle *bundle, const cJSON *list);
