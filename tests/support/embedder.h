/* A small embedder of the public API: one heap, the test's own thread attached, and a few types. */
#ifndef TESTS_EMBEDDER_H
#define TESTS_EMBEDDER_H

#include "tally.h"
#include "tests/support/suite.h"

#include <pthread.h>
#include <string.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* ck_assert writes to a pipe even when it holds, so loops and other threads use this. */
#define require(condition) ((condition) ? (void)0 : ck_abort_msg("'%s' is false", #condition))

/* The seal comes last, where neither poison nor the next tenant of the cell leaves it standing. */
typedef struct node {
    tally_slot next, other;
    uint64_t id, seal;
} node;

typedef struct embedder {
    tally_heap *heap;
    tally_mutator *m;
    tally_type node, array, bytes;
    void *roots[8]; /* Roots of `m`. */
    tally_frame frame;
} embedder;

extern embedder vm;

/* These set up and take down `vm`. It reads no TALLY_* variables. */
void vm_open(tally_config config);
void vm_close(void);

/* For a loop test: the defaults, and then settings that take other paths through the library. */
enum { VM_MODES = 4 };
tally_config vm_mode(int mode);

/* Adds a case, with tags unless they are NULL. Each of its tests ends with vm_close. */
TCase *vm_case(Suite *suite, const char *name, const char *tags);

uint64_t vm_stat(const char *name);

/* Leaves `vm.m` NULL. On a conservative heap, do this before expecting garbage to go: any word on the stack
 * may keep an object. */
void vm_detach(void);

/* For a thread that is blocked, or not attached. */
void vm_collect_from_outside(void);

/* Collects, attached or not, and returns how many objects are left. */
uint64_t vm_live(void);

/* The same, after dropping `vm.roots`. */
uint64_t vm_drop(void);
#define assert_all_freed() ck_assert_uint_eq(vm_drop(), 0)

/* Collects, and then fills the cells of dead nodes with others, so that an early free shows. */
void vm_churn(void);

/* The try_ forms return NULL if there is no memory. The others fail the test. */
node *try_node(tally_mutator *m, uint64_t id);
node *new_node(tally_mutator *m, uint64_t id);
tally_slot *new_array(tally_mutator *m, size_t count);
bool is_node(const void *object, uint64_t id);

/* Nodes 0 to count - 1, linked by `next`. */
node *new_chain(tally_mutator *m, size_t count);
node *new_ring(tally_mutator *m, size_t count);
bool is_chain(const node *first, size_t count);
bool is_ring(const node *first, size_t count);

/* Makes `count` shared rings of two nodes, and drops them. */
void make_garbage(tally_mutator *m, size_t count);

/* A scanner of the one root at `root`, which other threads may be setting. */
void scan_root(void *root, tally_root_fn *visit, void *context);

/* A finalizer that adds one to the size_t at `counter`. */
void count_finalizer(tally_mutator *m, void *object, void *counter);

/* A thread that runs `body` while attached. Joining blocks `vm.m`, unless it is NULL. */
typedef struct worker {
    pthread_t thread;
    void (*body)(tally_mutator *m, void *data);
    void *data;
} worker;

void worker_start(worker *w, void (*body)(tally_mutator *m, void *data), void *data);
void worker_join(worker *w);
void worker_run(void (*body)(tally_mutator *m, void *data), void *data);

#define shared_get(place) __atomic_load_n(&(place), __ATOMIC_ACQUIRE)
#define shared_set(place, value) __atomic_store_n(&(place), (value), __ATOMIC_RELEASE)
#define shared_add(place, amount) __atomic_add_fetch(&(place), (amount), __ATOMIC_ACQ_REL)

/* Waits for a condition, and fails at a deadline that is there only to end a hang. Between looks `m` is
 * blocked, unless it is NULL. */
#define await(m, condition)                                                                                  \
    for (double await_began = 0; !(condition);)                                                              \
    await_again(m, &await_began, #condition)
void await_again(tally_mutator *m, double *began, const char *condition);
double seconds_now(void);

/* A number from a status file of /proc, such as "VmRSS" (in KiB) or "Threads". */
uint64_t proc_status(const char *path, const char *field);
uint64_t process_status(const char *field);

/* The thread id of the one collector thread in this process. */
int collector_thread(void);

#endif
