/* The VM and its threads.
 *
 * THE ROOTING RULE for C code: every function that takes a Thread and makes an object is a safepoint, and so
 * is anything that blocks. A primitive's arguments are rooted for it. Any other Value that is needed after
 * a safepoint goes in a tally_frame, even one that an argument points at, since another thread may unlink
 * it. An error unwinds with longjmp, which pops those frames. */
#ifndef SCHEME_VM_H
#define SCHEME_VM_H

#include "core/bytecode.h"
#include "core/support.h"

#include <pthread.h>
#include <setjmp.h>

enum {
    NESTING_LIMIT = 10000,      /* Of source, and of data that is read or written. */
    RECURSION_LIMIT = 12000000, /* Calls that have not returned. */
    WRITE_LIMIT_MIB = 256,      /* Of the text of a list or vector, which is made with no safepoint. */
    WAIT_SLICE_MS = 50,         /* Between the looks of a waiting thread at whether it must stop. */
    C_STACK_BYTES = 32 << 20    /* Enough for NESTING_LIMIT, with sanitizers too. */
};

typedef struct Statistics {
    uint64_t updates[UPDATE_OPS]; /* By opcode. */
    uint64_t frame_updates;       /* Made as frames moved to the heap and back, or were dropped. */
} Statistics;

typedef struct Vm {
    tally_heap *heap;
    tally_type types[KIND_COUNT];
    bool counted; /* Locals hold counts, and the stack is not scanned. */
    bool print_statistics;
    char **arguments; /* The program's file, its arguments, and NULL. */

    /* Set before the program starts. */
    Arena code;
    LIST(const char *) files;
    LIST(const char *) record_names;
    Value on_error, on_terminate; /* Procedures of the prelude. */
    Value standard_ports[3];
    Instruction bottom[2]; /* What the lowest frame of every stack returns to. */

    uint64_t heap_limit;   /* 0 for none. Set with the heap. */
    bool wants_reserve;    /* Atomic. */
    tally_handle *reserve; /* Or NULL. Any thread may exchange it atomically. See reserve.c. */

    unsigned alerts; /* Atomic. Counts the times that any thread has been asked to stop. */

    pthread_mutex_t symbols_lock;
    Table symbols;

    pthread_mutex_t ports_lock;
    struct Port *ports;
    bool lost_output; /* Atomic. A write failed where no error could be raised. */

    pthread_mutex_t lock; /* Guards the rest. */
    pthread_cond_t changed;
    int threads;
    bool stopping; /* Also read atomically, without the lock. */
    int status;
    Statistics statistics;
} Vm;

/* Roots that each thread has. The prelude knows them by number. */
typedef enum Register {
    REGISTER_DYNAMIC, /* An association list of parameters. The keys 0, 1 and 2 are the current ports. */
    REGISTER_WINDERS,
    REGISTER_THREAD,
    REGISTER_CLAIMS,   /* On the mutexes that the thread owns. */
    REGISTER_FRAMES,   /* The part of the continuation that is in the heap, or #f. */
    REGISTER_STOP,     /* A Word that another thread sets to terminate this one, or #f. */
    REGISTER_IRRITANT, /* Of the error that is unwinding. */
    REGISTER_COUNT
} Register;

typedef enum Unwind { UNWIND_ERROR = 1, UNWIND_TERMINATE, UNWIND_EXIT } Unwind;
typedef enum Category { CATEGORY_GENERAL, CATEGORY_READ, CATEGORY_FILE } Category;

/* Only its own OS thread touches it, but for Tally's scan of the roots while it is blocked. */
typedef struct Thread {
    tally_mutator *m;
    Vm *vm;

    /* Where the interpreter stands. It saves these before every safepoint and every error. */
    Value *fp;
    const Instruction *pc;
    Value *row; /* The callee and arguments of a call that has no frame yet. */
    size_t row_count;
    const Instruction *call; /* That call, which is not `pc` if it is a tail call. */
    const char *primitive;   /* The name of the primitive that is running. */

    unsigned alerts_seen; /* vm->alerts at the last poll. */

    Value *stack, *stack_limit;
    size_t stack_words;
    Value registers[REGISTER_COUNT];
    tally_scanner scanner;

    jmp_buf unwind;
    tally_frame base; /* Marks where an error pops the roots to. */
    char message[256];
    Category category;
    Location location;          /* Of the error. While compiling, of the form at hand. */
    bool short_of_memory;       /* The heap was full, and the thread has not polled or escaped since. */
    pthread_mutex_t *held_lock; /* To be unlocked by an error. */

    /* Scratch memory lives here, so that an error does not leak it. */
    Buffer text, work;
    Table seen;

    Statistics statistics;
} Thread;

/* ---- errors.c ---- */

