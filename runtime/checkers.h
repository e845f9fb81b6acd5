/* What ASan, LSan, TSan, SafeStack and valgrind must be told or asked. Each is detected at run time, so that
 * one build of the library serves a host that runs under any of them. */
#ifndef TL_CHECKERS_H
#define TL_CHECKERS_H

#include "runtime/base.h"

#if defined(__SANITIZE_THREAD__)
#define TL_TSAN_BUILD 1
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define TL_TSAN_BUILD 1
#endif
#endif
#ifndef TL_TSAN_BUILD
#define TL_TSAN_BUILD 0
#endif

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the sanitizers' own names. */
void __tsan_acquire(void *address) __attribute__((weak, visibility("default")));
void __tsan_release(void *address) __attribute__((weak, visibility("default")));
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* Whether a checker tracks which bytes may be used: ASan or valgrind. */
bool tl_checker_tracks_cells(void);

/* Whether any checker runs. Each of them must see the library's memory come from malloc and mmap. */
bool tl_checker_present(void);

void tl_checker_forbid(void *address, size_t bytes);
void tl_checker_allow(void *address, size_t bytes);

/* Has valgrind take the bytes to be initialised. */
void tl_checker_trust(void *address, size_t bytes);

/* To catch use after return, ASan moves a function's arrays, and the variables whose address it takes, to a
 * fake frame. The first gives the calling thread's set of those, or NULL. The second finds the live one that
 * an arbitrary word points into. */
void *tl_checker_fake_stack(void);
bool tl_checker_find_fake_frame(void *fake_stack, void *address, void **low, void **high);

/* SafeStack moves such variables to a second stack. These bound the part that the calling thread is using, or
 * are NULL. Once the thread's key destructors run, the second is wrong, and less than the first. */
void *tl_checker_second_stack_low(void);
void *tl_checker_second_stack_high(void);

/* Objects may hold the only pointers to memory from malloc, so LSan must scan chunks. */
void tl_checker_add_chunk(void *address, size_t bytes);
void tl_checker_remove_chunk(void *address, size_t bytes);

/* A hand-over through liburcu, which TSan never sees. */
TL_INLINE void tl_tsan_release(void *address) {
    if (TL_UNLIKELY(__tsan_release))
        __tsan_release(address);
}

TL_INLINE void tl_tsan_acquire(void *address) {
    if (TL_UNLIKELY(__tsan_acquire))
        __tsan_acquire(address);
}

/* A hand-over through the library's own atomics, which TSan misses only if the library was built without it.
 * When it was built with it these do nothing, so that they cannot hide a race in the library. */
TL_INLINE bool tl_host_has_tsan(void) {
    return !TL_TSAN_BUILD && TL_UNLIKELY(__tsan_release);
}

TL_INLINE void tl_host_release(void *address) {
    if (tl_host_has_tsan())
        __tsan_release(address);
}

TL_INLINE void tl_host_acquire(void *address) {
    if (tl_host_has_tsan())
        __tsan_acquire(address);
}

#endif
