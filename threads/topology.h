/* What hwloc knows: how large a nursery should be, where the collector runs, and which memory is near. */
#ifndef TL_TOPOLOGY_H
#define TL_TOPOLOGY_H

#include "runtime/base.h"

typedef struct tl_topology tl_topology;

/* Whether the kernel's files under `sys` describe the CPUs. In some containers they do not, and hwloc would
 * say so on stderr. */
bool tl_topology_is_described(const char *sys);

/* hwloc crashes if malloc fails, as it may once the heap has grown to a limit of the process. */
bool tl_topology_has_memory(void);

/* Takes milliseconds, mostly to load plugins, so only the collector thread calls it, and not at start-up.
 * Covers only the CPUs that the caller may run on. NULL on failure, which the calls below accept. */
tl_topology *tl_topology_load(tally_heap *heap);
void tl_topology_destroy(tally_heap *heap, tl_topology *topology);

/* From one core's share of its L2 cache, between 256 KiB and 1 MiB. 0 if unknown. */
size_t tl_topology_nursery(const tl_topology *topology);

/* Binds the calling thread to the allowed CPUs that share a last-level cache, or failing that a NUMA node,
 * with `cpu`, where a mutator last ran. It leaves the thread at least two CPUs, and never widens its
 * affinity. */
void tl_topology_place(const tl_topology *topology, int cpu);

/* The NUMA node of a CPU, counted from 0. Always 0 on a machine with one node. Any thread may call
 * these two. */
unsigned tl_topology_node(const tl_topology *topology, int cpu);

/* Asks that the pages of a fresh chunk come from that node, if it has any to spare. */
void tl_topology_bind(const tl_topology *topology, void *address, size_t bytes, unsigned node);

#endif
