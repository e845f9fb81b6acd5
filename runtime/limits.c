#include "runtime/limits.h"

#include <errno.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define PATH_BYTES 4096
#define MOST_CPUS 8192

/* One cgroup tree that may limit the process. */
typedef struct hierarchy {
    const char *controller; /* NULL for v2. */
    void (*apply)(const char *folder, tl_limits *limits);
    char *group; /* The process's place in it, or NULL. */
} hierarchy;

static FILE *open_in(const char *folder, const char *name, tl_limits *limits) {
    char path[PATH_BYTES];
    int length = snprintf(path, sizeof path, "%s/%s", folder, name);
    if (length >= PATH_BYTES)
        return NULL;
    FILE *file = fopen(path, "re");
    if (!file && (errno == EMFILE || errno == ENFILE || errno == ENOMEM))
        limits->shortage = errno;
    return file;
}

/* Reads up to two numbers. One that is missing, negative or "max" gives 0. */
static uint64_t read_numbers(const char *folder, const char *name, uint64_t *second, tl_limits *limits) {
    char text[64] = "";
    FILE *file = open_in(folder, name, limits);
    if (!file)
        return 0;
    bool found = fgets(text, sizeof text, file) && text[0] >= '0' && text[0] <= '9';
    fclose(file);
    if (!found)
        return 0;
    char *rest;
    uint64_t first = strtoull(text, &rest, 10);
    if (second)
        *second = strtoull(rest, NULL, 10);
    return first;
}

static void limit_memory(tl_limits *limits, uint64_t bytes) {
    if (bytes && bytes < limits->memory) {
        limits->memory = bytes;
        limits->memory_is_limited = true;
    }
}

static void limit_cpus(tl_limits *limits, uint64_t quota, uint64_t period) {
    if (quota && period)
        limits->cpus = (unsigned)tl_min(limits->cpus, (quota - 1) / period + 1);
}

static void apply_v2(const char *folder, tl_limits *limits) {
    limit_memory(limits, read_numbers(folder, "memory.max", NULL, limits));
    uint64_t period = 0, quota = read_numbers(folder, "cpu.max", &period, limits);
    limit_cpus(limits, quota, period);
}

static void apply_v1_memory(const char *folder, tl_limits *limits) {
    limit_memory(limits, read_numbers(folder, "memory.limit_in_bytes", NULL, limits));
}

static void apply_v1_cpu(const char *folder, tl_limits *limits) {
    uint64_t quota = read_numbers(folder, "cpu.cfs_quota_us", NULL, limits);
    if (quota)
        limit_cpus(limits, quota, read_numbers(folder, "cpu.cfs_period_us", NULL, limits));
}

static bool list_has(const char *list, const char *word) {
    for (size_t length; *list; list += length + (list[length] == ',')) {
        length = strcspn(list, ",");
        if (length == strlen(word) && strncmp(list, word, length) == 0)
            return true;
    }
    return false;
}

/* A line of /proc/self/cgroup is "number:controllers:group". */
static void note_group(char *line, hierarchy *trees, size_t count) {
    strsep(&line, ":");
    const char *controllers = strsep(&line, ":"), *group = strsep(&line, "\n");
    for (size_t i = 0; group && i < count; i++)
        if (!trees[i].group && *group &&
            (trees[i].controller ? list_has(controllers, trees[i].controller) : !*controllers))
            trees[i].group = strdup(group);
}

/* The kernel writes a space in a mount's path as \040. */
static char *unescape(char *path) {
    char *to = path;
    for (const char *from = path; *from; from++) {
        if (*from == '\\' && strspn(from + 1, "01234567") >= 3) {
            *to++ = (char)((from[1] - '0') << 6 | (from[2] - '0') << 3 | (from[3] - '0'));
            from += 3;
        } else {
            *to++ = *from;
        }
    }
    *to = '\0';
    return path;
}

