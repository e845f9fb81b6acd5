#include "threads/conservative.h"

#include "barriers/publish.h"
#include "runtime/checkers.h"
#include "runtime/events.h"
#include "runtime/guest.h"
#include "threads/handshake.h"
#include "threads/nursery.h"

#include <link.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <unistd.h>

/* Untouched room costs only address space, but a stack may have no limit. */
#define MOST_RESERVED (64 * TL_MIB)
#define LOWEST_ADDRESS 65536

/* glibc counts a new thread's own variables as the top of its stack. They are no roots, and jemalloc's have
 * an address in each gigabyte that it has used, which would keep any large object that lies there. */
static int end_stack_at_thread_locals(struct dl_phdr_info *module, size_t bytes, void *context) {
    (void)bytes;
    tl_mutator *m = context;
    if (module->dlpi_tls_data > m->stack_low && module->dlpi_tls_data < m->stack_high)
        m->stack_high = module->dlpi_tls_data;
    return 0;
}

/* This takes the loader's lock, which a fork can leave held for good. So a fork waits for it, and a child
 * does without, and only scans more than it needs to. */
static void leave_out_thread_locals(tl_mutator *m) {
    tl_registry *registry = m->heap->registry;
    pthread_mutex_lock(&registry->lock);
    if (!registry->inherited)
        dl_iterate_phdr(end_stack_at_thread_locals, m);
    pthread_mutex_unlock(&registry->lock);
}

bool tl_stack_prepare(tl_mutator *m) {
    if (!m->heap->options.conservative)
        return true;
    m->second_stack_high = tl_checker_second_stack_high();
    if (m->second_stack_high < tl_checker_second_stack_low()) {
        tl_warn(m->heap, "a thread cannot attach as it ends, since SafeStack has forgotten its second stack");
        return false;
    }
    pthread_attr_t attributes;
    size_t bytes = 0;
    int failure = pthread_getattr_np(pthread_self(), &attributes);
    if (failure) {
        tl_warn(m->heap, "a thread cannot attach, since its stack was not found in /proc/self/maps: %s",
                TL_STRERROR(failure));
        return false;
    }
    bool found = !pthread_attr_getstack(&attributes, &m->stack_low, &bytes);
    pthread_attr_destroy(&attributes);
    m->stack_high = (char *)m->stack_low + bytes;
    leave_out_thread_locals(m);
    return found && TL_RESERVE(&m->heap->memory, m->words, tl_min(bytes, MOST_RESERVED) / sizeof(void *));
}

/* The kernel puts AT_RANDOM's bytes at the top of the first stack, and leaves a hole below that stack. */
static bool is_on_first_stack(uintptr_t page, size_t page_bytes) {
    TL_KEEP_ERRNO();
    unsigned char resident[256];
    uintptr_t top = getauxval(AT_RANDOM), step = sizeof resident * page_bytes;
    for (uintptr_t at = page; at < top; at += step)
        if (mincore((void *)at, tl_min(step, top - at), resident))
            return false;
    return page < top;
}

/* The main thread's stack reaches further than glibc said if its limit has been raised, or if its mapping is
 * split, as by mlock or valgrind. */
static TL_COLD void extend_stack(tl_mutator *m, char *here) {
    size_t page_bytes = (size_t)sysconf(_SC_PAGESIZE);
    void *page = here - (uintptr_t)here % page_bytes;
    if (page >= m->stack_low || !is_on_first_stack((uintptr_t)page, page_bytes))
        tl_abort("a conservative scan needs each safepoint to be on the stack of the thread that attached");
    m->stack_low = page;
}

typedef uintptr_t word_pair __attribute__((vector_size(16), aligned(8), may_alias));

static void need_memory(bool enough) {
    if (!enough)
        tl_abort("there is no memory for a copy of this thread's stack, and its roots would be lost");
}

/* It reads padding, and variables that other threads write, which is no fault here. A sanitizer in the host
 * would see that in a call to memcpy. The range is not empty. */
