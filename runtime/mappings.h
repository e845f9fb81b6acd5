/* The mappings of one jemalloc arena, which it gives back in pieces. Any thread may call these. They take no
 * lock, since jemalloc calls them under its own, in an order that no handler for fork could match.
 *
 * NO STRANGER IN FRONT. The page before a piece is never another's, unless the piece starts its mapping.
 * jemalloc merges any other piece with the free one before it, and does not check whose arena that is in. So
 * where two pieces meet, the last page of the first stays mapped until both have gone. */
#ifndef TL_MAPPINGS_H
#define TL_MAPPINGS_H

#include "runtime/base.h"

typedef struct tl_piece {
    void *start;
    size_t bytes;
} tl_piece;

/* All zero is a record of none. */
typedef struct tl_mappings {
    struct tl_page_flags *flags;
    tl_piece *abandoned;
    size_t count, capacity;
} tl_mappings;

/* Zeroed pages from the kernel, or NULL. Sizes are in whole pages, here and below. */
void *tl_map_pages(size_t bytes, size_t alignment);

/* The same, as a mapping that may go back in pieces. */
void *tl_mappings_add(tl_mappings *mappings, size_t bytes, size_t alignment);

/* A piece lies within one mapping. Returns false if the kernel refuses, which leaves it as it was. */
bool tl_mappings_remove(tl_mappings *mappings, void *piece, size_t bytes);
bool tl_piece_starts_mapping(const tl_mappings *mappings, const void *piece);

/* Whether to leave this piece mapped, lest its hole use up the mappings that the kernel allows a process. */
bool tl_piece_should_stay(const tl_mappings *mappings, const void *piece, size_t bytes);

/* For the thread that destroys the arena: each piece that is left, and then the end. Pieces that should stay
 * go last, in the order of their addresses, which makes the fewest holes. */
void tl_mappings_abandon(tl_mappings *mappings, void *piece, size_t bytes);
void tl_mappings_destroy(tl_mappings *mappings);

#endif
