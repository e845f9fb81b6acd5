#include "runtime/pages.h"

#include "runtime/guest.h"
#include "runtime/testing.h"

#include <sys/mman.h>

/* A huge page that takes longer than this costs about as much as its small pages would, in one pause. */
#define SLOW_NS TL_MS

/* Mutators trust huge pages once this many in a row have been quicker. */
#define QUICK_ENOUGH 16

/* Small pages can slow a program by a fifth for good. So each chunk that a mutator keeps small, after the
 * first few, is paid for by one that the collector thread has lately supplied. */
#define FIRST_CREDIT 5
#define MOST_CREDIT 16

/* A chunk with a slow fault pays for more, since a mutator fills about that many in the time that it took. */
#define SLOW_CREDIT 2

/* A table may never be filled, so no more of it than this is faulted in ahead of its use. */
#define TABLE_AHEAD_PAGES 8

static bool wants_huge(const tl_space *space) {
    const tally_heap *heap = space->heap;
    return heap->options.huge_pages && TL_READ(heap->counters.heap_bytes) >= TL_HUGE_PAGE;
}

static uintptr_t next_huge_page(uintptr_t address) {
    return (address + TL_HUGE_PAGE - 1) & ~(TL_HUGE_PAGE - 1);
}

static void touch(void *memory, size_t bytes) {
    for (size_t offset = 0; offset < bytes; offset += 4 * TL_KIB)
        ((volatile char *)memory)[offset] = 0;
}

/* Threads that race on these words only misjudge a chunk. */
static void touch_huge_page(tl_pages *pages, void *page) {
    uint64_t start = tl_now();
    TL_WRITE(pages->faulting_since, start);
    TL_YIELD("fault a huge page in");
    touch(page, 1);
    bool slow = tl_now() - start > SLOW_NS;
    TL_WRITE(pages->quick, slow ? 0 : tl_min(TL_READ(pages->quick) + 1, QUICK_ENOUGH));
    TL_WRITE(pages->faulting_since, 0);
}

static bool seem_slow(const tl_pages *pages) {
    uint64_t since = TL_READ(pages->faulting_since);
    return TL_READ(pages->quick) < QUICK_ENOUGH || (since && tl_now() - since > SLOW_NS / 2);
}

void tl_pages_init(tl_space *space) {
    space->pages.credit = FIRST_CREDIT;
}

tl_paging tl_pages_fault_in(tl_space *space, void *chunk) {
    if (wants_huge(space)) {
        tl_advise(chunk, TL_CHUNK_BYTES, MADV_HUGEPAGE);
        for (size_t offset = 0; offset < TL_CHUNK_BYTES; offset += TL_HUGE_PAGE)
            touch_huge_page(&space->pages, (char *)chunk + offset);
        uint64_t earned = TL_READ(space->pages.quick) < TL_CHUNK_BYTES / TL_HUGE_PAGE ? SLOW_CREDIT : 1;
        TL_WRITE(space->pages.credit, tl_min(TL_READ(space->pages.credit) + earned, MOST_CREDIT));
    }
    touch(chunk, TL_CHUNK_BYTES); /* The kernel may have had no huge page to give. */
    return TL_PAGING_RESIDENT;
}

tl_paging tl_pages_choose(tl_space *space, void *chunk) {
    uint64_t credit = TL_READ(space->pages.credit);
    if (!wants_huge(space) || (credit && seem_slow(&space->pages))) {
        TL_WRITE(space->pages.credit, tl_excess(credit, 1));
        return TL_PAGING_SMALL;
    }
    tl_advise(chunk, TL_CHUNK_BYTES, MADV_HUGEPAGE);
    touch_huge_page(&space->pages, chunk);
    return TL_PAGING_HUGE;
}

/* One call costs about two thirds of a fault for each page. A small heap is not worth the memory. */
void tl_pages_fetch_block(const tl_space *space, const tl_block *block) {
#ifdef MADV_POPULATE_WRITE
    if (wants_huge(space) && TL_READ(tl_chunk_of(block)->has_small_pages))
        tl_advise(tl_block_map(block), TL_BLOCK_BYTES, MADV_POPULATE_WRITE);
#else
    (void)space, (void)block;
#endif
}

/* A table starts on small pages, since its thread writes there before the collector thread could. */
static uintptr_t table_start(const tl_large *large) {
    return next_huge_page((uintptr_t)large + TL_HUGE_PAGE / 2);
}

bool tl_pages_advise_large(const tl_space *space, tl_large *large, size_t mapped, tl_header header) {
    const tl_type *type = &space->heap->types.table[tl_header_type(header)];
    bool is_table = type->shape == TL_ARRAY && type->first < TL_HUGE_PAGE / 4 / sizeof(tally_slot);
    uintptr_t start = is_table ? table_start(large) : next_huge_page((uintptr_t)large);
    uintptr_t end = ((uintptr_t)large + mapped) & ~(TL_HUGE_PAGE - 1);
    if (start >= end || !wants_huge(space))
        return false;
    /* The first fault in a mapping can hold up every call to mmap, so the first in this one is small. */
    if (is_table)
        touch(large, 1);
    tl_advise((void *)start, end - start, MADV_HUGEPAGE);
    return is_table;
}

/* Only the collector frees, so the table stays once the lock is let go. */
bool tl_pages_fault_table(tl_space *space) {
    if (!TL_READ(space->pages.table))
        return false;
    pthread_mutex_lock(&space->lock);
    tl_large *large = space->pages.table;
    size_t done = space->pages.table_pages++;
    uintptr_t page = table_start(large) + done * TL_HUGE_PAGE;
    bool has_page = done < TABLE_AHEAD_PAGES &&
                    page + TL_HUGE_PAGE / 2 <= (uintptr_t)tl_large_object(large) + large->bytes;
    if (!has_page)
        TL_WRITE(space->pages.table, NULL);
    pthread_mutex_unlock(&space->lock);
    /* The word is a slot that mutators may be storing into, so the write must change nothing. Asking the
     * kernel to populate the page would hold up their calls to mmap. */
    if (has_page)
        __atomic_compare_exchange_n(&((tally_slot *)page)->private_word, &(void *){NULL}, NULL, false,
                                    __ATOMIC_RELAXED, __ATOMIC_RELAXED);
    return has_page;
}
