/* The fast paths of tally.h. Programs compile this layout in, so it is part of the ABI, but they must not
 * name anything that is declared here. */
#ifndef TALLY_INLINE_H
#define TALLY_INLINE_H

#ifndef TALLY_H
#error "Include tally.h instead."
#endif

#ifdef __cplusplus
extern "C" {
#endif

#if defined(__SANITIZE_THREAD__)
#define TALLY_FAST_TSAN
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define TALLY_FAST_TSAN
#endif
#endif

#define TALLY_FAST_BYTES 248
#define TALLY_FAST_HOLDS 512
#define TALLY_FAST_PIECE 32768
#define TALLY_FAST_PIECES 4096
#define TALLY_FAST_LOG_AHEAD 1024
#define TALLY_FAST_CELLS_AHEAD 512
#define TALLY_FAST_MASK UINT64_C(0xC0000000)
#define TALLY_FAST_SHARED UINT64_C(0x80000000)

/* Free cells of one size: an unbroken run of them, or up to 64 with survivors in between. */
typedef struct tally_fast_span {
    uint64_t *next, *end; /* The run. */
    uint64_t free;        /* Bit i: the cell at base + i * (size of a cell) is free. */
    uint64_t *base;
} tally_fast_span;

/* tally_tags, made ready for use. */
typedef struct tally_fast_tags {
    uint64_t plain; /* A value with none of these bits is its own object, or NULL. */
    uint64_t mask, match, address_mask;
    uint64_t references; /* Bit ((value >> shift) & 63) is set for a reference. */
    uint64_t shift;
} tally_fast_tags;

/* Retains less releases of one value, not yet logged. */
typedef struct tally_fast_hold {
    void *value;
    int64_t count;
} tally_fast_hold;

struct tally_mutator {
    uint32_t poll; /* The only field that other threads write while this one runs. */
    uint32_t unused;
    tally_frame *frames;
    void **log_next, **log_end;
    tally_fast_tags tags;
    uint64_t epoch; /* The last handshake that it answered. What it does now belongs to the next. */
    const uint64_t *last_asked; /* The heap's last handshake. */
    uint64_t reserved[4];
    tally_fast_span spans[TALLY_FAST_BYTES / 8 + 1]; /* By the number of words in the object. */
    tally_fast_hold holds[TALLY_FAST_HOLDS];
    /* Not zero for NULL's piece of memory, for any that may have this thread's private objects, and as a rule
     * for those with immortal objects. */
    uint8_t filter[TALLY_FAST_PIECES];
};

TALLY_API void *tally_alloc_slow(tally_mutator *m, tally_type type, size_t bytes);
TALLY_API void tally_store_slow(tally_mutator *m, void *object, tally_slot *slot, void *value, void *target);
TALLY_API void tally_poll_slow(tally_mutator *m);
TALLY_API void tally_hold_slow(tally_mutator *m, void *value, int64_t count);

#define TALLY_FAST static inline __attribute__((always_inline, unused))
#define TALLY_LIKELY(condition) __builtin_expect(!!(condition), 1)

/* Compilers make this a plain read on x86-64 unless told of a newer CPU, and the write then waits for the
 * other core again. The oldest take this instruction as a no-op. The offset is a constant. The
 * second spelling is for -masm=intel. */
#ifdef __x86_64__
#define TALLY_FAST_PREFETCH(base, offset)                                                                    \
    __asm__ volatile("prefetchw {%c1(%0)|[%0 + %c1]}" : : "r"(base), "i"(offset))
#else
#define TALLY_FAST_PREFETCH(base, offset) __builtin_prefetch((const void *)((uintptr_t)(base) + (offset)), 1)
#endif

TALLY_FAST void tally_fast_prefetch_to_write(uintptr_t address) {
    TALLY_FAST_PREFETCH(address, 0);
}

/* The object that a value refers to, or NULL. */
TALLY_FAST void *tally_fast_object(const tally_fast_tags *tags, void *value) {
    uintptr_t word = (uintptr_t)value;
    if (TALLY_LIKELY(!(word & tags->plain)))
        return value;
    if ((word & tags->mask) != tags->match || !((tags->references >> ((word >> tags->shift) & 63)) & 1))
        return NULL;
    return (void *)(word & tags->address_mask);
}

/* These bits do not change while another thread can see the object. The collector writes others in the same
 * word, so TSan must see an atomic load. A plain one lets the compiler drop the test after an allocation. */
TALLY_FAST uint64_t tally_fast_state(const void *object) {
#ifdef TALLY_FAST_TSAN
    return __atomic_load_n((const uint64_t *)object - 1, __ATOMIC_RELAXED) & TALLY_FAST_MASK;
#else
    return ((const uint64_t *)object)[-1] & TALLY_FAST_MASK;
#endif
}

TALLY_FAST size_t tally_fast_piece(const void *address) {
    return (uintptr_t)address / TALLY_FAST_PIECE % TALLY_FAST_PIECES;
}

/* True proves that this is a shared object, and not NULL, with no need to fetch its header, which is often
 * not in the cache. */
TALLY_FAST int tally_fast_plainly_shared(const tally_mutator *m, const void *object) {
    return !m->filter[tally_fast_piece(object)];
}

/* The collector was the last to read a log buffer, so its lines are in another core's cache. An exchange
 * would wait for each to come back. */
TALLY_FAST void tally_fast_prefetch_log(void *const *entry) {
    TALLY_FAST_PREFETCH(entry, TALLY_FAST_LOG_AHEAD);
}

/* Takes a cell of this many words, its header included. Returns 0 if the span has none. Later cells are
 * fetched a line or two at a time, so that those misses overlap the program's work. */
TALLY_FAST int tally_fast_take(tally_fast_span *span, size_t words, uint64_t **cell) {
    *cell = span->next;
    if (TALLY_LIKELY(*cell != span->end)) {
        span->next = *cell + words;
        TALLY_FAST_PREFETCH(*cell, TALLY_FAST_CELLS_AHEAD);
        if (!__builtin_constant_p(words) || words > 8)
            TALLY_FAST_PREFETCH(*cell, TALLY_FAST_CELLS_AHEAD + 64);
        return 1;
    }
    uint64_t cells = span->free;
    if (!TALLY_LIKELY(cells))
        return 0;
    *cell = span->base + (size_t)((unsigned)__builtin_ctzll(cells) * (unsigned)words);
    span->free = cells & (cells - 1);
    /* Only to read, or lines that have only survivors would be taken from the cores that use them. */
    __builtin_prefetch((const void *)((uintptr_t)*cell + TALLY_FAST_CELLS_AHEAD));
    return 1;
}

TALLY_FAST void tally_fast_zero_thrice(char *at, size_t step) {
    __builtin_memset(at, 0, 16);
    __builtin_memset(at + step, 0, 16);
    __builtin_memset(at + 2 * step, 0, 16);
}

/* Zeroes a cell that has from 1 to 31 words after its header. A loop would be mispredicted whenever sizes
 * vary, which costs more than these overlapping stores do, and so would a call to memset. */
TALLY_FAST void tally_fast_zero(char *cell, size_t words) {
    if (words <= 3) {
        __builtin_memset(cell, 0, 16);
        __builtin_memset(cell + words * 8 - 8, 0, 16);
        return;
    }
    if (!TALLY_LIKELY(words <= 17)) {
        __builtin_memset(cell, 0, 64);
        __asm__("" : "+r"(cell)); /* Or the two become one string instruction, which is slow to start. */
        __builtin_memset(cell + 64, 0, 64);
        cell += 128;
        words -= 16;
    }
    size_t step = words - 1; /* An eighth of the way to the cell's last 16 bytes. */
    tally_fast_zero_thrice(cell, step);
    tally_fast_zero_thrice(cell + 3 * step, step);
    tally_fast_zero_thrice(cell + 6 * step, step);
}

/* Makes a private object of this many words in a cell. */
TALLY_FAST void *tally_fast_make(uint64_t *cell, tally_type type, size_t words) {
    /* The compiler must keep this address, and not its parts, for a conservative scan to find. */
    uint64_t *object = cell + 1;
    __asm__("" : "+r"(object));
    if (__builtin_constant_p(words) && words <= 8)
        __builtin_memset(object, 0, words * 8);
    else
        tally_fast_zero((char *)(object - 1), words);
    /* g++ drops the stores that come before a constructor, unless something reads them. With link-time
     * optimisation, that goes for stores in C too. */
    __asm__ volatile("" : : "m"(*(const char(*)[TALLY_FAST_BYTES])object));
    object[-1] = type & 0xFFFF; /* So that the compiler knows the object to be private. */
    return object;
}

TALLY_FAST tally_fast_hold *tally_fast_hold_of(tally_mutator *m, void *value) {
    return &m->holds[((uintptr_t)value >> 3) % TALLY_FAST_HOLDS];
}

/* Whether a handshake has begun that this thread has not answered. */
TALLY_FAST int tally_fast_lags(const tally_mutator *m) {
    return __atomic_load_n(m->last_asked, __ATOMIC_RELAXED) != m->epoch;
}

TALLY_FAST void tally_fast_count(tally_mutator *m, void *value, int64_t count) {
    tally_fast_hold *hold = tally_fast_hold_of(m, value);
    if (TALLY_LIKELY((hold->value == value) | (hold->count == 0)) &&
        TALLY_LIKELY(count > 0 || !tally_fast_lags(m))) {
        hold->value = value;
        hold->count += count;
    } else {
        tally_hold_slow(m, value, count);
    }
}

#if !defined(TALLY_NO_INLINE) || defined(TALLY_FAST_DEFINE)

TALLY_INLINE void *tally_alloc(tally_mutator *m, tally_type type, size_t bytes) {
    if (TALLY_LIKELY(bytes <= TALLY_FAST_BYTES)) {
        size_t words = bytes ? (bytes + 7) / 8 : 1;
        uint64_t *cell;
        if (TALLY_LIKELY(tally_fast_take(&m->spans[words], words + 1, &cell)))
            return tally_fast_make(cell, type, words);
    }
    return tally_alloc_slow(m, type, bytes);
}

#ifndef TALLY_FAST_DEFINE
TALLY_INLINE void *tally_load(const tally_slot *slot) {
    return __atomic_load_n(&slot->private_word, __ATOMIC_ACQUIRE); /* Pairs with the exchange of a store. */
}
#endif

TALLY_INLINE void tally_store(tally_mutator *m, void *object, tally_slot *slot, void *value) {
    if (TALLY_LIKELY(!tally_fast_state(object))) {
        slot->private_word = value;
        return;
    }
    void *target = tally_fast_object(&m->tags, value);
    void **entry = m->log_next;
    int clears = __builtin_constant_p(value == NULL) && !value;
    if (TALLY_LIKELY(entry != m->log_end) && (clears || TALLY_LIKELY(tally_fast_plainly_shared(m, target)) ||
                                              (target && tally_fast_state(target) == TALLY_FAST_SHARED))) {
        /* Releases the value to tally_load, and acquires the old one for the collector. */
        void *old = __atomic_exchange_n(&slot->private_word, value, __ATOMIC_ACQ_REL);
        if (clears ? !tally_fast_object(&m->tags, old) : !TALLY_LIKELY(old != value))
            return;
        entry[0] = object;
        entry[1] = old;
        entry[2] = target;
        m->log_next = entry + 3;
        tally_fast_prefetch_log(entry);
    } else {
        tally_store_slow(m, object, slot, value, target);
    }
}

TALLY_INLINE void tally_roots_push(tally_mutator *m, tally_frame *frame, void **roots, size_t count) {
    frame->private_previous = m->frames;
    frame->private_roots = roots;
    frame->private_count = count;
    m->frames = frame;
}

TALLY_INLINE void tally_roots_pop(tally_mutator *m, tally_frame *frame) {
    m->frames = frame->private_previous;
}

TALLY_INLINE void tally_poll(tally_mutator *m) {
    if (!TALLY_LIKELY(!__atomic_load_n(&m->poll, __ATOMIC_RELAXED)))
        tally_poll_slow(m);
}

TALLY_INLINE void tally_retain(tally_mutator *m, void *value) {
    tally_fast_count(m, value, 1);
}

TALLY_INLINE void tally_release(tally_mutator *m, void *value) {
    tally_fast_count(m, value, -1);
}

TALLY_INLINE void tally_keep_alive(const void *value) {
    __asm__ volatile("" : : "r"(value) : "memory");
}

#endif

#ifdef __cplusplus
}
#endif

#endif
