/* Making and changing objects. Every constructor is a safepoint, and raises an error if the heap is full. */
#ifndef SCHEME_HEAP_H
#define SCHEME_HEAP_H

#include "core/vm.h"

/* Creates the heap and registers the types. */
bool heap_create(Vm *vm, tally_error *error);

/* Source code and its constants are immortal, so the compiler needs no roots. */
typedef enum Lifetime { MORTAL, IMMORTAL } Lifetime;

INLINE void *allocate(Thread *t, Lifetime lifetime, Kind kind, size_t bytes) {
    if (UNLIKELY(bytes > RESERVE_LEAST_LEAP))
        reserve_before(t->vm, t->m, bytes);
    tally_type type = t->vm->types[kind];
    void *object =
        lifetime == MORTAL ? tally_alloc(t->m, type, bytes) : tally_alloc_immortal(t->m, type, bytes);
    if (UNLIKELY(!object))
        fail_memory(t);
    return object;
}

INLINE void set_car(Thread *t, Value pair, Value v) {
    tally_store(t->m, pair_of(pair), &pair_of(pair)->car, v);
}
INLINE void set_cdr(Thread *t, Value pair, Value v) {
    tally_store(t->m, pair_of(pair), &pair_of(pair)->cdr, v);
}
INLINE void set_slot(Thread *t, Value object, size_t i, Value v) {
    tally_store(t->m, object, &slots_of(object)[i], v);
}

INLINE Value make_flonum(Thread *t, Lifetime lifetime, double x) {
    double *cell = allocate(t, lifetime, KIND_FLONUM, sizeof x);
    *cell = x;
    return (char *)cell + TAG_FLONUM;
}

/* The caller fills the slots of these three before the program can see them. */
INLINE Value make_pair(Thread *t) {
    return (char *)allocate(t, MORTAL, KIND_PAIR, sizeof(Pair)) + TAG_PAIR;
}

INLINE Value make_object(Thread *t, Lifetime lifetime, uint32_t tag, size_t length) {
    Object *object = allocate(t, lifetime, (Kind)(tag & 255), sizeof *object + length * sizeof(tally_slot));
    object->header = (Header){tag, (uint32_t)length};
    return object;
}

INLINE Closure *make_closure(Thread *t, Lifetime lifetime, const Code *code, size_t length) {
    Closure *closure = allocate(t, lifetime, KIND_CLOSURE, sizeof *closure + length * sizeof(tally_slot));
    closure->header = (Header){KIND_CLOSURE, (uint32_t)length};
    closure->code = code;
    return closure;
}

/* It roots its own arguments. */
INLINE Value cons(Thread *t, Value first, Value rest) {
    Value roots[] = {first, rest};
    tally_frame frame;
    tally_roots_push(t->m, &frame, roots, 2);
    Value pair = make_pair(t);
    tally_roots_pop(t->m, &frame);
    set_car(t, pair, roots[0]);
    set_cdr(t, pair, roots[1]);
    return pair;
}

/* The values must be rooted. */
Value list_of(Thread *t, const Value *values, size_t count);
Value object_of(Thread *t, Kind kind, const Value *values, size_t count);

Value make_string(Thread *t, Lifetime lifetime, size_t length);
Value string_from_utf8(Thread *t, Lifetime lifetime, const char *bytes, size_t count);
Value string_from_text(Thread *t, const char *text);
/* `bytes` may be NULL, for zeros. */
Value make_bytes(Thread *t, Lifetime lifetime, Kind kind, const char *bytes, size_t count);
Value make_foreign(Thread *t, Lifetime lifetime, Kind kind, void *pointer);
Value intern(Thread *t, const char *name, size_t length);

/* equal?, which ends on cycles too. Not a safepoint. */
bool is_equal(Thread *t, Value a, Value b);

/* The length of a proper list, or -1 for anything else, a circular list included. */
int64_t list_length(Value list);

/* Builds a list from its first element to its last. It is a root from list_begin until list_end. */
typedef struct ListBuilder {
    Value head, last;
    tally_frame frame;
} ListBuilder;

void list_begin(Thread *t, ListBuilder *list);
void list_add(Thread *t, ListBuilder *list, Value element);
/* As list_add, for a pair that the caller made. */
void list_link(Thread *t, ListBuilder *list, Value pair);
Value list_end(Thread *t, ListBuilder *list, Value tail);

/* A pair of source code. It is an ordinary, immortal pair, with more after its slots. */
typedef struct SourcePair {
    Pair pair;
    Location location;
    bool from_macro;
} SourcePair;

Value source_cons(Thread *t, Value first, Value rest, Location location);
INLINE SourcePair *source_of(Value pair) {
    return (SourcePair *)pair_of(pair);
}

#endif
