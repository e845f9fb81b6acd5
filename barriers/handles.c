/* A handle is a logged retain, and a word to keep the object in. */
#include "barriers/publish.h"
#include "barriers/roots.h"
#include "barriers/verify.h"

#define PAGE_HANDLES 511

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

static void put_back(tl_handles *handles, tally_handle *handle) {
    handle->word = (void *)((uintptr_t)handles->unused | UNUSED);
    handles->unused = handle;
}

static tally_handle *take(tally_heap *heap) {
    tl_handles *handles = heap->handles;
    pthread_mutex_lock(&handles->lock);
    tl_handle_page *page = handles->unused ? NULL : tl_malloc(&heap->memory, sizeof *page);
    if (page) {
        page->next = handles->pages;
        handles->pages = page;
        for (size_t i = 0; i < PAGE_HANDLES; i++)
            put_back(handles, &page->handles[i]);
    }
    tally_handle *handle = handles->unused;
    if (handle)
        handles->unused = (tally_handle *)((uintptr_t)handle->word - UNUSED);
    pthread_mutex_unlock(&handles->lock);
    return handle;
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

tally_handle *tally_handle_create(tally_mutator *m, void *object) {
    tally_handle *handle = take(tl_inner(m)->heap);
    if (handle) {
        hold(tl_inner(m), object, 1);
        handle->word = object;
    }
    return handle;
}

void *tally_handle_get(const tally_handle *handle) {
    return handle->word;
}

void tally_handle_destroy(tally_mutator *m, tally_handle *handle) {
    tl_handles *handles = tl_inner(m)->heap->handles;
    if (!handle)
        return;
    if ((uintptr_t)handle->word & UNUSED)
        tl_abort("the handle at %p was destroyed twice", (void *)handle);
    hold(tl_inner(m), handle->word, -1);
    pthread_mutex_lock(&handles->lock);
    put_back(handles, handle);
    pthread_mutex_unlock(&handles->lock);
}
