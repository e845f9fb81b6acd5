/* OS threads, and words to wait on. prelude/threads.scm builds SRFI 18 from them. */
#include "core/number.h"
#include "core/primitive.h"

#include <errno.h>
#include <linux/futex.h>
#include <math.h>
#include <sched.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The handle is how the thunk crosses to the new thread. Making it published the thunk. */
static void run_spawned(Thread *t, void *handle) {
    Value start = tally_handle_get(handle);
    tally_handle_destroy(t->m, handle);
    t->registers[REGISTER_STOP] = slot_of(start, 1);
    thread_run(t, slot_of(start, 0));
}

/* (%spawn thunk stop-word) */
PRIMITIVE("%spawn", 2, 2) {
    tally_handle *handle = tally_handle_create(t->m, object_of(t, KIND_VECTOR, args, 2));
    if (!handle)
        fail_memory(t);
    int error = thread_start(t->vm, run_spawned, handle);
    if (error) {
        tally_handle_destroy(t->m, handle);
        fail(t, NULL, "thread-start!: cannot start a thread: %s", strerror(error));
    }
    return UNSPECIFIED;
}

QUICK("%alert", 0, 0) {
    vm_alert(t->vm);
    return UNSPECIFIED;
}

PRIMITIVE("thread-yield!", 0, 0) {
    thread_poll(t);
    sched_yield();
    return UNSPECIFIED;
}

QUICK("%make-word", 0, 0) {
    Word *word = allocate(t, MORTAL, KIND_WORD, sizeof *word);
    word->header.tag = KIND_WORD;
    return word;
}

static uint32_t *word_of(Value word) {
    return &((Word *)word)->value;
}

/* Each change releases, and each read acquires, so a word orders all that its users did before. */
QUICK("%word", 1, 1) {
    return fixnum(__atomic_load_n(word_of(args[0]), __ATOMIC_ACQUIRE));
}

QUICK("%word-swap!", 2, 2) {
    return fixnum(__atomic_exchange_n(word_of(args[0]), (uint32_t)fixnum_of(args[1]), __ATOMIC_ACQ_REL));
}

QUICK("%word-add!", 2, 2) {
    return fixnum(__atomic_fetch_add(word_of(args[0]), (uint32_t)fixnum_of(args[1]), __ATOMIC_ACQ_REL));
}

/* Changes it from 0 to 1, if it can. */
QUICK("%word-take!", 1, 1) {
    uint32_t expected = 0;
    return boolean(__atomic_compare_exchange_n(word_of(args[0]), &expected, 1, false, __ATOMIC_ACQ_REL,
                                               __ATOMIC_ACQUIRE));
}

/* (%replace! record old new) changes the first field, if that is still `old`. */
QUICK("%replace!", 3, 3) {
    Value expected = args[1];
    return boolean(tally_compare_exchange(t->m, args[0], slots_of(args[0]), &expected, args[2]));
}

PRIMITIVE("%wake", 2, 2) {
    syscall(SYS_futex, word_of(args[0]), FUTEX_WAKE_PRIVATE, (int)fixnum_of(args[1]), NULL, NULL, 0);
    return UNSPECIFIED;
}

/* (%wait word value deadline) waits for the word to leave that value, or for a wake. It gives #f if the
 * deadline came first. The word is rooted and never moves, so the kernel may watch it while we
 * are blocked. */
PRIMITIVE("%wait", 3, 3) {
    const double slice = WAIT_SLICE_MS / 1e3;
    double deadline = args[2] == FALSE ? INFINITY : real_of(t, "timeout", args[2]);
    bool woken = false;
    tally_blocking_begin(t->m);
    for (double left; !woken && !thread_must_stop(t) && (left = deadline - seconds_now()) > 0;) {
        struct timespec timeout = {.tv_nsec = (long)(fmin(left, slice) * 1e9)};
        woken = !syscall(SYS_futex, word_of(args[0]), FUTEX_WAIT_PRIVATE, (uint32_t)fixnum_of(args[1]),
                         &timeout, NULL, 0) ||
                errno == EAGAIN;
    }
    tally_blocking_end(t->m);
    thread_poll(t);
    return boolean(woken);
}
