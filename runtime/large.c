#include "runtime/large.h"

#include "runtime/checkers.h"
#include "runtime/large_index.h"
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
    TL_ADD(space->large_taken, total); /* At once, for a thread that this has just left short. */
    tl_host_acquire(heap);
    size_t mapped = with_last_page(heap, total);
    tl_large *large = TL_PLACE(mapped);
    if (!large && !(large = tl_zeroed(&heap->memory, mapped))) {
        TL_SUB(heap->counters.heap_bytes, total);
        TL_SUB(space->large_taken, total);
        return NULL;
    }
    large->is_table = tl_pages_advise_large(space, large, mapped, header);
    tl_list_init(&large->link);
    large->heap = heap;
    large->bytes = bytes;
    large->header = header | TL_LARGE;
    return tl_large_object(large);
}

void tl_large_share(tl_space *space, tl_large *large) {
    tl_list_remove(&large->link);
    tl_list_init(&large->suspect_link);
    pthread_mutex_lock(&space->lock);
    tl_list_push_front(&space->large, &large->link);
    tl_space_note_period(space, tl_large_object(large));
    if (space->heap->options.conservative)
        tl_large_index_add(&space->large_index, large);
    if (large->is_table) {
        TL_WRITE(space->pages.table, large);
        space->pages.table_pages = 0;
    }
    pthread_mutex_unlock(&space->lock);
}

/* Returns the one whose place it takes, or NULL. */
static tl_large *quarantine(tl_space *space, tl_large *large) {
    tl_space_poison(space, tl_large_object(large), large->bytes);
    pthread_mutex_lock(&space->lock);
    tl_large **place = &space->quarantine[space->quarantined++ % TL_COUNT_OF(space->quarantine)];
    tl_large *oldest = *place;
    *place = large;
    pthread_mutex_unlock(&space->lock);
    return oldest;
}

void tl_large_release(tl_space *space, tl_large *large) {
    tally_heap *heap = space->heap;
    TL_SUB(heap->counters.heap_bytes, sizeof *large + large->bytes);
    bool lingers = heap->options.verify && large->bytes <= QUARANTINE_BYTES;
    tl_free(&heap->memory, lingers ? quarantine(space, large) : large);
}

void tl_large_free(tl_space *space, tl_object *object) {
    tl_large *large = tl_large_of(object);
    pthread_mutex_lock(&space->lock);
    if (space->large_cursor == &large->link)
        space->large_cursor = large->link.next;
    if (space->pages.table == large)
        TL_WRITE(space->pages.table, NULL);
    tl_list_remove(&large->link);
    if (space->heap->options.conservative)
        tl_large_index_remove(&space->large_index, large);
    pthread_mutex_unlock(&space->lock);
    tl_list_remove(&large->suspect_link);
    tl_large_release(space, large);
}

size_t tl_large_find_each(tl_space *space, void **words, size_t count) {
    size_t found = 0;
    pthread_mutex_lock(&space->lock);
    for (size_t i = 0; i < count; i++) {
        tl_large *large = tl_large_index_find(space->large_index, words[i]);
        if (large)
            words[found++] = tl_large_object(large);
    }
    pthread_mutex_unlock(&space->lock);
    return found;
}
