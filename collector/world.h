/* Holding every mutator still. Only fork, snapshots and the audit of verify mode do this. */
#ifndef TL_WORLD_H
#define TL_WORLD_H

#include "collector/collector.h"

/* Holds every mutator at a safepoint, applies all their logs, and returns with the collector's lock. The
 * caller's own mutators must be blocked. With `at_rest`, it also waits until nothing is being freed or
 * searched. It gives up after timeout_ns and returns false, but still with the lock. Either way
 * tl_world_release must follow. */
bool tl_world_hold(tl_collector *c, bool at_rest, uint64_t timeout_ns);
void tl_world_release(tl_collector *c);

/* While the world is held: visits each reference that a root counts for. `holder` is a thread's name, or says
 * what other kind of root it is. */
typedef void tl_root_visitor(tl_object *object, int64_t count, const char *holder, void *context);
void tl_world_roots(tl_collector *c, tl_root_visitor *visit, void *context);

#endif
