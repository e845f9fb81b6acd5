#include "runtime/checkers.h"

#if __has_include(<valgrind/memcheck.h>)
#include <valgrind/memcheck.h>
#else
#define VALGRIND_MAKE_MEM_NOACCESS(address, bytes) 0
#define VALGRIND_MAKE_MEM_DEFINED(address, bytes) 0
#endif

#define WEAK __attribute__((weak, visibility("default")))

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the sanitizers' own names. */
void __asan_poison_memory_region(const volatile void *address, size_t bytes) WEAK;
void __asan_unpoison_memory_region(const volatile void *address, size_t bytes) WEAK;
void *__asan_get_current_fake_stack(void) WEAK;
void *__asan_addr_is_in_fake_stack(void *fake_stack, void *address, void **low, void **high) WEAK;
void *__get_unsafe_stack_ptr(void) WEAK;
void *__get_unsafe_stack_top(void) WEAK;
void __lsan_register_root_region(const void *address, size_t bytes) WEAK;
void __lsan_unregister_root_region(const void *address, size_t bytes) WEAK;
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* Only memcheck answers this. Under valgrind's profilers, the library takes its usual paths. */
static bool under_memcheck(void) {
    return VALGRIND_MAKE_MEM_DEFINED("", 1) != 0;
}

bool tl_checker_tracks_cells(void) {
    return __asan_poison_memory_region || under_memcheck();
}

bool tl_checker_present(void) {
    return tl_checker_tracks_cells() || __lsan_register_root_region || __tsan_acquire;
}

void tl_checker_forbid(void *address, size_t bytes) {
    if (__asan_poison_memory_region)
        __asan_poison_memory_region(address, bytes);
    (void)VALGRIND_MAKE_MEM_NOACCESS(address, bytes);
}

void tl_checker_allow(void *address, size_t bytes) {
    if (__asan_unpoison_memory_region)
        __asan_unpoison_memory_region(address, bytes);
    (void)VALGRIND_MAKE_MEM_DEFINED(address, bytes);
}

void tl_checker_trust(void *address, size_t bytes) {
    (void)VALGRIND_MAKE_MEM_DEFINED(address, bytes);
}

void *tl_checker_fake_stack(void) {
    return __asan_get_current_fake_stack ? __asan_get_current_fake_stack() : NULL;
}

bool tl_checker_find_fake_frame(void *fake_stack, void *address, void **low, void **high) {
    return __asan_addr_is_in_fake_stack(fake_stack, address, low, high);
}

void *tl_checker_second_stack_low(void) {
    return __get_unsafe_stack_ptr ? __get_unsafe_stack_ptr() : NULL;
}

void *tl_checker_second_stack_high(void) {
    return __get_unsafe_stack_top ? __get_unsafe_stack_top() : NULL;
}

void tl_checker_add_chunk(void *address, size_t bytes) {
    if (__lsan_register_root_region)
        __lsan_register_root_region(address, bytes);
}

void tl_checker_remove_chunk(void *address, size_t bytes) {
    tl_checker_allow(address, bytes);
    if (__lsan_unregister_root_region)
        __lsan_unregister_root_region(address, bytes);
}
