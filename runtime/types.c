#include "runtime/types.h"

#include "runtime/events.h"
#include "runtime/heap.h"
#include "runtime/type_graph.h"

#include <stdlib.h>

#define WORD sizeof(tally_slot)
#define MOST_WORDS ((size_t)UINT32_MAX)

#define REFUSE(status, format, ...)                                                                          \
    tl_fail(error, status, "type '%.100s': " format, name_of(spec), __VA_ARGS__)
#define INVALID(...) REFUSE(TALLY_ERROR_INVALID, __VA_ARGS__)

static const char *name_of(const tally_type_spec *spec) {
    return spec->name ? spec->name : "unnamed";
}

static const tl_type *find(tally_heap *heap, tally_type type) {
    /* Pairs with the release in add. */
    return type && type < TL_ACQUIRE(heap->types.count) ? &heap->types.table[type] : NULL;
}

static bool check_offset(const tally_type_spec *spec, const char *field, size_t offset, tally_error *error) {
    if (offset % WORD == 0 && offset / WORD <= MOST_WORDS)
        return true;
    return INVALID("%s has %zu, but takes multiples of 8 below 32 GiB", field, offset);
}

static bool check_slots(const tally_type_spec *spec, tally_error *error) {
    if ((spec->slots != 0) + (spec->offset_count != 0) + (spec->visitor != NULL) > 1)
        return INVALID("%s", "give only one of slots, offsets and visitor");
    if (spec->slots_offset && !spec->slots)
        return INVALID("slots_offset is %zu, but slots is 0", spec->slots_offset);
    if (spec->slots != TALLY_ALL_SLOTS && spec->slots > MOST_WORDS)
        return INVALID("slots is %zu, but takes at most %zu, or TALLY_ALL_SLOTS", spec->slots, MOST_WORDS);
    if (spec->offset_count && !spec->offsets)
        return INVALID("offset_count is %zu, but offsets is NULL", spec->offset_count);
    if (spec->offset_count > MOST_WORDS)
        return INVALID("offset_count is %zu, but takes at most %zu", spec->offset_count, MOST_WORDS);
    for (size_t i = 0; i < spec->offset_count; i++)
        if (!check_offset(spec, "offsets", spec->offsets[i], error))
            return false;
    return check_offset(spec, "slots_offset", spec->slots_offset, error);
}

static bool check_spec(tally_heap *heap, const tally_type_spec *spec, tally_error *error) {
    if (!tl_all_zero(spec->reserved, TL_COUNT_OF(spec->reserved)))
        return INVALID("%s", "reserved must be zero");
    const tl_type *supertype = find(heap, spec->supertype);
    if (spec->supertype && !supertype)
        return INVALID("supertype %u is not a type of this heap", spec->supertype);
    if (supertype && !supertype->detail->extensible)
        return INVALID("supertype '%.100s' is not extensible", supertype->detail->name);
    return check_slots(spec, error);
}

static tl_shape shape_of(const tally_type_spec *spec) {
    if (spec->slots)
        return spec->slots == TALLY_ALL_SLOTS ? TL_ARRAY : TL_ROW;
    return spec->offset_count ? TL_MAP : spec->visitor ? TL_VISITED : TL_LEAF;
}

static int compare_words(const void *a, const void *b) {
    uint32_t left = *(const uint32_t *)a, right = *(const uint32_t *)b;
    return (left > right) - (left < right);
}

/* Sorts, which finds a slot that would be counted twice, and lets scans run in address order. */
static bool fill_map(uint32_t *map, const tally_type_spec *spec, tally_error *error) {
    for (size_t i = 0; i < spec->offset_count; i++)
        map[i] = (uint32_t)(spec->offsets[i] / WORD);
    qsort(map, spec->offset_count, sizeof *map, compare_words);
    for (size_t i = 1; i < spec->offset_count; i++)
        if (map[i] == map[i - 1])
            return INVALID("offsets has %zu twice", map[i] * WORD);
    return true;
}

/* The map shares the detail's allocation, after the names. */
static uint32_t *map_of(tl_type_detail *detail) {
    return (uint32_t *)(void *)&detail->holds[detail->hold_count];
}

static bool intern_names(tally_heap *heap, tl_type_detail *detail, const tally_type_spec *spec) {
    tl_type_names *names = &heap->types.names;
    for (size_t i = 0; i < detail->hold_count; i++) {
        detail->holds[i] = tl_type_names_intern(names, &heap->memory, spec->holds[i]);
        if (!detail->holds[i])
            return false;
    }
    tl_type_name *name = tl_type_names_intern(names, &heap->memory, name_of(spec));
    if (!name)
        return false;
    detail->name = name->text;
    detail->defines = spec->name && !name->type ? name : NULL;
    return true;
}

/* NULL if there is no memory. */
static tl_type_detail *make_detail(tally_heap *heap, const tally_type_spec *spec) {
    size_t holds = 0;
    while (spec->holds && spec->holds[holds])
        holds++;
    size_t tail = holds * sizeof(tl_type_name *) + spec->offset_count * sizeof(uint32_t);
    tl_type_detail *detail = tl_malloc(&heap->memory, sizeof *detail + tail);
    if (!detail)
        return NULL;
    const tl_type_detail *supertype = spec->supertype ? heap->types.table[spec->supertype].detail : NULL;
    bool undeclared = !spec->holds && shape_of(spec) != TL_LEAF;
    *detail = (tl_type_detail){.supertype = supertype,
                               .extensible = spec->extensible,
                               .holds_anything = undeclared || (supertype && supertype->holds_anything),
                               .hold_count = holds};
    if (intern_names(heap, detail, spec))
        return detail;
    tl_free(&heap->memory, detail);
    return NULL;
}

