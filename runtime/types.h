/* The type table: where each type's slots are, and whether its objects can be in a cycle. */
#ifndef TL_TYPES_H
#define TL_TYPES_H

#include "runtime/type_names.h"

#include <pthread.h>

#define TL_TYPE_BITS 14
#define TL_MAX_TYPES ((size_t)1 << TL_TYPE_BITS)

typedef enum tl_shape { TL_LEAF, TL_ROW, TL_ARRAY, TL_MAP, TL_VISITED } tl_shape;

/* Registered by tl_types_init. A weak reference and a fiber each begin with one slot. */
enum { TL_TYPE_WEAK = 1, TL_TYPE_FIBER, TL_TYPE_FIBER_ROOTS, TL_FIRST_USER_TYPE };

/* Written once, before its number is handed out, except for `acyclic`. */
typedef struct tl_type {
    uint8_t shape; /* A tl_shape. */
    bool acyclic;  /* Relaxed atomic. It only ever turns true. Leaves have it whatever the settings. */
    bool immortal;
    uint32_t first; /* TL_ROW and TL_ARRAY: the index of the first slot, in words. */
    size_t count;   /* TL_ROW and TL_MAP: how many slots. */
    union {
        const uint32_t *map; /* The index of each slot, in words. */
        tally_visitor *visitor;
    };
    struct tl_type_detail *detail; /* The name and the declarations. */
} tl_type;

typedef struct tl_types {
    tl_type *table; /* TL_MAX_TYPES entries. It never moves, so readers need no lock. */
    uint32_t count; /* Released after the entry is written. Entry 0 is never used. */
    pthread_mutex_t lock;
    tl_type_names names;
} tl_types;

bool tl_types_init(tally_heap *heap, tally_error *error);
void tl_types_destroy(tally_heap *heap);

/* The fewest bytes that cover the type's slots. */
size_t tl_type_min_bytes(const tl_type *type);

/* Whether the declarations let an object of type `source` hold one of type `target`. Takes no lock. */
bool tl_type_may_hold(tally_heap *heap, tally_type source, tally_type target);

#endif
