/* Publication: how private objects become shared.
 *
 * NO SHARED TO PRIVATE. No shared object points at a private one, and only its own thread can reach a private
 * one. So a thread sees every edge among the objects that it publishes, with no race, and can count them.
 *
 * BORN COUNTED. Every object is published with a count of at least one. So a count of zero always means dead,
 * even to a collector that meets the object in a slot before its log entry. */
#ifndef TL_PUBLISH_H
#define TL_PUBLISH_H

#include "barriers/log.h"

/* Publishes a private object and all the private objects that it reaches. Its count includes one reference
 * from this slot of `source`, which the caller must then store, and log as TL_EDGE_COUNTED. */
void tl_publish_from(tl_mutator *m, tl_object *object, tl_object *source, const tally_slot *slot);

/* The same where tl_publish_flat has returned false. */
void tl_publish_rest(tl_mutator *m, tl_object *object, tl_row rest, tl_object *source,
                     const tally_slot *slot);

/* The same for an object that only a root holds. It lives through the next epoch. Returns the bytes
 * published. */
size_t tl_publish_rooted(tl_mutator *m, tl_object *object);

/* Makes a new object, with no references in it or to it, shared from the start. */
void tl_publish_born(tl_mutator *m, tl_object *object, bool immortal);

/* A program that makes an object first, and its parts after, loses all of those that come after an emptying
 * has published it. They are its followers. A holder in one of the nursery's blocks is taken to be such an
 * object. */
TL_INLINE void tl_count_followers(tl_mutator *m, const tl_object *holder, size_t bytes) {
    if (!tally_fast_plainly_shared(&m->fast, holder) && !(tl_header_of(holder) & (TL_LARGE | TL_SPECIAL)))
        m->sizing.followers += bytes;
}

TL_INLINE void tl_ensure_shared(tl_mutator *m, tl_object *object) {
    if (!(tl_header_of(object) & TL_SHARED))
        tl_publish_rooted(m, object);
}

#endif
