#include "barriers/verify.h"

#include "runtime/scan.h"

const char *tl_name_of(tally_heap *heap, const tl_object *object) {
    const char *name = tally_type_name(heap, tl_header_type(tl_header_of(object)));
    return name ? name : "unknown type";
}

void tl_verify_running(const tl_mutator *m, const char *call) {
    if (m->blocked)
        tl_abort("%s was called between tally_blocking_begin and tally_blocking_end", call);
}

static bool is_type(tally_heap *heap, tally_type type) {
    return type && type < TL_ACQUIRE(heap->types.count);
}

static const void *owner_of(const tl_object *object, tl_header header) {
    return header & TL_LARGE ? tl_large_of(object)->owner : TL_READ(tl_block_of(object)->owner);
}

void tl_verify_object(const tl_mutator *m, const tl_object *object, const char *use) {
    if ((uintptr_t)object % sizeof(tl_header) || (uintptr_t)object < 4096 ||
        !is_type(m->heap, tl_header_type(tl_header_of(object))))
        tl_abort("%p is %s, but it is not an object", (const void *)object, use);
    tl_header header = tl_header_of(object);
    if (header & TL_SHARED &&
        (header & TL_LARGE ? tl_large_of(object)->heap : tl_chunk_of(object)->heap) != m->heap)
        tl_abort("the object at %p is %s, but it belongs to another heap", (const void *)object, use);
    if (header & TL_FREED)
        tl_abort("missing root or barrier: the \"%s\" at %p is %s, but it was freed",
                 tl_name_of(m->heap, object), (const void *)object, use);
    if (!(header & TL_SHARED) && owner_of(object, header) != m)
        tl_abort("private object in another thread: the \"%s\" at %p is %s, but it was never published",
                 tl_name_of(m->heap, object), (const void *)object, use);
}

static void verify_declaration(tally_heap *heap, const tl_object *source, const tl_object *target) {
    if (!tl_type_may_hold(heap, tl_header_type(tl_header_of(source)), tl_header_type(tl_header_of(target))))
        tl_abort("broken declaration: the \"%s\" at %p may not hold the \"%s\" at %p",
                 tl_name_of(heap, source), (const void *)source, tl_name_of(heap, target),
                 (const void *)target);
}

typedef struct holder {
    const tl_mutator *m;
    const tl_object *object;
} holder;

static void verify_slot(tally_slot *slot, void *context) {
    const holder *h = context;
    const tl_object *target = tl_slot_object(&h->m->fast.tags, slot);
    if (!target)
        return;
    tl_verify_object(h->m, target, "held by a slot");
    verify_declaration(h->m->heap, h->object, target);
}

void tl_verify_edges(const tl_mutator *m, tl_object *object) {
    holder h = {m, object};
    tl_scan(m->heap->types.table, object, tl_header_of(object), verify_slot, &h);
}

static bool is_slot(const tl_type *type, size_t word) {
    if (type->shape == TL_MAP) {
        for (size_t i = 0; i < type->count; i++)
            if (type->map[i] == word)
                return true;
        return false;
    }
    if (type->shape == TL_ROW)
        return word - type->first < type->count;
    return type->shape == TL_VISITED || (type->shape == TL_ARRAY && word >= type->first);
}

void tl_verify_store(tl_mutator *m, tl_object *object, const tally_slot *slot, void *value) {
    tl_verify_running(m, "tally_store");
    tl_verify_object(m, object, "stored into");
    tl_header header = tl_header_of(object);
    size_t offset = (uintptr_t)slot - (uintptr_t)object;
    if (offset >= tl_object_bytes(object, header) || offset % sizeof *slot ||
        !is_slot(&m->heap->types.table[tl_header_type(header)], offset / sizeof *slot))
        tl_abort("%p is not a slot of the \"%s\" at %p", (const void *)slot, tl_name_of(m->heap, object),
                 (void *)object);
    const tl_object *target = tl_argument(m, value, "stored");
    if (target)
        verify_declaration(m->heap, object, target);
}

void tl_verify_alloc(const tl_mutator *m, tally_type type, size_t bytes, bool immortal) {
    tl_verify_running(m, "tally_alloc");
    if (!is_type(m->heap, type))
        tl_abort("tally_alloc was given %u, which is not a type of this heap", type);
    const tl_type *entry = &m->heap->types.table[type];
    if (bytes < tl_type_min_bytes(entry))
        tl_abort("%zu bytes are too few for a \"%s\", whose slots need %zu", bytes,
                 tally_type_name(m->heap, type), tl_type_min_bytes(entry));
    if (entry->immortal && !immortal)
        tl_abort("a \"%s\" is declared immortal, so it must come from tally_alloc_immortal",
                 tally_type_name(m->heap, type));
}
