#include "workload.h"

#include <sched.h>
#include <stdlib.h>

/* From its default of a few hundred KiB, a program with little live data would collect all the time. */
#define FIRST_HEAP_BYTES ((size_t)32 << 20)

static void *out_of_memory(size_t bytes) {
    quit(1, "Boehm's collector has no memory for %zu bytes", bytes);
}

void start_on_boehm(const workload *work) {
    (void)work;
    cpu_set_t allowed; /* Left alone, it starts a marker for each CPU of the machine, allowed or not. */
    if (sched_getaffinity(0, sizeof allowed, &allowed) == 0)
        GC_set_markers_count((unsigned)CPU_COUNT(&allowed));
    GC_set_all_interior_pointers(0);
    GC_set_no_dls(1); /* Every root is on a stack, so it need not scan the other back ends' static data. */
    setenv("GC_UNMAP_THRESHOLD", "0", false); /* Giving pages back costs it time, and lowers no peak. */
    GC_INIT();
    GC_set_oom_fn(out_of_memory);
    GC_set_warn_proc(GC_ignore_warn_proc);
    GC_expand_hp(FIRST_HEAP_BYTES);
    GC_allow_register_threads(); /* Starts the parallel markers too. */
}

void stop_on_boehm(void) {}

void attach_on_boehm(worker *w) {
    struct GC_stack_base base;
    if (GC_thread_is_registered())
        return;
    if (GC_get_stack_base(&base) != GC_SUCCESS || GC_register_my_thread(&base) != GC_SUCCESS)
        quit(1, "Boehm's collector refused a thread");
    w->registered = true;
}

void detach_on_boehm(worker *w) {
    if (w->registered)
        GC_unregister_my_thread();
}

void read_counters_on_boehm(result *out) {
    (void)out;
}
