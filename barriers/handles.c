/* A handle is a logged retain, and a word to keep the object in. */
#include "barriers/publish.h"
#include "barriers/roots.h"
#include "barriers/verify.h"

#define PAGE_HANDLES 511

/* A thread keeps up to this many unused handles, and takes half as many at a time, to spare it the lock. */
#define MOST_SPARE 64

/* Set in a handle that is not in use, whose word leads to the next such. */
#define UNUSED 1

struct tally_handle {
    void *word;
};

typedef struct tl_handle_page {
    struct tl_handle_page *next;
    tally_handle handles[PAGE_HANDLES];
} tl_handle_page;

bool tl_handles_create(tally_heap *heap) {
    heap->handles = tl_calloc(&heap->memory, sizeof *heap->handles);
    if (heap->handles)
        pthread_mutex_init(&heap->handles->lock, NULL);
    return heap->handles;
}

void tl_handles_destroy(tally_heap *heap) {
    if (!heap->handles)
        return;
    for (tl_handle_page *page = heap->handles->pages, *next; page; page = next) {
        next = page->next;
        tl_free(&heap->memory, page);
    }
    pthread_mutex_destroy(&heap->handles->lock);
    tl_free(&heap->memory, heap->handles);
}

static void push(tally_handle **list, tally_handle *handle) {
    handle->word = (void *)((uintptr_t)*list | UNUSED);
    *list = handle;
}

static tally_handle *pop(tally_handle **list) {
    tally_handle *handle = *list;
    *list = (tally_handle *)((uintptr_t)handle->word - UNUSED);
    return handle;
}

static void keep_spare(tl_spare_handles *spare, tally_handle *handle) {
    if (!spare->count++)
        spare->last = handle;
    push(&spare->first, handle);
}

static void take_spares(tl_mutator *m) {
    tl_handles *handles = m->heap->handles;
    pthread_mutex_lock(&handles->lock);
    tl_handle_page *page = handles->unused ? NULL : tl_malloc(&m->heap->memory, sizeof *page);
    if (page) {
        page->next = handles->pages;
        handles->pages = page;
        for (size_t i = 0; i < PAGE_HANDLES; i++)
            push(&handles->unused, &page->handles[i]);
    }
    while (handles->unused && m->spare_handles.count < MOST_SPARE / 2)
        keep_spare(&m->spare_handles, pop(&handles->unused));
    pthread_mutex_unlock(&handles->lock);
}

void tl_handles_return_spares(tl_mutator *m) {
    tl_handles *handles = m->heap->handles;
    tl_spare_handles *spare = &m->spare_handles;
    if (!spare->count)
        return;
    pthread_mutex_lock(&handles->lock);
    push(&handles->unused, spare->last); /* Which leads the others on to the heap's. */
    handles->unused = spare->first;
    pthread_mutex_unlock(&handles->lock);
    *spare = (tl_spare_handles){0};
}

static void hold(tl_mutator *m, tl_object *object, int count) {
    if (!object)
        return;
    if (m->heap->options.verify)
        tl_verify_object(m, object, "in a handle");
    if (tl_is_immortal(tl_header_of(object)))
        return;
    tl_ensure_shared(m, object);
    tl_log_operation(m, TL_OP_HOLD, count, object);
}

tally_handle *tally_handle_create(tally_mutator *mutator, void *object) {
    tl_mutator *m = tl_inner(mutator);
    if (!m->spare_handles.count)
        take_spares(m);
    if (!m->spare_handles.count)
        return NULL;
    m->spare_handles.count--;
    tally_handle *handle = pop(&m->spare_handles.first);
    hold(m, object, 1);
    handle->word = object;
    return handle;
}

void *tally_handle_get(const tally_handle *handle) {
    return handle->word;
}

void tally_handle_destroy(tally_mutator *mutator, tally_handle *handle) {
    tl_mutator *m = tl_inner(mutator);
    if (!handle)
        return;
    if ((uintptr_t)handle->word & UNUSED)
        tl_abort("the handle at %p was destroyed twice", (void *)handle);
    hold(m, handle->word, -1);
    keep_spare(&m->spare_handles, handle);
    if (m->spare_handles.count == MOST_SPARE)
        tl_handles_return_spares(m);
}
