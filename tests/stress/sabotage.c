/* Stands between the harness and the library, and commits the fault that the variable SABOTAGE names. The
 * linker sends each call of tally_x to __wrap_tally_x. */
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <tally.h>
#include <unistd.h>

#define WRAP(name) __typeof__(name) __real_##name, __wrap_##name
WRAP(tally_handle_create);
WRAP(tally_collect);
WRAP(tally_weak_get);
WRAP(tally_finalizer_add);

static bool commits(const char *fault) {
    const char *chosen = getenv("SABOTAGE");
    return chosen && !strcmp(chosen, fault);
}

static tally_handle *first_handle; /* The lead makes it, before any worker starts. */

tally_handle *__wrap_tally_handle_create(tally_mutator *m, void *object) {
    if (commits("leak"))
        __real_tally_handle_create(m, object);
    tally_handle *handle = __real_tally_handle_create(m, object);
    if (!first_handle)
        first_handle = handle;
    return handle;
}

/* A first round collects only to audit, with the workers blocked. A root that is lost then leaves the library
 * no dangling reference to trip over, so it cannot report the fault before the oracle does. */
void __wrap_tally_collect(tally_mutator *m) {
    if (commits("crash"))
        raise(SIGKILL);
    while (commits("hang"))
        pause();
    if (commits("lost-root"))
        tally_handle_destroy(m, first_handle);
    __real_tally_collect(m);
}

void *__wrap_tally_weak_get(tally_mutator *m, tally_weak *weak) {
    return commits("early-clear") ? NULL : __real_tally_weak_get(m, weak);
}

bool __wrap_tally_finalizer_add(tally_mutator *m, void *object, tally_finalizer *finalizer, void *data) {
    return commits("lost-finalizer") || __real_tally_finalizer_add(m, object, finalizer, data);
}
