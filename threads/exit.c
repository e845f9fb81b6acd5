#include "threads/exit.h"

#include "runtime/testing.h"
#include "threads/handshake.h"

#include <limits.h>
#include <stdlib.h>

/* One thread's mutators. */
typedef struct thread {
    tl_link link;
    tl_link mutators;
    int rounds; /* Of destructors, as it exits. */
} thread;

static struct {
    pthread_mutex_t lock;
    pthread_cond_t returned;
    pthread_key_t key;
    size_t heaps;
    uint64_t era; /* It changes when the last heap closes, and every thread's record is freed. */
    tl_link threads;
} process = {.lock = PTHREAD_MUTEX_INITIALIZER,
             .returned = PTHREAD_COND_INITIALIZER,
             .era = 1,
             .threads = {&process.threads, &process.threads}};

/* That in which this thread's record was made, or 0. */
static _Thread_local uint64_t own_era __attribute__((tls_model("initial-exec")));

void tl_exit_lock(void) {
    pthread_mutex_lock(&process.lock);
}

void tl_exit_unlock(void) {
    pthread_mutex_unlock(&process.lock);
}

static void call_unlocked(void (*call)(tl_mutator *m), tl_link *link) {
    tl_mutator *m = TL_CONTAINER(link, tl_mutator, thread_link);
    tl_registry *registry = m->heap->registry;
    registry->calls++;
    tl_exit_unlock();
    call(m);
    tl_exit_lock();
    if (!--registry->calls)
        pthread_cond_broadcast(&process.returned);
}

static void detach(tl_mutator *m) {
    tally_detach(&m->fast);
}

/* One that is blocked may have to wait, and must not keep the others from their safepoints meanwhile. */
static tl_link *next_to_detach(const thread *self) {
    TL_LIST_EACH (link, &self->mutators)
        if (!TL_CONTAINER(link, tl_mutator, thread_link)->blocked)
            return link;
    return self->mutators.next;
}

static void on_exit_of_thread(void *record) {
    thread *self = record;
    TL_YIELD("a thread begins to exit");
    tl_exit_lock();
    /* The last heap may have been destroyed, and the record freed, since this thread began to exit. */
    bool known = own_era == process.era;
    /* The embedder may attach or detach in a destructor of its own, so this one waits for a late round. */
    if (known && ++self->rounds < PTHREAD_DESTRUCTOR_ITERATIONS - 1 &&
        !pthread_setspecific(process.key, self)) {
        tl_exit_unlock();
        return;
    }
    if (known)
        tl_list_remove(&self->link);
    while (known && !tl_list_empty(&self->mutators))
        call_unlocked(detach, next_to_detach(self));
    tl_exit_unlock();
    if (known)
        free(self);
}

bool tl_exit_open(void) {
    tl_exit_lock();
    bool opened = process.heaps || !pthread_key_create(&process.key, on_exit_of_thread);
    process.heaps += opened;
    tl_exit_unlock();
    return opened;
}

void tl_exit_close(void) {
    tl_exit_lock();
    if (!--process.heaps) {
        pthread_key_delete(process.key);
        process.era++;
        for (tl_link *link = process.threads.next, *next; link != &process.threads; link = next) {
            next = link->next;
            free(TL_CONTAINER(link, thread, link));
        }
        tl_list_init(&process.threads);
    }
    tl_exit_unlock();
}

bool tl_exit_watch(tl_mutator *m) {
    tl_exit_lock();
    thread *self = pthread_getspecific(process.key);
    if (!self && (self = calloc(1, sizeof *self))) {
        if (pthread_setspecific(process.key, self)) {
            free(self);
            self = NULL;
        } else {
            own_era = process.era;
            tl_list_init(&self->mutators);
            tl_list_push_front(&process.threads, &self->link);
        }
    }
    if (self)
        tl_list_push_back(&self->mutators, &m->thread_link);
    tl_exit_unlock();
    return self;
}

void tl_exit_forget(tl_mutator *m) {
    tl_exit_lock();
    tl_list_remove(&m->thread_link);
    tl_exit_unlock();
}

void tl_exit_forget_heap(tally_heap *heap) {
    tl_exit_lock();
    while (heap->registry->calls)
        pthread_cond_wait(&process.returned, &process.lock);
    pthread_mutex_lock(&heap->registry->lock);
    TL_LIST_EACH (link, &heap->registry->mutators)
        tl_list_remove(&TL_CONTAINER(link, tl_mutator, link)->thread_link);
    pthread_mutex_unlock(&heap->registry->lock);
    tl_exit_unlock();
}

void tl_exit_each_own(void (*each)(tl_mutator *m)) {
    tl_exit_lock();
    const thread *self = process.heaps ? pthread_getspecific(process.key) : NULL;
    for (tl_link *link = self ? self->mutators.next : NULL; self && link != &self->mutators;
         link = link->next) {
        call_unlocked(each, link);
    }
    tl_exit_unlock();
}

bool tl_exit_is_own(const tl_mutator *m) {
    const thread *self = pthread_getspecific(process.key);
    if (self)
        TL_LIST_EACH (link, &self->mutators)
            if (link == &m->thread_link)
                return true;
    return false;
}

void tl_exit_after_fork_in_child(void) {
    pthread_cond_init(&process.returned, NULL);
}
