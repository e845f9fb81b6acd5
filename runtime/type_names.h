/* One record for each name that a type has taken or a declaration has used. Under the type table's lock. */
#ifndef TL_TYPE_NAMES_H
#define TL_TYPE_NAMES_H

#include "runtime/memory.h"

typedef struct tl_type_name {
    struct tl_type_name *next;                    /* In its bucket. */
    struct tl_type_detail *type;                  /* The first type of this name, or NULL so far. */
    struct tl_type_detail *waiters, *last_waiter; /* Types whose verdicts wait for it. */
    struct tl_type_name *forward; /* Where those waiters went, if it came and had to wait too. */
    char text[];
} tl_type_name;

/* All zero when empty. */
typedef struct tl_type_names {
    tl_type_name **buckets;
    size_t bucket_count, count;
} tl_type_names;

/* Finds or adds the record, which never moves. NULL if there is no memory. */
tl_type_name *tl_type_names_intern(tl_type_names *names, tl_memory *memory, const char *text);
void tl_type_names_destroy(tl_type_names *names, tl_memory *memory);

#endif
