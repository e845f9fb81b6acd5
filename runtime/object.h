/* An object's header: the one word that comes before it.
 *
 * ONE WRITER. The thread that allocated an object writes its header until it is shared. From then on only
 * the collector does, and mutators only read the bits that never change. So no update needs a lock prefix. */
#ifndef TL_OBJECT_H
#define TL_OBJECT_H

#include "runtime/types.h"

typedef struct tl_object tl_object;
typedef uint64_t tl_header;

#define TL_BIT(n) (UINT64_C(1) << (n))

#define TL_TYPE_MASK (TL_BIT(TL_TYPE_BITS) - 1)
#define TL_ONE TL_BIT(TL_TYPE_BITS) /* The unit of the count, which has 7 bits. */
#define TL_COUNT_MAX 127
#define TL_COUNT_MASK (TL_COUNT_MAX * TL_ONE)
#define TL_SPILLED TL_BIT(21) /* More of the count is in a table. */
#define TL_LARGE TL_BIT(22)
#define TL_NOTED TL_BIT(23)   /* It has had a weak reference, a finalizer or a charge, or is a weak one. */
#define TL_QUEUED TL_BIT(24)  /* It is a suspect. */
#define TL_MEMBER TL_BIT(25)  /* Of the trial. Its member number stands in for its anchor. */
#define TL_MARK TL_BIT(26)    /* Black, if equal to the current mark. */
#define TL_PINNED TL_BIT(27)  /* It waits to be scanned, and must not be freed. */
#define TL_DOOMED TL_BIT(28)  /* It was found dead and broken, and waits for its count. */
#define TL_FREED TL_BIT(29)   /* Though its cell may not be free yet. */
#define TL_SPECIAL TL_BIT(30) /* Shared: immortal. Private: its stores are verified. */
#define TL_SHARED TL_BIT(31)
#define TL_ANCHOR_SHIFT 32
#define TL_KEY_SHIFT 4
#define TL_ANCHOR_MASK (UINT64_C(0x7FFFFFFF) << TL_ANCHOR_SHIFT)
#define TL_LABELLED TL_BIT(63) /* It is in a region. */

_Static_assert(TL_SHARED == TALLY_FAST_SHARED && (TL_SHARED | TL_SPECIAL) == TALLY_FAST_MASK,
               "the inline barrier tests these bits");

/* An object's one strong edge in: one of these, or the key of the edge's source. See collector/colors.h. */
typedef uint32_t tl_anchor;
enum {
    TL_ANCHOR_LOST,  /* It has none. */
    TL_ANCHOR_ANY,   /* It has one, from an unknown source. */
    TL_ANCHOR_STACK, /* A reported root. */
    TL_ANCHOR_HELD,  /* A handle or a retain. */
    TL_ANCHOR_KEYS
};

TL_INLINE tl_header tl_header_of(const tl_object *object) {
    return TL_READ(((const tl_header *)(const void *)object)[-1]);
}

TL_INLINE void tl_set_header(tl_object *object, tl_header header) {
    TL_WRITE(((tl_header *)(void *)object)[-1], header);
}

TL_INLINE void tl_prefetch_header(const tl_object *object) {
    tally_fast_prefetch_to_write((uintptr_t)object - sizeof(tl_header));
}

/* For a header that may well only be read. */
TL_INLINE void tl_prefetch_header_to_read(const tl_object *object) {
    __builtin_prefetch((const void *)((uintptr_t)object - sizeof(tl_header)));
}

/* The header and the first slots, which may be in the next line. */
TL_INLINE void tl_prefetch_start(const tl_object *object) {
    tl_prefetch_header(object);
    __builtin_prefetch((const tally_slot *)(const void *)object + 3);
}

TL_INLINE tally_type tl_header_type(tl_header header) {
    return (tally_type)(header & TL_TYPE_MASK);
}

TL_INLINE unsigned tl_header_count(tl_header header) {
    return (unsigned)((header & TL_COUNT_MASK) / TL_ONE);
}

TL_INLINE bool tl_is_immortal(tl_header header) {
    return (header & (TL_SHARED | TL_SPECIAL)) == (TL_SHARED | TL_SPECIAL);
}

TL_INLINE tl_anchor tl_header_anchor(tl_header header) {
    return (tl_anchor)((header & TL_ANCHOR_MASK) >> TL_ANCHOR_SHIFT);
}

TL_INLINE tl_header tl_header_with_anchor(tl_header header, tl_anchor anchor) {
    return (header & ~TL_ANCHOR_MASK) | (tl_header)anchor << TL_ANCHOR_SHIFT;
}

#define TL_KEY_PERIOD (UINT64_C(1) << (30 + TL_KEY_SHIFT))

/* The anchor that an edge from `source` gives. Two objects share a key only if they are a multiple of
 * TL_KEY_PERIOD apart, which at worst makes a needless suspect. With colours off, every edge has the same. */
TL_INLINE tl_anchor tl_key(const tl_object *source, bool colors) {
    const tl_anchor top = TL_KEY_PERIOD >> TL_KEY_SHIFT; /* Sets keys apart from the other anchors. */
    return colors ? ((tl_anchor)((uintptr_t)source >> TL_KEY_SHIFT) & (top - 1)) | top : TL_ANCHOR_ANY;
}

/* tl_key with no branch, in its place in a header. */
typedef struct tl_keying {
    tl_header mask, base;
} tl_keying;

TL_INLINE tl_keying tl_keying_for(bool colors) {
    tl_header base = tl_key(NULL, colors), all = tl_key((const tl_object *)UINTPTR_MAX, colors);
    return (tl_keying){(all - base) << TL_ANCHOR_SHIFT, base << TL_ANCHOR_SHIFT};
}

TL_INLINE tl_header tl_keyed(const tl_keying *keying, const tl_object *source) {
    return ((uintptr_t)source << (TL_ANCHOR_SHIFT - TL_KEY_SHIFT) & keying->mask) | keying->base;
}

/* The key for an edge that goes. With colours off no anchor is a key, so there it acts as TL_ANCHOR_ANY. */
TL_INLINE tl_anchor tl_key_of_loss(const tl_object *source) {
    return tl_key(source, true);
}

TL_INLINE bool tl_may_cycle(const tl_type *types, tl_header header) {
    return !TL_READ(types[tl_header_type(header)].acyclic);
}

/* The object that a value refers to, or NULL. */
TL_INLINE tl_object *tl_decode(const tally_fast_tags *tags, void *value) {
    return tally_fast_object(tags, value);
}

#endif
