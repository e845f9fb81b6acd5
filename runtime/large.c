/* Objects too large for a block. Each is an allocation of its own. */
#include "runtime/pages.h"
#include "runtime/testing.h"

/* A larger one is not worth keeping in quarantine. */
#define QUARANTINE_BYTES TL_MIB

/* Lets the end of a big table have a huge page too, if that wastes little. */
static size_t with_last_page(const tally_heap *heap, size_t bytes) {
    size_t spare = -bytes % TL_HUGE_PAGE;
    bool worth_it =
        heap->options.huge_pages && !heap->checked && bytes >= 2 * TL_HUGE_PAGE && spare <= bytes / 8;
    return worth_it ? bytes + spare : bytes;
}

tl_object *tl_large_alloc(tl_space *space, size_t bytes, tl_header header) {
    tally_heap *heap = space->heap;
    bytes = (bytes + 7) & ~(size_t)7;
    size_t total = sizeof(tl_large) + bytes;
    if (!tl_space_charge(space, total))
        return NULL;
    size_t mapped = with_last_page(heap, total);
    tl_large *large = TL_PLACE(mapped);
    if (!large && !(large = tl_zeroed(&heap->memory, mapped))) {
        TL_SUB(heap->counters.heap_bytes, total);
        return NULL;
    }
    bool is_table = tl_pages_advise_large(space, large, mapped, header);
    large->heap = heap;
    large->bytes = bytes;
    large->header = header | TL_LARGE;
    tl_list_init(&large->suspect_link);
    pthread_mutex_lock(&space->lock);
    tl_list_push_front(&space->large, &large->link);
    if (is_table) {
        TL_WRITE(space->pages.table, large);
        space->pages.table_pages = 0;
    }
    pthread_mutex_unlock(&space->lock);
    return tl_large_object(large);
}

void tl_large_free(tl_space *space, tl_object *object) {
    tally_heap *heap = space->heap;
    tl_large *large = tl_large_of(object);
    pthread_mutex_lock(&space->lock);
    if (space->large_cursor == &large->link)
        space->large_cursor = large->link.next;
    if (space->pages.table == large)
        TL_WRITE(space->pages.table, NULL);
    tl_list_remove(&large->link);
    pthread_mutex_unlock(&space->lock);
    tl_list_remove(&large->suspect_link);
    TL_SUB(heap->counters.heap_bytes, sizeof *large + large->bytes);
    if (heap->options.verify && large->bytes <= QUARANTINE_BYTES) {
        tl_large **place = &space->quarantine[space->quarantined++ % TL_COUNT_OF(space->quarantine)];
        tl_space_poison(space, object, large->bytes);
        tl_free(&heap->memory, *place);
        *place = large;
    } else {
        tl_free(&heap->memory, large);
    }
}
