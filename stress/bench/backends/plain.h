/* What the two back ends with no barrier and no declared roots have in common. */
#define HAS_EXPERIMENTS 0

typedef struct slot {
    void *value;
} slot;
typedef char frame;

INLINE void *load(const slot *place) {
    return place->value;
}

INLINE void *load_shared(const slot *place) {
    return __atomic_load_n(&place->value, __ATOMIC_ACQUIRE); /* Pairs with `replace`. */
}

INLINE void store(worker *w, void *object, slot *place, void *value) {
    (void)w, (void)object;
    place->value = value;
}

#define keep(w, roots_frame, roots, count) ((void)(w), (void)(roots_frame), (void)(roots))
#define unkeep(w, roots_frame) ((void)(w))
#define safepoint(w) ((void)(w))
#define publish(w, object) ((void)(w))
#define blocking_begin(w) ((void)(w))
#define blocking_end(w) ((void)(w))