static tl_type entry_of(const tally_type_spec *spec, tl_type_detail *detail) {
    tl_type entry = {.shape = (uint8_t)shape_of(spec),
                     .immortal = spec->immortal,
                     .first = (uint32_t)(spec->slots_offset / WORD),
                     .detail = detail};
    if (entry.shape == TL_ROW) {
        entry.count = spec->slots;
    } else if (entry.shape == TL_MAP) {
        entry.count = spec->offset_count;
        entry.map = map_of(detail);
        if (entry.map[entry.count - 1] - entry.map[0] == entry.count - 1) { /* They have no gaps. */
            entry.shape = TL_ROW;
            entry.first = entry.map[0];
        }
    } else {
        entry.visitor = spec->visitor;
    }
    return entry;
}

/* Called with the lock. The new type's number is the count from before. */
static bool add(tally_heap *heap, const tally_type_spec *spec, tally_error *error) {
    tl_types *types = &heap->types;
    if (types->count == TL_MAX_TYPES)
        return INVALID("a heap takes at most %zu types", TL_MAX_TYPES - TL_FIRST_USER_TYPE);
    tl_type_detail *detail = make_detail(heap, spec);
    if (!detail)
        return REFUSE(TALLY_ERROR_MEMORY, "%s", "no memory to register it");
    if (!fill_map(map_of(detail), spec, error)) {
        tl_free(&heap->memory, detail);
        return false;
    }
    detail->entry = &types->table[types->count];
    *detail->entry = entry_of(spec, detail);
    tl_type_graph_add(&heap->options, detail);
    TL_RELEASE(types->count, types->count + 1);
    return true;
}

tally_type tally_type_try_register(tally_heap *heap, const tally_type_spec *spec, tally_error *error) {
    if (!spec) {
        tl_fail(error, TALLY_ERROR_INVALID, "the type's spec is NULL");
        return 0;
    }
    if (!check_spec(heap, spec, error))
        return 0;
    pthread_mutex_lock(&heap->types.lock);
    tally_type type = heap->types.count;
    bool added = add(heap, spec, error);
    pthread_mutex_unlock(&heap->types.lock);
    return added ? type : 0;
}

tally_type tally_type_register(tally_heap *heap, const tally_type_spec *spec) {
    tally_error error;
    tally_type type = tally_type_try_register(heap, spec, &error);
    if (!type)
        tl_warn(heap, "%s", error.message);
    return type;
}

bool tally_type_is_acyclic(tally_heap *heap, tally_type type) {
    const tl_type *entry = find(heap, type);
    return entry && TL_READ(entry->acyclic);
}

const char *tally_type_name(tally_heap *heap, tally_type type) {
    const tl_type *entry = find(heap, type);
    return entry ? entry->detail->name : NULL;
}

size_t tl_type_min_bytes(const tl_type *type) {
    if (type->shape == TL_MAP)
        return ((size_t)type->map[type->count - 1] + 1) * WORD;
    return (type->first + type->count) * WORD;
}

static bool declares(const tl_type_detail *declarer, const tl_type_detail *target) {
    for (; target; target = target->supertype)
        for (size_t i = 0; i < declarer->hold_count; i++)
            if (declarer->holds[i] == target->defines)
                return true;
    return false;
}

bool tl_type_may_hold(tally_heap *heap, tally_type source, tally_type target) {
    const tl_type *from = find(heap, source), *to = find(heap, target);
    if (!from || !to || from->shape == TL_LEAF)
        return false;
    for (const tl_type_detail *declarer = from->detail; declarer; declarer = declarer->supertype)
        if (declarer->holds_anything || declares(declarer, to->detail))
            return true;
    return false;
}

bool tl_types_init(tally_heap *heap, tally_error *error) {
    static const tally_type_spec built_in[TL_FIRST_USER_TYPE] = {
        [TL_TYPE_WEAK] = {.name = "weak reference", .slots = 1},
        [TL_TYPE_FIBER] = {.name = "fiber", .slots = 1},
        [TL_TYPE_FIBER_ROOTS] = {.name = "fiber roots", .slots = TALLY_ALL_SLOTS},
    };
    tl_types *types = &heap->types;
    /* Not cleared, so that its pages stay untouched until types fill them. */
    *types = (tl_types){.table = tl_malloc(&heap->memory, TL_MAX_TYPES * sizeof(tl_type)), .count = 1};
    if (!types->table)
        return tl_fail(error, TALLY_ERROR_MEMORY, "no memory for the type table");
    types->table[0] = (tl_type){.shape = TL_LEAF};
    pthread_mutex_init(&types->lock, NULL);
    for (size_t i = 1; i < TL_FIRST_USER_TYPE; i++) {
        if (!tally_type_try_register(heap, &built_in[i], error)) {
            tl_types_destroy(heap);
            return false;
        }
    }
    return true;
}

void tl_types_destroy(tally_heap *heap) {
    tl_types *types = &heap->types;
    if (!types->table)
        return;
    for (size_t i = 1; i < types->count; i++)
        tl_free(&heap->memory, types->table[i].detail);
    tl_type_names_destroy(&types->names, &heap->memory);
    tl_free(&heap->memory, types->table);
    pthread_mutex_destroy(&types->lock);
    *types = (tl_types){0};
}
