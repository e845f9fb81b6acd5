#include "tests/support/embedder.h"

#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define SEAL UINT64_C(0x5EA1ED0B1EC75EA1)
#define DEADLINE_SECONDS 60
#define CHURN_NODES 20000

embedder vm;

void vm_open(tally_config config) {
    tally_error error;
    config.environment = TALLY_OFF;
    config.topology = config.topology ? config.topology : TALLY_ON;
    vm = (embedder){.heap = tally_heap_create(&config, &error)};
    ck_assert_msg(vm.heap, "%s", error.message);
    vm.node = tally_type_register(vm.heap, &(tally_type_spec){.name = "node", .slots = 2});
    vm.array = tally_type_register(vm.heap, &(tally_type_spec){.name = "array", .slots = TALLY_ALL_SLOTS});
    vm.bytes = tally_type_register(vm.heap, &(tally_type_spec){.name = "bytes"});
    vm.m = tally_attach(vm.heap);
    require(vm.node && vm.array && vm.bytes && vm.m);
    tally_roots_push(vm.m, &vm.frame, vm.roots, COUNT_OF(vm.roots));
}

void vm_close(void) {
    tally_heap_destroy(vm.heap);
    vm = (embedder){0};
}

tally_config vm_mode(int mode) {
    static const tally_config modes[VM_MODES] = {
        {0},
        {.verify = TALLY_ON},
        {.nursery = TALLY_ZERO, .barrier = TALLY_STEELE, .epoch_bytes = 64 * KIB},
        {.regions = TALLY_OFF, .trials = TALLY_OFF, .helping = TALLY_OFF},
    };
    return modes[mode];
}

TCase *vm_case(Suite *suite, const char *name, const char *tags) {
    TCase *tests = tcase_create(name);
    tcase_add_checked_fixture(tests, NULL, vm_close);
    tcase_set_tags(tests, tags);
    suite_add_tcase(suite, tests);
    return tests;
}

uint64_t vm_stat(const char *name) {
    uint64_t value = tally_stat(vm.heap, name);
    require(value != UINT64_MAX);
    return value;
}

void vm_detach(void) {
    tally_detach(vm.m);
    vm.m = NULL;
}

void vm_collect_from_outside(void) {
    uint64_t awaited = tally_collect_async(vm.heap);
    await(NULL, vm_stat("collections") >= awaited);
}

uint64_t vm_live(void) {
    if (vm.m)
        tally_collect(vm.m);
    else
        vm_collect_from_outside();
    return vm_stat("live_objects");
}

uint64_t vm_drop(void) {
    memset((void *)vm.roots, 0, sizeof vm.roots);
    return vm_live();
}

void vm_churn(void) {
    tally_collect(vm.m);
    for (size_t i = 0; i < CHURN_NODES; i++)
        new_node(vm.m, UINT64_MAX);
}

node *try_node(tally_mutator *m, uint64_t id) {
    node *fresh = tally_alloc(m, vm.node, sizeof *fresh);
    if (fresh) {
        fresh->id = id;
        fresh->seal = id ^ SEAL;
    }
    return fresh;
}

node *new_node(tally_mutator *m, uint64_t id) {
    node *fresh = try_node(m, id);
    require(fresh);
    return fresh;
}

tally_slot *new_array(tally_mutator *m, size_t count) {
    tally_slot *array = tally_alloc(m, vm.array, count * sizeof *array);
    require(array);
    return array;
}

bool is_node(const void *object, uint64_t id) {
    const node *found = object;
    return found && found->id == id && found->seal == (id ^ SEAL);
}

static node *link_nodes(tally_mutator *m, size_t count, bool ring) {
    void *ends[2] = {NULL, NULL};
    tally_frame frame;
    tally_roots_push(m, &frame, ends, COUNT_OF(ends));
    ends[0] = ends[1] = new_node(m, count - 1);
    for (size_t id = count - 1; id--;) {
        node *fresh = new_node(m, id);
        tally_store(m, fresh, &fresh->next, ends[0]);
        ends[0] = fresh;
    }
    node *last = ends[1];
    if (ring)
        tally_store(m, last, &last->next, ends[0]);
    tally_roots_pop(m, &frame);
    return ends[0];
}

