#include "runtime/type_names.h"

#define FIRST_BUCKETS 32

static tl_type_name **bucket_of(const tl_type_names *names, const char *text) {
    uint64_t hash = UINT64_C(0xCBF29CE484222325); /* FNV-1a */
    for (; *text; text++)
        hash = (hash ^ (unsigned char)*text) * UINT64_C(0x100000001B3);
    return &names->buckets[(hash ^ hash >> 32) & (names->bucket_count - 1)];
}

static void insert(tl_type_names *names, tl_type_name *name) {
    tl_type_name **bucket = bucket_of(names, name->text);
    name->next = *bucket;
    *bucket = name;
    names->count++;
}

static bool grow(tl_type_names *names, tl_memory *memory) {
    tl_type_names larger = {.bucket_count = tl_max(FIRST_BUCKETS, 2 * names->bucket_count)};
    larger.buckets = tl_calloc(memory, larger.bucket_count * sizeof *larger.buckets);
    if (!larger.buckets)
        return false;
    for (size_t i = 0; i < names->bucket_count; i++) {
        for (tl_type_name *name = names->buckets[i], *next; name; name = next) {
            next = name->next;
            insert(&larger, name);
        }
    }
    if (names->buckets)
        tl_free(memory, names->buckets);
    *names = larger;
    return true;
}

tl_type_name *tl_type_names_intern(tl_type_names *names, tl_memory *memory, const char *text) {
    if (names->count == names->bucket_count && !grow(names, memory))
        return NULL;
    for (tl_type_name *name = *bucket_of(names, text); name; name = name->next)
        if (strcmp(name->text, text) == 0)
            return name;
    size_t bytes = strlen(text) + 1;
    tl_type_name *name = tl_malloc(memory, sizeof *name + bytes);
    if (!name)
        return NULL;
    *name = (tl_type_name){0};
    memcpy(name->text, text, bytes);
    insert(names, name);
    return name;
}

void tl_type_names_destroy(tl_type_names *names, tl_memory *memory) {
    for (size_t i = 0; i < names->bucket_count; i++) {
        for (tl_type_name *name = names->buckets[i], *next; name; name = next) {
            next = name->next;
            tl_free(memory, name);
        }
    }
    if (names->buckets)
        tl_free(memory, names->buckets);
    *names = (tl_type_names){0};
}
