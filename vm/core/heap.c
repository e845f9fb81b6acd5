#include "core/heap.h"

#include <stdio.h>
#include <string.h>

#define SLOTS_OF(layout) .slots = TALLY_ALL_SLOTS, .slots_offset = offsetof(layout, slots)

static const tally_type_spec type_specs[KIND_COUNT] = {
    [KIND_PAIR] = {.name = "pair", .slots = 2},
    [KIND_FLONUM] = {.name = "flonum"},
    [KIND_VECTOR] = {.name = "vector", SLOTS_OF(Object)},
    [KIND_RECORD] = {.name = "record", SLOTS_OF(Object)},
    [KIND_BOX] = {.name = "variable", SLOTS_OF(Object)},
    [KIND_VALUES] = {.name = "values", SLOTS_OF(Object)},
    [KIND_ERROR] = {.name = "error", SLOTS_OF(Object)},
    [KIND_EPHEMERON] = {.name = "ephemeron", SLOTS_OF(Object)},
    [KIND_CLOSURE] = {.name = "procedure", SLOTS_OF(Closure)},
    [KIND_SEGMENT] = {.name = "frames", SLOTS_OF(Object)},
    [KIND_STRING] = {.name = "string"},
    [KIND_BYTEVECTOR] = {.name = "bytevector"},
    [KIND_SYMBOL] = {.name = "symbol", .immortal = true},
    [KIND_ALIAS] = {.name = "alias", .immortal = true},
    [KIND_PRIMITIVE] = {.name = "primitive", .immortal = true},
    [KIND_PORT] = {.name = "port"},
    [KIND_WORD] = {.name = "word"},
};

static void print_warning(const tally_event *event, void *data) {
    (void)data;
    if (event->kind == TALLY_EVENT_WARNING)
        fprintf(stderr, "tally-scheme: warning: %s\n", event->message);
}

bool heap_create(Vm *vm, tally_error *error) {
    tally_config config = {
        .on_event = print_warning,
        .on_near_limit = reserve_near_limit,
        .data = vm,
        .tags = {.tag_bits = 3,
                 .reference_tags = 1 << TAG_OBJECT | 1 << TAG_PAIR | 1 << TAG_FLONUM,
                 .address_mask = ~(uint64_t)TAG_MASK},
    };
    vm->heap = tally_heap_create(&config, error);
    if (!vm->heap)
        return false;
    for (int kind = 0; kind < KIND_COUNT; kind++) {
        vm->types[kind] = tally_type_try_register(vm->heap, &type_specs[kind], error);
        if (!vm->types[kind]) {
            tally_heap_destroy(vm->heap);
            return false;
        }
    }
    reserve_prepare(vm);
    return true;
}

Value list_of(Thread *t, const Value *values, size_t count) {
    Value list = NIL;
    while (count)
        list = cons(t, values[--count], list);
    return list;
}

Value object_of(Thread *t, Kind kind, const Value *values, size_t count) {
    Value object = make_object(t, MORTAL, kind, count);
    for (size_t i = 0; i < count; i++)
        set_slot(t, object, i, values[i]);
    return object;
}

static Value make_leaf(Thread *t, Lifetime lifetime, Kind kind, size_t length, size_t bytes) {
    if (length > UINT32_MAX)
        fail_memory(t);
    Header *header = allocate(t, lifetime, kind, sizeof *header + bytes);
    *header = (Header){kind, (uint32_t)length};
    return header;
}

Value make_string(Thread *t, Lifetime lifetime, size_t length) {
    return make_leaf(t, lifetime, KIND_STRING, length, length * sizeof(uint32_t));
}

Value string_from_utf8(Thread *t, Lifetime lifetime, const char *bytes, size_t count) {
    size_t length = 0;
    for (size_t at = 0; at < count; length++)
        utf8_next(bytes, count, &at);
    Value string = make_string(t, lifetime, length);
    for (size_t at = 0, i = 0; i < length && at < count; i++)
        chars_of(string)[i] = utf8_next(bytes, count, &at);
    return string;
}

Value string_from_text(Thread *t, const char *text) {
    return string_from_utf8(t, MORTAL, text, strlen(text));
}

Value make_bytes(Thread *t, Lifetime lifetime, Kind kind, const char *bytes, size_t count) {
    Value object = make_leaf(t, lifetime, kind, count, count + (kind == KIND_SYMBOL));
    if (bytes)
        memcpy(bytes_of(object), bytes, count);
    return object;
}

Value make_foreign(Thread *t, Lifetime lifetime, Kind kind, void *pointer) {
    Foreign *foreign = make_leaf(t, lifetime, kind, 0, sizeof pointer);
    foreign->pointer = pointer;
    return foreign;
}

/* Finds the symbol of that name. If there is none, `fresh` becomes it, unless that is NULL. */
static Value find_symbol(Vm *vm, const char *name, size_t length, Value fresh) {
    uintptr_t hash = 0;
    for (size_t i = 0; i < length; i++)
        hash = (hash ^ (uint8_t)name[i]) * 0x100000001B3;
    pthread_mutex_lock(&vm->symbols_lock);
    Value *entry;
    uintptr_t collisions = 0;
    do
        entry = table_at(&vm->symbols, (void *)++collisions, (void *)hash);
    while (*entry && (length_of(*entry) != length || memcmp(bytes_of(*entry), name, length)));
    if (!*entry)
        *entry = fresh;
    Value symbol = *entry;
    pthread_mutex_unlock(&vm->symbols_lock);
    return symbol;
}

/* It allocates outside the lock, because a thread that waits for the lock reaches no safepoint. */
Value intern(Thread *t, const char *name, size_t length) {
    Value symbol = find_symbol(t->vm, name, length, NULL);
    return symbol ? symbol
                  : find_symbol(t->vm, name, length, make_bytes(t, IMMORTAL, KIND_SYMBOL, name, length));
}

int64_t list_length(Value list) {
    int64_t length = 0;
    for (Value mark = NULL; is_pair(list); list = cdr(list)) {
        if (list == mark)
            return -1;
        length++;
        if (!(length & (length - 1))) /* Brent's search for a cycle. */
            mark = list;
    }
    return list == NIL ? length : -1;
}

void list_begin(Thread *t, ListBuilder *list) {
    list->head = list->last = NIL;
    tally_roots_push(t->m, &list->frame, &list->head, 1);
}

void list_link(Thread *t, ListBuilder *list, Value pair) {
    if (list->head == NIL)
        list->head = pair;
    else
        set_cdr(t, list->last, pair);
    list->last = pair;
}

void list_add(Thread *t, ListBuilder *list, Value element) {
    list_link(t, list, cons(t, element, NIL));
}

Value list_end(Thread *t, ListBuilder *list, Value tail) {
    list_link(t, list, tail);
    tally_roots_pop(t->m, &list->frame);
    return list->head;
}

Value source_cons(Thread *t, Value first, Value rest, Location location) {
    SourcePair *source = allocate(t, IMMORTAL, KIND_PAIR, sizeof *source);
    source->location = location;
    Value pair = (char *)source + TAG_PAIR;
    set_car(t, pair, first);
    set_cdr(t, pair, rest);
    return pair;
}