__attribute__((no_sanitize("address", "thread"))) static void append(tl_mutator *m, void *low, void *high) {
    size_t count = ((uintptr_t)high - (uintptr_t)low) / sizeof(void *);
    need_memory(TL_RESERVE(&m->heap->memory, m->words, m->words.count + count));
    void **copy = m->words.items + m->words.count;
#pragma GCC unroll 4
    for (size_t i = 0; i < count / 2; i++)
        ((word_pair *)copy)[i] = ((const volatile word_pair *)low)[i];
    copy[count - 1] = ((void *const volatile *)low)[count - 1];
    m->words.count += count;
}

/* A function keeps its fake frame's address in order to give it up. One that never returns need not, so the
 * words of the frames are followed too. ASan cannot list them, so one that only static data points to is
 * missed. */
static void append_fake_frames(tl_mutator *m, void *fake_stack) {
    tl_map seen = {0};
    for (size_t i = 0; i < m->words.count; i++) {
        void *low, *high;
        if (tl_checker_find_fake_frame(fake_stack, m->words.items[i], &low, &high) &&
            !tl_map_find(&seen, low)) {
            need_memory(tl_map_insert(&m->heap->memory, &seen, low));
            append(m, low, high);
        }
    }
    tl_map_discard(&m->heap->memory, &seen);
}

__attribute__((noinline)) static void copy_from_here(tl_mutator *m) {
    void *here = __builtin_frame_address(0);
    if (here < m->stack_low || here >= m->stack_high)
        extend_stack(m, here);
    m->words.count = 0;
    append(m, here, m->stack_high);
    if (m->second_stack_high && tl_checker_second_stack_low() < m->second_stack_high)
        append(m, tl_checker_second_stack_low(), m->second_stack_high);
    void *fake_stack = tl_checker_fake_stack();
    if (fake_stack)
        append_fake_frames(m, fake_stack);
}

__attribute__((noinline)) static void copy_with_registers(tl_mutator *m) {
    __builtin_unwind_init(); /* Saves every callee-saved register in this frame. */
    copy_from_here(m);
    __asm__ volatile("" ::: "memory"); /* A tail call would give the frame up. */
}

void tl_stack_copy(tl_mutator *m) {
    if (m->heap->options.conservative)
        copy_with_registers(m);
}

void tl_stack_sift(tl_mutator *m) {
    if (!m->words.count)
        return;
    /* A low tag leaves a word inside its object. Clearing one could take a word out of an object's reach. */
    uintptr_t address_mask = m->fast.tags.address_mask | 15;
    void **kept = m->words.items;
    tl_checker_trust((void *)kept, m->words.count * sizeof *kept);
    for (void **at = kept, **end = at + m->words.count; at < end; at++) {
        uintptr_t word = (uintptr_t)*at & address_mask;
        *kept = (void *)word;
        kept += word - LOWEST_ADDRESS < TL_BIT(48) - LOWEST_ADDRESS;
    }
    m->words.count = (size_t)(kept - m->words.items);
}

static tl_object *private_object(tl_mutator *m, const tl_block *block, size_t index) {
    tl_object *object = tl_block_object(block, index);
    const tally_fast_span *span = tl_nursery_span(m, block->size_class);
    size_t bit = ((uintptr_t)object - (uintptr_t)span->base) / block->cell_bytes;
    bool in_run = (uintptr_t)object > (uintptr_t)span->next && (uintptr_t)object < (uintptr_t)span->end;
    if (index >= block->cursor || in_run || (bit < 64 && span->free & TL_BIT(bit)))
        return NULL;
    /* A cell that was stepped over keeps its shared header, even once it is freed. */
    return tl_header_of(object) & (TL_SHARED | TL_FREED) ? NULL : object;
}

size_t tl_stack_publish_word(tl_mutator *m, const void *word) {
    if (tally_fast_plainly_shared(&m->fast, word))
        return 0;
    const tl_block *block = tl_space_find_block(m->heap->space, word);
    if (!block || TL_READ(block->owner) != m)
        return 0;
    size_t bytes = 0;
    for (tl_cell_range kept = tl_block_find_cells(block, word); kept.first < kept.end; kept.first++) {
        tl_object *object = private_object(m, block, kept.first);
        bytes += object ? tl_publish_rooted(m, object) : 0;
    }
    return bytes;
}
