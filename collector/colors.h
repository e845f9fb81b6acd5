/* Edge colours, and the deletion queue. They choose whom to try, and never free anything.
 *
 * An object has at most one strong edge in, and its anchor names that edge's source. All other edges are
 * weak, and deleting one costs nothing.
 *
 * NO STRONG CYCLE. Following anchors from any object ends at a root, at a suspect, or at an object that a
 * waiting decrement will make a suspect. So every dead cycle hangs, by strong edges, from a suspect, and a
 * trial need follow no others. An anchor is set only where it cannot close a cycle:
 *   - at publication, along the edge by which the object was found;
 *   - to a root;
 *   - to a batch that only roots reach, which keeps a list that grows at its head free of suspects;
 *   - to a batch that is put between the object and its anchor, which does the same for a list in a slot,
 *     unless a waiting decrement may need the anchor where it is;
 *   - by a trial or a marking, along the edge by which the object was proved alive;
 *   - to any other source only as a guess, with the object queued until a trial confirms it.
 *
 * ANCHORED OR SUSPECT. An object that loses its strong edge, and lives, is queued. That goes for one
 * in a dead region too: a chain of those may each wait an epoch, and a search must be able to take them all.
 */
#ifndef TL_COLORS_H
#define TL_COLORS_H

#include "collector/collector.h"

TL_INLINE bool tl_is_strong(tl_anchor anchor, tl_anchor key) {
    return (anchor == key) | (anchor <= TL_ANCHOR_ANY);
}

TL_INLINE bool tl_is_rooted(tl_anchor anchor) {
    return anchor == TL_ANCHOR_STACK || anchor == TL_ANCHOR_HELD;
}

TL_INLINE tl_member *tl_member_of(const tl_collector *c, tl_header header) {
    return &c->trial.members.items[tl_header_anchor(header)];
}

/* These take a header and return it changed, for the caller to store. */

TL_INLINE tl_anchor tl_anchor_of(const tl_collector *c, tl_header header) {
    return header & TL_MEMBER ? tl_member_of(c, header)->anchor : tl_header_anchor(header);
}

TL_INLINE tl_header tl_with_anchor(const tl_collector *c, tl_header header, tl_anchor anchor) {
    if (!(header & TL_MEMBER))
        return tl_header_with_anchor(header, anchor);
    tl_member_of(c, header)->anchor = anchor;
    return header;
}

tl_header tl_suspect(tl_collector *c, tl_object *object, tl_header header);

/* Suspects those of these small objects that still have a count. It spoils the array. */
void tl_suspect_each(tl_collector *c, tl_object **objects, size_t count);

/* The block's map may still point at it. That is only a hint. */
TL_INLINE tl_header tl_unsuspect(tl_collector *c, tl_header header) {
    c->suspects.count -= (header & TL_QUEUED) != 0;
    return header & ~TL_QUEUED;
}

/* An edge with this key went, and the object lives on. */
TL_INLINE tl_header tl_lose_edge(tl_collector *c, tl_object *object, tl_header header, tl_anchor key) {
    if (!tl_is_strong(tl_anchor_of(c, header), key))
        return header;
    return tl_suspect(c, object, tl_with_anchor(c, header, TL_ANCHOR_LOST));
}

/* An edge came to an object that has lost its anchor. */
tl_header tl_adopt(tl_collector *c, tl_object *object, tl_header header, const tl_object *source, bool fresh);

/* An edge came to an object from a batch that has taken its place in a slot of `holder`. */
tl_header tl_interpose(tl_collector *c, tl_header header, const tl_object *source, const tl_object *holder);

/* A root, of either kind, came to an object. It takes over an anchor that is in doubt. */
tl_header tl_anchor_to_root(tl_collector *c, tl_header header, tl_anchor root);

/* Visits the suspects of the first of a list of blocks, and takes the block off the list. The visitor is
 * given `c`, and may look the suspects up in the holds. */
size_t tl_suspects_take_block(tl_collector *c, tl_block **blocks, tl_object_fn *visit);
void tl_suspects_take_large(tl_collector *c, tl_object_fn *visit);

/* Forgets the hints, if there are no suspects. */
void tl_suspects_tidy(tl_collector *c);

#endif