/* The part of `group` below the group that a mount shows at its top, or NULL if it lies elsewhere. */
static const char *below(const char *group, const char *top) {
    if (strcmp(group, "/") == 0)
        return ""; /* In a cgroup namespace, the mount's top may have its name from outside. */
    size_t length = strcmp(top, "/") == 0 ? 0 : strlen(top);
    if (strncmp(group, top, length) != 0 || (group[length] && group[length] != '/'))
        return NULL;
    return strncmp(group + length, "/../", 4) == 0 ? NULL : group + length;
}

/* A limit on any ancestor binds too. */
static void apply_upwards(const char *root, const char *mount, const char *group, const hierarchy *tree,
                          tl_limits *limits) {
    char folder[PATH_BYTES];
    if (snprintf(folder, sizeof folder, "%s%s%s", root, mount, group) >= PATH_BYTES)
        return;
    char *top = folder + strlen(root) + strlen(mount);
    for (;;) {
        tree->apply(folder, limits);
        char *slash = strrchr(top, '/');
        if (!slash)
            return;
        *slash = '\0';
    }
}

/* A line of /proc/self/mountinfo is "id parent device top mount ... - type source options". */
static void apply_mount(const char *root, char *line, const hierarchy *trees, size_t count,
                        tl_limits *limits) {
    char *tail = strstr(line, " - cgroup");
    if (!tail)
        return;
    *tail = '\0';
    tail += strlen(" - ");
    const char *type = strsep(&tail, " ");
    strsep(&tail, " ");
    const char *options = strsep(&tail, "\n");
    for (int i = 0; i < 3; i++)
        strsep(&line, " ");
    char *top = strsep(&line, " "), *mount = strsep(&line, " ");
    if (!mount || !options)
        return;
    unescape(top);
    unescape(mount);
    bool v2 = strcmp(type, "cgroup2") == 0;
    for (const hierarchy *tree = trees; tree < trees + count; tree++) {
        bool matches = tree->controller ? !v2 && list_has(options, tree->controller) : v2;
        const char *group = matches && tree->group ? below(tree->group, top) : NULL;
        if (group)
            apply_upwards(root, mount, group, tree, limits);
    }
}

static void apply_cgroups(const char *root, tl_limits *limits) {
    hierarchy trees[] = {
        {NULL, apply_v2, NULL}, {"memory", apply_v1_memory, NULL}, {"cpu", apply_v1_cpu, NULL}};
    char *line = NULL;
    size_t size = 0;
    FILE *file = open_in(root, "proc/self/cgroup", limits);
    if (!file)
        return;
    while (getline(&line, &size, file) > 0)
        note_group(line, trees, TL_COUNT_OF(trees));
    fclose(file);
    file = open_in(root, "proc/self/mountinfo", limits);
    if (file) {
        while (getline(&line, &size, file) > 0)
            apply_mount(root, line, trees, TL_COUNT_OF(trees), limits);
        fclose(file);
    }
    free(line);
    for (size_t i = 0; i < TL_COUNT_OF(trees); i++)
        free(trees[i].group);
}

static unsigned allowed_cpus(void) {
    cpu_set_t sets[MOST_CPUS / CPU_SETSIZE];
    long count = sched_getaffinity(0, sizeof sets, sets) == 0 ? CPU_COUNT_S(sizeof sets, sets)
                                                              : sysconf(_SC_NPROCESSORS_ONLN);
    return count > 0 ? (unsigned)count : 1;
}

tl_limits tl_limits_read(const char *root) {
    long pages = sysconf(_SC_PHYS_PAGES);
    /* Failing that, the address space: still below what cgroup v1 writes for "no limit". */
    uint64_t physical = pages > 0 ? (uint64_t)pages * (uint64_t)sysconf(_SC_PAGESIZE) : UINT64_C(1) << 47;
    tl_limits limits = {.memory = physical, .cpus = allowed_cpus()};
    apply_cgroups(root, &limits);
    return limits;
}
