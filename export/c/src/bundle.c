#include "bundle.h"

#include <errno.h>
#include <stdio.h>

#include "session.h"

#define ADVICE "copy or export the bundle again"
enum { NEWEST_BUNDLE_VERSION = 2, STREAM_VERSION = 1, LARGEST_JSON = 1 << 20, LARGEST_FILE = 1 << 28 };

/* Return the content, which a zero byte follows. */
static char *read_file(Bundle *bundle, const char *name, long largest, size_t *size) {
    Context *context = bundle->context;
    char *path = NEW(context, char, strlen(bundle->folder) + strlen(name) + 2);
    sprintf(path, "%s/%s", bundle->folder, name);
    /* The file is closed while memory is allocated, because a failure does not return here. */
    FILE *file = fopen(path, "rb");
    if (!file) fail(context, "cannot read %s (%s); give a folder that `mwslc export` wrote", path, strerror(errno));
    long length = fseek(file, 0, SEEK_END) == 0 ? ftell(file) : -1;
    fclose(file);
    if (length < 0 || length > largest) fail(context, "%s is too large, or not a file; " ADVICE, path);
    char *content = NEW(context, char, (size_t)length + 1);
    file = fopen(path, "rb");
    *size = file ? fread(content, 1, (size_t)length, file) : 0;
    if (file) fclose(file);
    if (*size != (size_t)length) fail(context, "cannot read all of %s; " ADVICE, path);
    release(context, path);
    return content;
}

static cJSON *read_json(Bundle *bundle, const char *name) {
    size_t size;
    char *text = read_file(bundle, name, LARGEST_JSON, &size);
    cJSON *document = cJSON_ParseWithLength(text, size);
    release(bundle->context, text);
    if (!document) fail(bundle->context, "%s/%s is not valid JSON; " ADVICE, bundle->folder, name);
    return document;
}

static bool has_text(const cJSON *parent, const char *key, const char *expected) {
    const char *text = cJSON_GetStringValue(optional_member(parent, key));
    return text && strcmp(text, expected) == 0;
}

void open_bundle(Bundle *bundle, Context *context, const char *folder) {
    *bundle = (Bundle){context, folder, NULL, NULL};
    const cJSON *manifest = bundle->manifest = read_json(bundle, "bundle.json");
    require_version(bundle, manifest, "mwslc-bundle", 1, NEWEST_BUNDLE_VERSION);
    if (!has_text(manifest, "runtime", SESSION_FORMAT))
        fail(context, "the bundle %s is for another runtime than this build; export it with --format %s", folder,
             SESSION_FORMAT);
    if (!optional_member(member(bundle, manifest, "outputs"), "sphere_activity"))
        fail(context, "the network in %s gives no speech activity; export `steered` with this release", folder);
    bundle->stream = read_json(bundle, "stream.json");
    require_version(bundle, bundle->stream, "mwslc-stream-constants", STREAM_VERSION, STREAM_VERSION);
}

void close_bundle(Bundle *bundle) {
    cJSON_Delete(bundle->manifest);
    cJSON_Delete(bundle->stream);
    bundle->manifest = bundle->stream = NULL;
}

/* Return the checksum of zlib and PNG. */
static uint32_t crc32_of(const unsigned char *bytes, size_t size) {
    uint32_t table[256], crc = UINT32_MAX;
    for (uint32_t byte = 0; byte < 256; byte++) {
        table[byte] = byte;
        for (int bit = 0; bit < 8; bit++) table[byte] = (table[byte] >> 1) ^ (table[byte] & 1 ? 0xEDB88320u : 0);
    }
    for (size_t i = 0; i < size; i++) crc = (crc >> 8) ^ table[(crc ^ bytes[i]) & 0xFF];
    return ~crc;
}

void *read_checked_file(Bundle *bundle, const char *name, size_t *size) {
    void *content = read_file(bundle, name, LARGEST_FILE, size);
    if (crc32_of(content, *size) != number_at(bundle, member(bundle, bundle->stream, "crc32"), name))
        fail(bundle->context, "%s/%s is cut short or changed; " ADVICE, bundle->folder, name);
    return content;
}

void require_version(Bundle *bundle, const cJSON *document, const char *format, int oldest, int newest) {
    if (!has_text(document, "format", format))
        fail(bundle->context, "the bundle %s lacks a document of the format %s; " ADVICE, bundle->folder, format);
    double version = number_at(bundle, document, "version");
    if (version < oldest || version > newest)
        fail(bundle->context,
             "the bundle %s has version %g of %s, which this library cannot read; use the library "
             "from the bundle's release",
             bundle->folder, version, format);
}

void damaged(Bundle *bundle, const cJSON *item, const char *problem) {
    const char *key = item && item->string ? item->string : "an entry of a list";
    fail(bundle->context, "the bundle %s is damaged: %s %s; " ADVICE, bundle->folder, key, problem);
}

const cJSON *optional_member(const cJSON *parent, const char *key) {
    return cJSON_IsObject(parent) ? cJSON_GetObjectItemCaseSensitive(parent, key) : NULL;
}

const cJSON *member(Bundle *bundle, const cJSON *parent, const char *key) {
    const cJSON *item = optional_member(parent, key);
    if (!item) fail(bundle->context, "the bundle %s is damaged: %s is missing; " ADVICE, bundle->folder, key);
    return item;
}

double as_number(Bundle *bundle, const cJSON *item) {
    if (!cJSON_IsNumber(item) || !isfinite(item->valuedouble)) damaged(bundle, item, "is not a number");
    return item->valuedouble;
}

double number_at(Bundle *bundle, const cJSON *parent, const char *key) {
    return as_number(bundle, member(bundle, parent, key));
}

int as_integer(Bundle *bundle, const cJSON *item, int lowest, int highest) {
    double value = as_number(bundle, item);
    if (value < lowest || value > highest || value != floor(value)) damaged(bundle, item, "is out of range");
    return (int)value;
}

int length_of(Bundle *bundle, const cJSON *list, int shortest, int longest) {
    int length = cJSON_IsArray(list) ? cJSON_GetArraySize(list) : -1;
    if (length < shortest || length > longest) damaged(bundle, list, "is not a list of the expected length");
    return length;
}

void read_numbers(Bundle *bundle, const cJSON *list, int count, double *numbers) {
    length_of(bundle, list, count, count);
    for (const cJSON *item = list->child; item; item = item->next) *numbers++ = as_number(bundle, item);
}

Vector as_vector(Bundle *bundle, const cJSON *list) {
    double numbers[3];
    read_numbers(bundle, list, 3, numbers);
    return (Vector){numbers[0], numbers[1], numbers[2]};
}
