/* The life of an OS thread, from attaching to detaching, and of the VM. */
#include "core/heap.h"

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

bool vm_create(Vm *vm, tally_error *error) {
    pthread_mutex_init(&vm->lock, NULL);
    pthread_mutex_init(&vm->symbols_lock, NULL);
    pthread_mutex_init(&vm->ports_lock, NULL);
    pthread_cond_init(&vm->changed, NULL);
    stack_prepare_bottom(vm);
    return heap_create(vm, error);
}

void vm_destroy(Vm *vm) {
    tally_heap_destroy(vm->heap);
    table_clear(&vm->symbols);
    arena_free(&vm->code);
}

typedef struct Launch {
    Thread thread;
    ThreadBody *body;
    void *data;
} Launch;

static void thread_ended(Vm *vm, const Statistics *statistics) {
    pthread_mutex_lock(&vm->lock);
    for (size_t i = 0; i < UPDATE_OPS; i++)
        vm->statistics.updates[i] += statistics->updates[i];
    vm->statistics.frame_updates += statistics->frame_updates;
    vm->threads--;
    pthread_cond_broadcast(&vm->changed);
    pthread_mutex_unlock(&vm->lock);
}

bool thread_attach(Thread *t) {
    t->m = tally_attach(t->vm->heap);
    if (!t->m)
        return false;
    Value *registers = t->registers;
    registers[REGISTER_DYNAMIC] = registers[REGISTER_WINDERS] = registers[REGISTER_CLAIMS] = NIL;
    registers[REGISTER_THREAD] = registers[REGISTER_FRAMES] = registers[REGISTER_STOP] = FALSE;
    t->text.owner = t->work.owner = t;
    stack_create(t);
    tally_roots_push(t->m, &t->base, NULL, 0);
    return true;
}

void thread_detach(Thread *t) {
    stack_destroy(t);
    tally_detach(t->m);
    buffer_free(&t->text);
    buffer_free(&t->work);
    table_clear(&t->seen);
}

static void run_attached(Launch *launch) {
    Thread *t = &launch->thread;
    switch (setjmp(t->unwind)) {
    case 0:
        launch->body(t, launch->data);
        break;
    case UNWIND_ERROR: /* No Scheme code is running that could handle it. */
        report_pending_error(t);
        vm_stop(t->vm, 1);
        break;
    default:
        break;
    }
}

static void *thread_main(void *data) {
    Launch *launch = data;
    Thread *t = &launch->thread;
    Vm *vm = t->vm;
    if (thread_attach(t)) {
        run_attached(launch);
        thread_detach(t);
    } else {
        fputs("tally-scheme: error: out of memory for a new thread\n", stderr);
        vm_stop(vm, 1);
    }
    Statistics statistics = t->statistics;
    free(launch);
    thread_ended(vm, &statistics);
    return NULL;
}

int thread_start(Vm *vm, ThreadBody *body, void *data) {
    Launch *launch = zeroed(sizeof *launch);
    launch->thread.vm = vm;
    launch->body = body;
    launch->data = data;
    pthread_mutex_lock(&vm->lock);
    vm->threads++;
    pthread_mutex_unlock(&vm->lock);

    pthread_t id;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, C_STACK_BYTES);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    int error = pthread_create(&id, &attributes, thread_main, launch);
    pthread_attr_destroy(&attributes);
    if (error) {
        thread_ended(vm, &launch->thread.statistics);
        free(launch);
    }
    return error;
}

void thread_run(Thread *t, Value thunk) {
    switch (setjmp(t->unwind)) {
    case 0:
        interpret(t, thunk, NULL);
        break;
    case UNWIND_ERROR:
        interpret(t, t->vm->on_error, pending_error(t));
        break;
    case UNWIND_TERMINATE:
        t->registers[REGISTER_STOP] = FALSE;
        interpret(t, t->vm->on_terminate, NULL);
        break;
    default:
        break;
    }
}

static bool is_stopping(Vm *vm) {
    return __atomic_load_n(&vm->stopping, __ATOMIC_RELAXED);
}

bool thread_must_stop(Thread *t) {
    Word *stop = t->registers[REGISTER_STOP];
    return is_stopping(t->vm) || (stop != FALSE && __atomic_load_n(&stop->value, __ATOMIC_RELAXED));
}

void vm_alert(Vm *vm) {
    __atomic_fetch_add(&vm->alerts, 1, __ATOMIC_RELEASE); /* Pairs with the acquire in thread_poll. */
}

void thread_poll(Thread *t) {
    t->alerts_seen = __atomic_load_n(&t->vm->alerts, __ATOMIC_ACQUIRE); /* Pairs with vm_alert. */
    tally_poll(t->m);
    t->short_of_memory = false;
    reserve_renew(t->vm, t->m);
    if (thread_must_stop(t))
        unwind(t, is_stopping(t->vm) ? UNWIND_EXIT : UNWIND_TERMINATE);
}

void thread_lock(Thread *t, pthread_mutex_t *lock) {
    if (pthread_mutex_trylock(lock)) {
        tally_blocking_begin(t->m);
        pthread_mutex_lock(lock);
        tally_blocking_end(t->m);
    }
    t->held_lock = lock;
}

void thread_lock_or_stop(Thread *t, pthread_mutex_t *lock) {
    for (int busy = pthread_mutex_trylock(lock); busy;) {
        if (thread_must_stop(t))
            thread_poll(t);
        struct timespec deadline;
        clock_gettime(CLOCK_REALTIME, &deadline);
        long ns = deadline.tv_nsec + WAIT_SLICE_MS * 1000000L;
        deadline = (struct timespec){deadline.tv_sec + ns / 1000000000, ns % 1000000000};
        tally_blocking_begin(t->m);
        busy = pthread_mutex_timedlock(lock, &deadline);
        tally_blocking_end(t->m);
    }
    t->held_lock = lock;
}

bool thread_try_lock(Thread *t, pthread_mutex_t *lock) {
    if (pthread_mutex_trylock(lock))
        return false;
    t->held_lock = lock;
    return true;
}

void thread_unlock(Thread *t) {
    pthread_mutex_unlock(t->held_lock);
    t->held_lock = NULL;
}

void vm_stop(Vm *vm, int status) {
    pthread_mutex_lock(&vm->lock);
    if (!vm->stopping)
        vm->status = status;
    __atomic_store_n(&vm->stopping, true, __ATOMIC_RELAXED);
    vm_alert(vm);
    pthread_cond_broadcast(&vm->changed);
    pthread_mutex_unlock(&vm->lock);
}

void vm_await_stop(Vm *vm) {
    pthread_mutex_lock(&vm->lock);
    while (!vm->stopping && vm->threads)
        pthread_cond_wait(&vm->changed, &vm->lock);
    pthread_mutex_unlock(&vm->lock);
}

bool vm_await_threads(Vm *vm) {
    enum { PATIENCE_SECONDS = 2 };
    pthread_mutex_lock(&vm->lock);
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += PATIENCE_SECONDS;
    while (vm->threads && !pthread_cond_timedwait(&vm->changed, &vm->lock, &deadline)) {
    }
    bool all_ended = !vm->threads;
    pthread_mutex_unlock(&vm->lock);
    return all_ended;
}

double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}
