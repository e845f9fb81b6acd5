/* What the process may use: physical memory and CPUs, less what affinity and cgroups (v1 and v2)
 * take away. */
#ifndef TL_LIMITS_H
#define TL_LIMITS_H

#include "runtime/base.h"

typedef struct tl_limits {
    uint64_t memory;        /* Bytes: the least of physical memory and the cgroup limits. */
    bool memory_is_limited; /* By a cgroup. */
    unsigned cpus;          /* The lesser of the affinity mask and the quota rounded up; at least 1. */
    int shortage;           /* An errno value if a lack of descriptors or memory may have hidden a limit. */
} tl_limits;

/* Reads /proc and /sys under `root`, which is "" outside tests. What cannot be read sets no limit. */
tl_limits tl_limits_read(const char *root);

#endif
