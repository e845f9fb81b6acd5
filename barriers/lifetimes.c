/* Finalizers and charges: adding them, and the queue of finalizers that are ready. */
#include "barriers/lifetimes.h"

#include "barriers/pace.h"
#include "barriers/publish.h"
#include "barriers/verify.h"
#include "runtime/checkers.h"
#include "runtime/guest.h"

#include <fcntl.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

bool tl_lifetimes_create(tally_heap *heap) {
    tl_lifetimes *lifetimes = heap->lifetimes = tl_calloc(&heap->memory, sizeof *lifetimes);
    if (!lifetimes)
        return false;
    pthread_mutex_init(&lifetimes->lock, NULL);
    lifetimes->ready_end = &lifetimes->ready;
    lifetimes->descriptor = -1;
    return true;
}

void tl_lifetimes_destroy(tally_heap *heap) {
    if (!heap->lifetimes)
        return;
    for (tl_finalizer_note *note; (note = tl_finalizers_take(heap));)
        tl_free(&heap->memory, note);
    if (heap->lifetimes->descriptor >= 0)
        tl_descriptor_close(heap->lifetimes->descriptor);
    pthread_mutex_destroy(&heap->lifetimes->lock);
    tl_free(&heap->memory, heap->lifetimes);
}

static void attach(tl_mutator *m, tl_object *object, tl_note *note) {
    if (m->heap->options.verify)
        tl_verify_object(m, object, "given a finalizer or a charge");
    tl_ensure_shared(m, object);
    tl_log_operation(m, TL_OP_NOTE, (intptr_t)note, object);
}

bool tally_finalizer_add(tally_mutator *mutator, void *object, tally_finalizer *finalizer, void *data) {
    tl_mutator *m = tl_inner(mutator);
    if (!finalizer)
        tl_abort("tally_finalizer_add was given no function");
    tl_finalizer_note *note = tl_malloc(&m->heap->memory, sizeof *note);
    if (!note)
        return false;
    *note = (tl_finalizer_note){{.kind = TL_NOTE_FINALIZER}, finalizer, data};
    attach(m, object, &note->note);
    tl_pace_add(m, sizeof *note);
    return true;
}

bool tally_charge(tally_mutator *mutator, void *object, int64_t bytes) {
    tl_mutator *m = tl_inner(mutator);
    tl_charge_note *note = tl_malloc(&m->heap->memory, sizeof *note);
    if (!note)
        return false;
    *note = (tl_charge_note){{.kind = TL_NOTE_CHARGE}, bytes};
    attach(m, object, &note->note);
    /* One charge asks for no more than a full turn of the collector, however large it is. */
    tl_pace_add(m, sizeof *note + (bytes > 0 ? tl_min((uint64_t)bytes, UINT32_MAX) : 0));
    /* Small objects with large charges could otherwise go on for hundreds of allocations. */
    if (TL_READ(m->fast.poll))
        tl_spans_withhold(m);
    return true;
}

/* A bare system call, since eventfd_read and eventfd_write are cancellation points, and locks are held. */
static void set_readable(tl_lifetimes *lifetimes, bool readable) {
    TL_KEEP_ERRNO();
    TL_WRITE(lifetimes->has_ready, readable);
    eventfd_t value = 1;
    if (lifetimes->descriptor >= 0)
        (void)syscall(readable ? SYS_write : SYS_read, lifetimes->descriptor, &value, sizeof value);
}

void tl_finalizers_ready(tally_heap *heap, tl_note *notes) {
    tl_lifetimes *lifetimes = heap->lifetimes;
    if (!notes)
        return;
    pthread_mutex_lock(&lifetimes->lock);
    if (!lifetimes->ready)
        set_readable(lifetimes, true);
    uint64_t count = 0;
    for (*lifetimes->ready_end = notes; *lifetimes->ready_end; count++)
        lifetimes->ready_end = &(*lifetimes->ready_end)->next;
    TL_ADD(heap->counters.finalizers_queued, count);
    pthread_mutex_unlock(&lifetimes->lock);
}

tl_finalizer_note *tl_finalizers_take(tally_heap *heap) {
    tl_lifetimes *lifetimes = heap->lifetimes;
    pthread_mutex_lock(&lifetimes->lock);
    tl_note *note = lifetimes->ready;
    if (note && !(lifetimes->ready = note->next)) {
        lifetimes->ready_end = &lifetimes->ready;
        set_readable(lifetimes, false);
    }
    pthread_mutex_unlock(&lifetimes->lock);
    tl_host_acquire(heap);
    return (tl_finalizer_note *)note;
}

static int open_descriptor(const tl_lifetimes *lifetimes) {
    return tl_descriptor_keep(eventfd(lifetimes->ready != NULL, EFD_CLOEXEC | EFD_NONBLOCK));
}

int tally_finalizers_fd(tally_heap *heap) {
    tl_lifetimes *lifetimes = heap->lifetimes;
    pthread_mutex_lock(&lifetimes->lock);
    if (lifetimes->descriptor < 0)
        lifetimes->descriptor = open_descriptor(lifetimes);
    int descriptor = lifetimes->descriptor;
    pthread_mutex_unlock(&lifetimes->lock);
    return descriptor;
}

void tl_finalizers_after_fork(tally_heap *heap) {
    tl_lifetimes *lifetimes = heap->lifetimes;
    if (lifetimes->descriptor < 0)
        return;
    TL_KEEP_ERRNO();
    tl_descriptor_close(lifetimes->descriptor); /* First, since the process may have no other to spare. */
    int fresh = open_descriptor(lifetimes);
    if (fresh == lifetimes->descriptor)
        return;
    lifetimes->descriptor = fresh < 0 ? -1 : dup3(fresh, lifetimes->descriptor, O_CLOEXEC);
    if (fresh >= 0)
        tl_descriptor_close(fresh);
}
