/* What every file of the library uses: attributes, atomics by their ordering, the clock, and failure. */
#ifndef TL_BASE_H
#define TL_BASE_H

#include "tally.h"

#include <string.h>

#define TL_KIB ((size_t)1 << 10)
#define TL_MIB ((size_t)1 << 20)
#define TL_US UINT64_C(1000)
#define TL_MS UINT64_C(1000000)
#define TL_LINE 64

#define TL_LIKELY(condition) __builtin_expect(!!(condition), 1)
#define TL_UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define TL_INLINE static inline __attribute__((always_inline, unused))
#define TL_COLD __attribute__((cold, noinline))
#define TL_PRINTF(at) __attribute__((format(printf, (at), (at) + 1)))
#define TL_COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define TL_CONTAINER(pointer, type, field) ((type *)(void *)((char *)(pointer)-offsetof(type, field)))

#define TL_READ(place) __atomic_load_n(&(place), __ATOMIC_RELAXED)
#define TL_WRITE(place, value) __atomic_store_n(&(place), (value), __ATOMIC_RELAXED)
#define TL_ACQUIRE(place) __atomic_load_n(&(place), __ATOMIC_ACQUIRE)
#define TL_RELEASE(place, value) __atomic_store_n(&(place), (value), __ATOMIC_RELEASE)
#define TL_ADD(place, amount) __atomic_add_fetch(&(place), (amount), __ATOMIC_RELAXED)
#define TL_SUB(place, amount) __atomic_sub_fetch(&(place), (amount), __ATOMIC_RELAXED)
#define TL_CAS(place, expected, value)                                                                       \
    __atomic_compare_exchange_n(&(place), (expected), (value), false, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE)

TL_INLINE uint64_t tl_min(uint64_t a, uint64_t b) {
    return a < b ? a : b;
}

TL_INLINE uint64_t tl_max(uint64_t a, uint64_t b) {
    return a > b ? a : b;
}

/* a - b, or 0 if b is larger. */
TL_INLINE uint64_t tl_excess(uint64_t a, uint64_t b) {
    return a > b ? a - b : 0;
}

/* As `condition ? yes : no`, for a condition that cannot be predicted. */
TL_INLINE const void *tl_choose(bool condition, const void *yes, const void *no) {
    __asm__("" : "+r"(yes), "+r"(no)); /* Or the compiler may branch, to save working one of them out. */
    return condition ? yes : no;
}

/* Monotonic time in nanoseconds. */
uint64_t tl_now(void);

/* For the `reserved` words of public structs. */
bool tl_all_zero(const uint64_t *words, size_t count);

/* Fills `error`, which may be NULL, and returns false. */
bool tl_fail(tally_error *error, tally_status status, const char *format, ...) TL_PRINTF(3);

/* Says why on stderr, and aborts. Only for misuse or corruption that the heap cannot survive. */
_Noreturn void tl_abort(const char *format, ...) TL_PRINTF(1) TL_COLD;

/* Sleeps while *word == expected, for at most timeout_ns unless that is TL_FOREVER. May return early. */
#define TL_FOREVER UINT64_MAX
void tl_futex_wait(uint32_t *word, uint32_t expected, uint64_t timeout_ns);
void tl_futex_wake(uint32_t *word); /* Wakes every sleeper. */

#endif
