#include "threads/topology.h"

#include "runtime/guest.h"
#include "runtime/heap.h"

#include <hwloc.h>
#include <sched.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#define LEAST_NURSERY (256 * TL_KIB)
#define MOST_NURSERY TL_MIB

/* What glibc maps to give a thread an arena. */
#define PLENTY (128 * TL_MIB)

struct tl_topology {
    hwloc_topology_t machine;
    size_t nursery;
    bool binds_memory; /* There are several nodes, and the host has no memory policy of its own. */

    /* The collector thread's alone. */
    hwloc_bitmap_t allowed; /* The CPUs that the outside gave it. */
    hwloc_bitmap_t placed;  /* Its affinity when it last looked. */
    hwloc_bitmap_t scratch;
};

/* Leaves out all that is slow to find and of no use here. The x86 component would visit every CPU. */
static bool discover(hwloc_topology_t machine) {
    static const char *const unwanted[] = {"x86", "pci", "opencl", "cuda", "nvml", "rsmi", "levelzero", "gl"};
    for (size_t i = 0; i < TL_COUNT_OF(unwanted); i++)
        hwloc_topology_set_components(machine, HWLOC_TOPOLOGY_COMPONENTS_FLAG_BLACKLIST, unwanted[i]);
    hwloc_topology_set_io_types_filter(machine, HWLOC_TYPE_FILTER_KEEP_NONE);
#if HWLOC_API_VERSION >= 0x00020800
    hwloc_topology_set_flags(machine, HWLOC_TOPOLOGY_FLAG_NO_DISTANCES | HWLOC_TOPOLOGY_FLAG_NO_MEMATTRS |
                                          HWLOC_TOPOLOGY_FLAG_NO_CPUKINDS);
#endif
    return hwloc_topology_load(machine) == 0;
}

/* Some virtual machines list no caches in /sys, and libc can still ask the CPU. 0 if unknown. */
static uint64_t l2_from_libc(hwloc_topology_t machine) {
    long bytes = 0;
#ifdef _SC_LEVEL2_CACHE_SIZE
    bytes = sysconf(_SC_LEVEL2_CACHE_SIZE);
#endif
    bool made_up = hwloc_obj_get_info_by_name(hwloc_get_root_obj(machine), "SyntheticDescription");
    return bytes > 0 && !made_up ? (uint64_t)bytes : 0;
}

/* Mutators may run on any allowed core, so the smallest share counts. */
static size_t choose_nursery(const tl_topology *topology) {
    hwloc_topology_t machine = topology->machine;
    uint64_t least = UINT64_MAX;
    for (hwloc_obj_t cache = hwloc_get_obj_by_type(machine, HWLOC_OBJ_L2CACHE, 0); cache;
         cache = cache->next_cousin) {
        if (!cache->attr->cache.size || !hwloc_bitmap_intersects(cache->cpuset, topology->allowed))
            continue;
        int cores = hwloc_get_nbobjs_inside_cpuset_by_type(machine, cache->cpuset, HWLOC_OBJ_CORE);
        least = tl_min(least, cache->attr->cache.size / (uint64_t)(cores > 0 ? cores : 1));
    }
    if (least == UINT64_MAX)
        least = l2_from_libc(machine);
    return least ? tl_max(LEAST_NURSERY, tl_min(least, MOST_NURSERY)) : 0;
}

static bool may_bind_memory(const tl_topology *topology) {
    if (hwloc_get_nbobjs_by_type(topology->machine, HWLOC_OBJ_NUMANODE) < 2)
        return false;
    hwloc_membind_policy_t policy;
    int flags = HWLOC_MEMBIND_THREAD | HWLOC_MEMBIND_BYNODESET;
    return hwloc_get_membind(topology->machine, topology->scratch, &policy, flags) == 0 &&
           policy != HWLOC_MEMBIND_BIND && policy != HWLOC_MEMBIND_INTERLEAVE;
}

bool tl_topology_is_described(const char *sys) {
    char path[TL_PATH_BYTES];
    (void)snprintf(path, sizeof path, "%s/devices/system/cpu/cpu%d/topology", sys, sched_getcpu());
    return access(path, R_OK | X_OK) == 0;
}

