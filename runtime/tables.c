#include "runtime/tables.h"

#define FIRST_MAP_CAPACITY 64
#define REST_AFTER_REFUSAL 255

static bool resize_vector(tl_memory *memory, void *items, size_t *capacity, size_t wanted,
                          size_t item_bytes) {
    void *pointer;
    memcpy(&pointer, items, sizeof pointer);
    pointer = tl_realloc(memory, pointer, wanted * item_bytes);
    if (!pointer)
        return false;
    memcpy(items, &pointer, sizeof pointer);
    *capacity = wanted;
    return true;
}

bool tl_vector_grow(tl_memory *memory, void *items, size_t *capacity, size_t total, size_t item_bytes) {
    return resize_vector(memory, items, capacity, tl_max(total, tl_max(2 * *capacity, 4)), item_bytes);
}

void tl_vector_shrink(tl_memory *memory, void *items, size_t *capacity, size_t keep, size_t item_bytes) {
    if (*capacity > 2 * keep)
        (void)resize_vector(memory, items, capacity, keep, item_bytes);
}

/* Each map has a hash of its own. With one for all, filling a map in another's order would crowd the keys
 * into a part of it. */
static size_t home(const tl_map *map, const void *key) {
    uint64_t mixed = ((uintptr_t)key ^ map->salt) * UINT64_C(0x9E3779B97F4A7C15);
    mixed = (mixed ^ (mixed >> 32)) * UINT64_C(0xD6E8FEB86659FD93);
    return (mixed >> 32) & (map->capacity - 1);
}

/* The key's entry, or the unused one where it belongs. */
static tl_map_entry *probe(const tl_map *map, const void *key) {
    size_t at = home(map, key);
    while (map->entries[at].key && map->entries[at].key != key)
        at = (at + 1) & (map->capacity - 1);
    return &map->entries[at];
}

tl_map_entry *tl_map_find(const tl_map *map, const void *key) {
    tl_map_entry *entry = map->count ? probe(map, key) : NULL;
    return entry && entry->key ? entry : NULL;
}

void tl_map_prefetch(const tl_map *map, const void *key) {
    __builtin_prefetch(&map->entries[home(map, key)]);
}

static bool rehash(tl_memory *memory, tl_map *map, size_t capacity) {
    tl_map resized = {tl_zeroed(memory, capacity * sizeof(tl_map_entry)), map->count, capacity, map->salt, 0};
    if (!resized.entries)
        return false;
    if (!map->capacity)
        resized.salt = TL_ADD(memory->salt, UINT64_C(0xBF58476D1CE4E5B9));
    for (size_t i = 0; i < map->capacity; i++)
        if (map->entries[i].key)
            *probe(&resized, map->entries[i].key) = map->entries[i];
    tl_free(memory, map->entries);
    *map = resized;
    return true;
}

/* For a map that is half full. One that cannot grow serves on until it is nearly full. A refusal costs system
 * calls, so until then it seldom asks again. */
static bool make_room(tl_memory *memory, tl_map *map) {
    bool serves = 8 * map->count < 7 * map->capacity;
    if (serves && map->rest) {
        map->rest--;
        return true;
    }
    map->rest = REST_AFTER_REFUSAL;
    return rehash(memory, map, tl_max(2 * map->capacity, FIRST_MAP_CAPACITY)) || serves;
}

tl_map_entry *tl_map_insert(tl_memory *memory, tl_map *map, void *key) {
    if (2 * map->count >= map->capacity && !tl_map_find(map, key) && !make_room(memory, map))
        return NULL;
    tl_map_entry *entry = probe(map, key);
    if (!entry->key) {
        *entry = (tl_map_entry){key, 0};
        map->count++;
    }
    return entry;
}

void tl_map_remove(tl_map *map, tl_map_entry *entry) {
    size_t mask = map->capacity - 1;
    size_t hole = (size_t)(entry - map->entries);
    for (size_t at = (hole + 1) & mask; map->entries[at].key; at = (at + 1) & mask) {
        if (((at - home(map, map->entries[at].key)) & mask) >= ((at - hole) & mask)) {
            map->entries[hole] = map->entries[at];
            hole = at;
        }
    }
    map->entries[hole].key = NULL;
    map->count--;
}

void tl_map_shrink(tl_memory *memory, tl_map *map) {
    size_t capacity = FIRST_MAP_CAPACITY;
    while (capacity < 4 * map->count)
        capacity *= 2;
    if (capacity < map->capacity)
        (void)rehash(memory, map, capacity);
}

void tl_map_clear(tl_memory *memory, tl_map *map) {
    if (map->capacity > FIRST_MAP_CAPACITY)
        tl_map_discard(memory, map);
    else if (map->count)
        memset(map->entries, 0, map->capacity * sizeof(tl_map_entry));
    map->count = 0;
}

void tl_map_discard(tl_memory *memory, tl_map *map) {
    tl_free(memory, map->entries);
    *map = (tl_map){0};
}