/* Each raises an error in the Scheme program. `irritant` may be NULL. */
_Noreturn void fail(Thread *t, Value irritant, const char *format, ...) __attribute__((format(printf, 3, 4)));
_Noreturn void fail_type(Thread *t, const char *who, const char *expected, Value found);
_Noreturn void fail_memory(Thread *t);
_Noreturn void fail_buffer(Thread *t); /* There is no C memory for a Buffer. */
_Noreturn void unwind(Thread *t, Unwind reason);

/* An error object for what `fail` recorded. */
Value pending_error(Thread *t);
/* Prints "file:line: label: text" and the irritants on stderr. It allocates nothing in the heap. */
void report(Thread *t, Location where, const char *label, const char *text, Value irritants);
void report_pending_error(Thread *t);

/* ---- reserve.c ---- */

void reserve_prepare(Vm *vm);
/* A safepoint. Makes the reserve, if there is none and the heap has room. */
void reserve_renew(Vm *vm, tally_mutator *m);
/* A safepoint. For an allocation of over RESERVE_LEAST_LEAP bytes, which may leave no room for a reserve. */
enum { RESERVE_LEAST_LEAP = 65536 };
void reserve_before(Vm *vm, tally_mutator *m, size_t bytes);
/* For on_near_limit, with the Vm as its data. It is the last chance, so it takes what fits. */
void reserve_near_limit(tally_mutator *m, uint64_t heap_bytes, void *data);
/* Returns false if there was none. */
bool reserve_drop(Vm *vm, tally_mutator *m);

/* ---- stack.c ---- */

void stack_prepare_bottom(Vm *vm);
void stack_create(Thread *t);
void stack_destroy(Thread *t);
/* How many words of the stack go in one heap object. A program that captures continuations captures again
 * whatever a return brought back, so its segments are short. */
enum { SPAN_OF_OVERFLOW = 256, SPAN_OF_CAPTURE = 8 };
/* A safepoint. Moves every frame to the heap, and the row to the bottom of the stack. */
void stack_spill(Thread *t, ptrdiff_t span);
/* Moves the newest segment in the heap back to the empty stack. Returns false if there is none. */
bool stack_refill(Thread *t);
/* Forgets every frame, those in the heap too. */
void stack_drop(Thread *t);
/* Makes room for a row of `count` values, which may move the stack. */
void stack_reserve(Thread *t, size_t count);
/* The innermost place in the user's program that the thread is at. */
Location current_location(Thread *t);

/* ---- interpret.c ---- */

/* Calls a procedure, with one argument or none (NULL), on an empty stack. */
void interpret(Thread *t, Value procedure, Value argument);

/* ---- thread.c ---- */

/* Creates the heap too. Returns false, and fills `error`, on failure. */
bool vm_create(Vm *vm, tally_error *error);
/* No thread may be left. */
void vm_destroy(Vm *vm);

/* For the calling OS thread. `t` is zero but for its `vm`. Returns false if there is no memory. */
bool thread_attach(Thread *t);
void thread_detach(Thread *t);

typedef void ThreadBody(Thread *t, void *data);

/* Runs `body` on a new OS thread that is attached to the heap. Returns 0 or an errno. */
int thread_start(Vm *vm, ThreadBody *body, void *data);
/* Calls a thunk, and turns the errors of C code into Scheme exceptions. */
void thread_run(Thread *t, Value thunk);
/* Whether the thread has been terminated, or the program is ending. It may be called while blocked. */
bool thread_must_stop(Thread *t);
/* Call it after asking a thread to stop. Each thread that is running primitives then polls soon. */
void vm_alert(Vm *vm);
INLINE bool thread_is_alerted(const Thread *t) {
    return __atomic_load_n(&t->vm->alerts, __ATOMIC_RELAXED) != t->alerts_seen;
}
/* A safepoint. Does not return if the thread must stop. */
void thread_poll(Thread *t);
/* A safepoint. Takes a lock that may be held for long. A thread holds at most one. */
void thread_lock(Thread *t, pthread_mutex_t *lock);
/* The same, but it does not return if the thread must stop while it waits. */
void thread_lock_or_stop(Thread *t, pthread_mutex_t *lock);
/* Takes the lock only if it is free. Not a safepoint. */
bool thread_try_lock(Thread *t, pthread_mutex_t *lock);
void thread_unlock(Thread *t);
/* Since 1970. */
double seconds_now(void);
/* Asks every thread to stop. The first status given is the program's. */
void vm_stop(Vm *vm, int status);
/* Waits for the program to end. */
void vm_await_stop(Vm *vm);
/* Then waits a little for its threads. Returns false if one is stuck in a system call. */
bool vm_await_threads(Vm *vm);

#endif
