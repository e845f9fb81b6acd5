/* Growable arrays, and a hash map from addresses to numbers. Neither has a lock, and growth may fail. */
#ifndef TL_TABLES_H
#define TL_TABLES_H

#include "runtime/memory.h"

#define TL_VECTOR(type)                                                                                      \
    struct {                                                                                                 \
        type *items; /* NOLINT(bugprone-macro-parentheses): a type. */                                       \
        size_t count, capacity;                                                                              \
    }

/* Each gives false, and changes nothing, if there is no memory. */
#define TL_RESERVE(memory, vector, total)                                                                    \
    (TL_LIKELY((total) <= (vector).capacity) ||                                                              \
     tl_vector_grow(                                                                                         \
         memory, &(vector).items, &(vector).capacity, total,                                                 \
         sizeof *(vector).items)) /* NOLINT(bugprone-sizeof-expression): items may be pointers. */
#define TL_PUSH(memory, vector, item)                                                                        \
    (TL_RESERVE(memory, vector, (vector).count + 1) && ((vector).items[(vector).count++] = (item), true))

#define TL_DISCARD(memory, vector)                                                                           \
    (tl_free(memory, (vector).items), (void)memset(&(vector), 0, sizeof(vector)))

/* Gives back the room beyond `keep` items, unless it is in use. */
#define TL_SHRINK(memory, vector, keep)                                                                      \
    tl_vector_shrink(                                                                                        \
        memory, &(vector).items, &(vector).capacity, tl_max(keep, (vector).count),                           \
        sizeof *(vector).items) /* NOLINT(bugprone-sizeof-expression): items may be pointers. */

bool tl_vector_grow(tl_memory *memory, void *items, size_t *capacity, size_t total, size_t item_bytes);
void tl_vector_shrink(tl_memory *memory, void *items, size_t *capacity, size_t keep, size_t item_bytes);

/* `bits` well-mixed bits, from 1 to 63 of them. */
TL_INLINE size_t tl_hash(const void *address, unsigned bits) {
    return ((uintptr_t)address * UINT64_C(0x9E3779B97F4A7C15)) >> (64 - bits);
}

typedef struct tl_map_entry {
    void *key; /* NULL: unused. */
    int64_t value;
} tl_map_entry;

/* All zero is an empty map. To list it, walk `capacity` entries. */
typedef struct tl_map {
    tl_map_entry *entries;
    size_t count, capacity;
    uint64_t salt; /* Chosen with its first entries. */
    size_t rest;   /* Insertions to go before it asks again for room that it was refused. */
} tl_map;

/* An entry stays where it is until the next insertion or removal. */
tl_map_entry *tl_map_find(const tl_map *map, const void *key);

/* Whether look-ups are likely to miss the cache. It then pays to fetch a key's place ahead. */
TL_INLINE bool tl_map_is_large(const tl_map *map) {
    return map->capacity * sizeof(tl_map_entry) > 64 * TL_KIB;
}

void tl_map_prefetch(const tl_map *map, const void *key);

/* The key's entry, with value 0 if it is new. NULL if there is no memory. */
tl_map_entry *tl_map_insert(tl_memory *memory, tl_map *map, void *key);
void tl_map_remove(tl_map *map, tl_map_entry *entry);
void tl_map_shrink(tl_memory *memory, tl_map *map);
void tl_map_clear(tl_memory *memory, tl_map *map); /* It keeps its room, unless it had grown. */
void tl_map_discard(tl_memory *memory, tl_map *map);

/* The key's value, or 0. */
TL_INLINE int64_t tl_map_get(const tl_map *map, const void *key) {
    const tl_map_entry *entry = tl_map_find(map, key);
    return entry ? entry->value : 0;
}

#endif