/* After mlockall(MCL_FUTURE) every mapping counts against RLIMIT_MEMLOCK, and only a try shows that. */
static bool can_map_plenty(void) {
    void *room = mmap(NULL, PLENTY, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return room != MAP_FAILED && !munmap(room, PLENTY);
}

bool tl_topology_has_memory(void) {
    struct rlimit space, data;
    return !getrlimit(RLIMIT_AS, &space) && !getrlimit(RLIMIT_DATA, &data) &&
           space.rlim_cur == RLIM_INFINITY && data.rlim_cur == RLIM_INFINITY && can_map_plenty();
}

tl_topology *tl_topology_load(tally_heap *heap) {
    tl_topology *topology = tl_malloc(&heap->memory, sizeof *topology);
    if (!topology)
        return NULL;
    *topology = (tl_topology){
        .allowed = hwloc_bitmap_alloc(), .placed = hwloc_bitmap_alloc(), .scratch = hwloc_bitmap_alloc()};
    if (!topology->allowed || !topology->placed || !topology->scratch ||
        hwloc_topology_init(&topology->machine) != 0 || !discover(topology->machine) ||
        hwloc_get_cpubind(topology->machine, topology->allowed, HWLOC_CPUBIND_THREAD) != 0 ||
        hwloc_bitmap_copy(topology->placed, topology->allowed) != 0) {
        tl_topology_destroy(heap, topology);
        return NULL;
    }
    topology->nursery = choose_nursery(topology);
    topology->binds_memory = may_bind_memory(topology);
    return topology;
}

void tl_topology_destroy(tally_heap *heap, tl_topology *topology) {
    if (!topology)
        return;
    if (topology->machine)
        hwloc_topology_destroy(topology->machine);
    hwloc_bitmap_free(topology->allowed);
    hwloc_bitmap_free(topology->placed);
    hwloc_bitmap_free(topology->scratch);
    tl_free(&heap->memory, topology);
}

size_t tl_topology_nursery(const tl_topology *topology) {
    return topology ? topology->nursery : 0;
}

static hwloc_obj_t last_cache_of(const tl_topology *topology, int cpu) {
    hwloc_obj_t last = NULL;
    for (hwloc_obj_t at = hwloc_get_pu_obj_by_os_index(topology->machine, (unsigned)cpu); at; at = at->parent)
        if (hwloc_obj_type_is_dcache(at->type))
            last = at;
    return last;
}

static hwloc_obj_t node_of(const tl_topology *topology, int cpu) {
    hwloc_obj_t node = hwloc_get_obj_by_type(topology->machine, HWLOC_OBJ_NUMANODE, 0);
    while (node && !hwloc_bitmap_isset(node->cpuset, (unsigned)cpu))
        node = node->next_cousin;
    return node;
}

/* Leaves the allowed CPUs of `part` in scratch. With only one, the collector would queue behind
 * the mutator. */
static bool has_room(const tl_topology *topology, hwloc_obj_t part) {
    return part && hwloc_bitmap_and(topology->scratch, part->cpuset, topology->allowed) == 0 &&
           hwloc_bitmap_weight(topology->scratch) >= 2;
}

/* An affinity that is not the one we set came from outside, from taskset perhaps, and is the new bound. */
static bool refresh_allowed(const tl_topology *topology) {
    if (hwloc_get_cpubind(topology->machine, topology->scratch, HWLOC_CPUBIND_THREAD) != 0)
        return false;
    return hwloc_bitmap_isequal(topology->scratch, topology->placed) ||
           (hwloc_bitmap_copy(topology->allowed, topology->scratch) == 0 &&
            hwloc_bitmap_copy(topology->placed, topology->scratch) == 0);
}

static hwloc_const_bitmap_t cpus_near(const tl_topology *topology, int cpu) {
    bool found =
        has_room(topology, last_cache_of(topology, cpu)) || has_room(topology, node_of(topology, cpu));
    return found ? topology->scratch : topology->allowed;
}

void tl_topology_place(const tl_topology *topology, int cpu) {
    if (!topology || cpu < 0 || !refresh_allowed(topology))
        return;
    hwloc_const_bitmap_t near = cpus_near(topology, cpu);
    if (!hwloc_bitmap_isequal(near, topology->placed) &&
        hwloc_set_cpubind(topology->machine, near, HWLOC_CPUBIND_THREAD) == 0)
        hwloc_get_cpubind(topology->machine, topology->placed, HWLOC_CPUBIND_THREAD);
}

unsigned tl_topology_node(const tl_topology *topology, int cpu) {
    hwloc_obj_t node = topology && cpu >= 0 ? node_of(topology, cpu) : NULL;
    return node ? node->logical_index : 0;
}

void tl_topology_bind(const tl_topology *topology, void *address, size_t bytes, unsigned node) {
    if (!topology || !topology->binds_memory)
        return;
    TL_KEEP_ERRNO();
    hwloc_obj_t memory = hwloc_get_obj_by_type(topology->machine, HWLOC_OBJ_NUMANODE, node);
    /* Without HWLOC_MEMBIND_STRICT this is a preference, and a failure costs only speed. */
    if (memory)
        hwloc_set_area_membind(topology->machine, address, bytes, memory->nodeset, HWLOC_MEMBIND_BIND,
                               HWLOC_MEMBIND_BYNODESET);
}