node *new_chain(tally_mutator *m, size_t count) {
    return link_nodes(m, count, false);
}

node *new_ring(tally_mutator *m, size_t count) {
    return link_nodes(m, count, true);
}

static bool leads_to(const node *at, size_t count, const node *end) {
    for (size_t id = 0; id < count; id++, at = tally_load(&at->next))
        if (!is_node(at, id))
            return false;
    return at == end;
}

bool is_chain(const node *first, size_t count) {
    return leads_to(first, count, NULL);
}

bool is_ring(const node *first, size_t count) {
    return leads_to(first, count, first);
}

void make_garbage(tally_mutator *m, size_t count) {
    while (count--)
        tally_publish(m, new_ring(m, 2));
}

void scan_root(void *root, tally_root_fn *visit, void *context) {
    visit(root, context);
}

void count_finalizer(tally_mutator *m, void *object, void *counter) {
    (void)m, (void)object;
    shared_add(*(size_t *)counter, 1);
}

static void *run_attached(void *context) {
    const worker *w = context;
    tally_mutator *m = tally_attach(vm.heap);
    require(m);
    w->body(m, w->data);
    tally_detach(m);
    return NULL;
}

void worker_start(worker *w, void (*body)(tally_mutator *m, void *data), void *data) {
    *w = (worker){.body = body, .data = data};
    require(!pthread_create(&w->thread, NULL, run_attached, w));
}

void worker_join(worker *w) {
    if (vm.m)
        tally_blocking_begin(vm.m);
    require(!pthread_join(w->thread, NULL));
    if (vm.m)
        tally_blocking_end(vm.m);
}

void worker_run(void (*body)(tally_mutator *m, void *data), void *data) {
    worker w;
    worker_start(&w, body, data);
    worker_join(&w);
}

double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

void await_again(tally_mutator *m, double *began, const char *condition) {
    if (*began == 0)
        *began = seconds_now();
    if (seconds_now() - *began > DEADLINE_SECONDS)
        ck_abort_msg("'%s' was still false after %d s", condition, DEADLINE_SECONDS);
    if (m)
        tally_blocking_begin(m);
    nanosleep(&(struct timespec){.tv_nsec = 200000}, NULL);
    if (m)
        tally_blocking_end(m);
}

/* Copies what follows the field's colon. Returns false if there is no such file or field. */
static bool read_field(const char *path, const char *field, char *value, size_t size) {
    FILE *file = fopen(path, "r");
    if (!file)
        return false;
    char line[256];
    size_t length = strlen(field);
    bool found = false;
    while (!found && fgets(line, sizeof line, file))
        found = !strncmp(line, field, length) && line[length] == ':';
    fclose(file);
    if (found)
        snprintf(value, size, "%s", line + length + 1);
    return found;
}

uint64_t proc_status(const char *path, const char *field) {
    char value[256] = "";
    require(read_field(path, field, value, sizeof value));
    return strtoull(value, NULL, strncmp(field, "Sig", 3) ? 10 : 16);
}

uint64_t process_status(const char *field) {
    return proc_status("/proc/self/status", field);
}

static int find_collector_thread(void) {
    glob_t tasks;
    int found = 0;
    require(!glob("/proc/self/task/*/status", 0, NULL, &tasks));
    for (size_t i = 0; i < tasks.gl_pathc; i++) {
        char name[256];
        if (read_field(tasks.gl_pathv[i], "Name", name, sizeof name) && !strcmp(name, "\ttally\n"))
            found = (int)proc_status(tasks.gl_pathv[i], "Pid");
    }
    globfree(&tasks);
    return found;
}

int collector_thread(void) {
    int thread;
    await(NULL, (thread = find_collector_thread())); /* It names itself once it runs. */
    return thread;
}
