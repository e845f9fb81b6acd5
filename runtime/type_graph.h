/* What types declare that they hold, and which of them that keeps out of every cycle. */
#ifndef TL_TYPE_GRAPH_H
#define TL_TYPE_GRAPH_H

#include "runtime/options.h"
#include "runtime/type_names.h"
#include "runtime/types.h"

typedef enum tl_reach {
    TL_REACH_PENDING, /* It reaches a name that no type has yet. */
    TL_REACH_KNOWN,   /* All that it reaches is registered and sealed, so its verdict is final. */
    TL_REACH_ANYTHING /* Itself included. */
} tl_reach;

typedef struct tl_type_detail {
    /* Fixed at registration, and read without the lock. */
    tl_type *entry;
    const char *name;
    tl_type_name *defines; /* Its name, if it was the first to take it. */
    const struct tl_type_detail *supertype;
    bool extensible;
    bool holds_anything; /* By its own declarations or a supertype's. */
    size_t hold_count;

    /* Under the table's lock. */
    tl_reach reach;
    size_t resolved;       /* So many of the first names in `holds` are known to have types. */
    tl_type_name *awaited; /* While pending: a missing name that it reaches. */
    struct tl_type_detail *next_waiter;
    struct {
        uint32_t order, low; /* 0 outside a search. */
        struct tl_type_detail *caller, *below;
        const struct tl_type_detail *declarer; /* The next edge is declarer->holds[hold]. */
        size_t hold;
        bool holds_itself;
    } search;

    tl_type_name *holds[]; /* Fixed. */
} tl_type_detail;

/* Judges a new type, and those that waited for its name. The caller holds the table's lock. Cannot fail. */
void tl_type_graph_add(const tl_options *options, tl_type_detail *type);

#endif
