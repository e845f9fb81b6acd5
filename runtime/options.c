#include "runtime/options.h"

#include "runtime/guest.h"
#include "runtime/heap.h"
#include "runtime/limits.h"
#include "runtime/output.h"
#include "runtime/tags.h"
#include "runtime/text.h"
#include "runtime/values.h"

#include <inttypes.h>
#include <stdlib.h>
#include <sys/auxv.h>
#include <unistd.h>

#define PREFIX "TALLY_"
#define NAME_BYTES 64
#define GIB (UINT64_C(1) << 30)
#define DAY_MS UINT64_C(86400000)
#define LEAST_HEAP TL_MIB
#define CGROUP_PERCENT 85

typedef struct setting setting;

/* How one sort of setting is read and shown. The readers return false for a value that it does not take. */
typedef struct kind {
    bool (*from_text)(const setting *s, const char *text, tl_options *options);
    bool (*from_config)(const setting *s, const void *field, tl_options *options);
    void (*show)(const setting *s, const tl_options *options, char *text, size_t size);
    bool (*parse)(const char *text, uint64_t *value);                   /* For numbers. */
    bool (*set)(const setting *s, uint64_t value, tl_options *options); /* For numbers. */
} kind;

struct setting {
    const char *name;
    size_t config, option; /* Offsets in tally_config and in tl_options. */
    const kind *kind;
    uint64_t least, most;
    const char *takes, *default_value, *help;
};

static void *place(const setting *s, const tl_options *options) {
    return (char *)options + s->option;
}

/* ---- Numbers ----------------------------------------------------------------------------------------- */

static bool set_number(const setting *s, uint64_t value, tl_options *options) {
    *(uint64_t *)place(s, options) = value;
    return value >= s->least && value <= s->most;
}

static bool number_from_text(const setting *s, const char *text, tl_options *options) {
    uint64_t value;
    return s->kind->parse(text, &value) && s->kind->set(s, value, options);
}

static bool number_from_config(const setting *s, const void *field, tl_options *options) {
    uint64_t value = *(const uint64_t *)field;
    return !value || s->kind->set(s, value == TALLY_ZERO ? 0 : value, options);
}

static void show_number(const setting *s, const tl_options *options, char *text, size_t size) {
    uint64_t value = *(const uint64_t *)place(s, options);
    if (value == UINT64_MAX)
        snprintf(text, size, "none");
    else if (s->kind->parse == tl_value_bytes)
        tl_value_show_bytes(value, text, size);
    else
        snprintf(text, size, "%" PRIu64, value);
}

/* A cap is a number for which 0 means that there is none. */
static bool set_cap(const setting *s, uint64_t value, tl_options *options) {
    if (value)
        return set_number(s, value, options);
    *(uint64_t *)place(s, options) = UINT64_MAX;
    return true;
}

static bool cap_from_text(const setting *s, const char *text, tl_options *options) {
    return tl_value_is(text, "none off unlimited") ? s->kind->set(s, 0, options)
                                                   : number_from_text(s, text, options);
}

/* ---- The heap limit and the nursery ------------------------------------------------------------------ */

/* Two settings give the limit, and the one read last wins. While it is 0, settle_limit has yet to find it. */
static bool set_limit(const setting *s, uint64_t value, tl_options *options) {
    options->heap_limit_percent = 0;
    return set_cap(s, value, options);
}

static bool set_share(const setting *s, uint64_t percent, tl_options *options) {
    (void)s;
    options->heap_limit_percent = percent;
    options->heap_limit = percent ? 0 : UINT64_MAX;
    return percent <= 100;
}

static bool limit_from_text(const setting *s, const char *text, tl_options *options) {
    if (tl_value_is(text, "auto")) {
        options->heap_limit = options->heap_limit_percent = 0;
        return true;
    }
    if (!strchr(text, '%'))
        return cap_from_text(s, text, options);
    uint64_t percent;
    return tl_value_percent(text, &percent) && set_share(s, percent, options);
}

static void settle_limits(tl_options *options, tl_option_warnings *warnings) {
    tl_limits limits = tl_limits_read("");
    if (limits.shortage && warnings->count < TL_OPTION_WARNINGS)
        tl_text_format(warnings->text[warnings->count++], sizeof warnings->text[0],
                       "the cgroup's limits on memory and CPUs could not be read, and are ignored: %s",
                       TL_STRERROR(limits.shortage));
    options->cpus = limits.cpus;
    if (options->heap_limit)
        return;
    if (!options->heap_limit_percent && limits.memory_is_limited)
        options->heap_limit_percent = CGROUP_PERCENT;
    uint64_t percent = options->heap_limit_percent;
    options->heap_limit = percent ? tl_max(limits.memory * percent / 100, LEAST_HEAP) : UINT64_MAX;
}

static bool set_nursery(const setting *s, uint64_t value, tl_options *options) {
    options->nursery_is_default = false;
    return set_number(s, value, options);
}

static bool nursery_from_text(const setting *s, const char *text, tl_options *options) {
    if (tl_value_is(text, "off none"))
        return set_nursery(s, 0, options);
    if (!tl_value_is(text, "auto"))
        return number_from_text(s, text, options);
    options->nursery = TL_MIB;
    options->nursery_is_default = true;
    return true;
}

static void show_nursery(const setting *s, const tl_options *options, char *text, size_t size) {
    if (options->nursery_is_default)
        snprintf(text, size, "auto");
    else
        show_number(s, options, text, size);
}

/* ---- Choices and files ------------------------------------------------------------------------------- */

static bool switch_from_text(const setting *s, const char *text, tl_options *options) {
    uint64_t on;
    bool valid = tl_value_switch(text, &on);
    *(bool *)place(s, options) = on;
    return valid;
}

static bool switch_from_config(const setting *s, const void *field, tl_options *options) {
    tally_switch value = *(const tally_switch *)field;
    if (value != TALLY_DEFAULT)
        *(bool *)place(s, options) = value == TALLY_ON;
    return value <= TALLY_OFF;
}

static void show_switch(const setting *s, const tl_options *options, char *text, size_t size) {
    snprintf(text, size, "%s", *(const bool *)place(s, options) ? "on" : "off");
}

static bool barrier_from_text(const setting *s, const char *text, tl_options *options) {
    *(bool *)place(s, options) = tl_value_is(text, "steele");
    return tl_value_is(text, "dijkstra steele");
}

static bool barrier_from_config(const setting *s, const void *field, tl_options *options) {
    tally_barrier value = *(const tally_barrier *)field;
    if (value)
        *(bool *)place(s, options) = value == TALLY_STEELE;
    return value <= TALLY_STEELE;
}

static void show_barrier(const setting *s, const tl_options *options, char *text, size_t size) {
    snprintf(text, size, "%s", *(const bool *)place(s, options) ? "steele" : "dijkstra");
}

static bool set_path(const setting *s, const char *path, tl_options *options) {
    return snprintf(place(s, options), TL_PATH_BYTES, "%s", path) < TL_PATH_BYTES;
}

/* Nobody means a file named "off" or "1". Only the log has somewhere to go when it is simply on. */
static bool path_from_text(const setting *s, const char *text, tl_options *options) {
    uint64_t on;
    if (!tl_value_switch(text, &on) && !tl_value_is(text, "none"))
        return set_path(s, text, options);
    return on ? s->option == offsetof(tl_options, log) && set_path(s, "stderr", options)
              : set_path(s, "", options);
}

static bool path_from_config(const setting *s, const void *field, tl_options *options) {
    const char *path = *(const char *const *)field;
    return !path || set_path(s, path, options);
}

static void show_path(const setting *s, const tl_options *options, char *text, size_t size) {
    const char *path = place(s, options);
    tl_text_format(text, size, "%s", *path ? path : "none");
}

/* ---- The table --------------------------------------------------------------------------------------- */

static const kind as_bytes = {number_from_text, number_from_config, show_number, tl_value_bytes, set_number};
static const kind as_count = {number_from_text, number_from_config, show_number, tl_value_count, set_number};
static const kind as_ms = {number_from_text, number_from_config, show_number, tl_value_ms, set_number};
static const kind as_percent = {number_from_text, number_from_config, show_number, tl_value_percent,
                                set_number};
static const kind as_cap = {cap_from_text, number_from_config, show_number, tl_value_count, set_cap};
static const kind as_limit = {limit_from_text, number_from_config, show_number, tl_value_bytes, set_limit};
static const kind as_share = {limit_from_text, number_from_config, show_number, tl_value_percent, set_share};
static const kind as_nursery = {nursery_from_text, number_from_config, show_nursery, tl_value_bytes,
                                set_nursery};
static const kind as_switch = {switch_from_text, switch_from_config, show_switch, NULL, NULL};
static const kind as_barrier = {barrier_from_text, barrier_from_config, show_barrier, NULL, NULL};
static const kind as_path = {path_from_text, path_from_config, show_path, NULL, NULL};

#define FIELDS(name, option) #name, offsetof(tally_config, name), offsetof(tl_options, option)
#define FIELD(name) FIELDS(name, name)
#define SWITCH(name) FIELD(name), &as_switch, 0, 1, "on or off"
#define PATH(name) FIELD(name), &as_path, 0, 0, "a path of under 4096 bytes, or none", "none"

static const setting table[] = {
    {FIELD(heap_limit_percent), &as_share, 0, 100, "a percentage from 1 to 100, none or auto", "auto",
     "The heap limit as a share of the memory that the process may use, if heap_limit is not set"},
    {FIELD(heap_limit), &as_limit, LEAST_HEAP, GIB << 30,
     "a size from 1M to 1024P, a percentage from 1% to 100%, none or auto", "auto",
     "The most that the heap may hold; auto is 85% of a cgroup's memory limit, or else none"},
    {FIELD(nursery), &as_nursery, 0, GIB, "a size up to 1G, off or auto", "auto",
     "Bytes of private objects for each thread; auto follows the caches, and off makes every object shared"},
    {FIELD(epoch_bytes), &as_bytes, 1, GIB << 10, "a size from 1 to 1T", "2M",
     "Bytes published or logged that start an epoch"},
    {FIELD(growth), &as_percent, 1, 1000, "a percentage from 1 to 1000", "25",
     "Percent by which the heap may grow between searches for cycles"},
    {FIELD(region_cap), &as_cap, 1, GIB, "a count from 1 to 1G, or none", "4096",
     "The most objects in a region"},
    {FIELD(deletion_queue), &as_count, 0, GIB, "a count from 0 to 1G", "10000",
     "Suspects that may wait before a trial is due"},
    {FIELD(idle_ms), &as_ms, 0, DAY_MS, "milliseconds from 0 to 86400000", "2000",
     "Idleness after which free memory goes back to the system; near idleness this long starts a search"},
    {FIELD(stall_ms), &as_ms, 1, DAY_MS, "milliseconds from 1 to 86400000", "2000",
     "How long a thread may ignore a handshake before a warning names it"},
    {FIELDS(barrier, steele), &as_barrier, 0, 1, "dijkstra or steele", "dijkstra",
     "Whether a store during a search shades its target (dijkstra) or has its source rescanned (steele)"},
    {SWITCH(regions), "on", "Free a group of objects, cycles included, when no reference enters it"},
    {SWITCH(colors), "on", "Suspect only objects that have lost their last strong edge"},
    {SWITCH(acyclic), "on", "Never search types whose declarations keep them out of cycles"},
    {SWITCH(immortal), "on", "Keep no counts for immortal objects"},
    {SWITCH(trials), "on", "Search for dead cycles from the suspects"},
    {SWITCH(marking), "on", "Mark the whole heap when a trial would visit most of it"},
    {SWITCH(helping), "on", "Let mutators do collector work when it has no CPU of its own"},
    {SWITCH(huge_pages), "on", "Ask for transparent huge pages once the heap is past a few MiB"},
    {SWITCH(topology), "on", "Ask hwloc about caches and NUMA nodes, once the heap is busy"},
    {SWITCH(conservative), "off", "Scan C stacks and registers for roots too"},
    {SWITCH(verify), "off", "Check each call, poison freed objects, and audit the heap in tally_collect"},
    {PATH(log), "A file, or stderr, that gets one line for each event"},
    {PATH(stats), "A file that gets every counter, as JSON, when the heap is destroyed"},
    {PATH(timeline), "A file that gets a timeline, as Chrome trace JSON"},
};

bool tally_describe_setting(tally_heap *heap, size_t index, tally_description *description) {
    if (index >= TL_COUNT_OF(table))
        return false;
    const setting *s = &table[index];
    *description = (tally_description){.name = s->name, .help = s->help, .default_value = s->default_value};
    s->kind->show(s, &heap->options, description->value, sizeof description->value);
    return true;
}

const char *tl_options_takes(size_t index) {
    return table[index].takes;
}

/* ---- Reading ----------------------------------------------------------------------------------------- */

static bool read_config(tl_options *options, const tally_config *config, tally_error *error) {
    if (!tl_all_zero(config->reserved, TL_COUNT_OF(config->reserved)))
        return tl_fail(error, TALLY_ERROR_INVALID,
                       "config.reserved must be zero: clear the struct, or use a newer library than %s",
                       tally_version());
    if (config->environment > TALLY_OFF)
        return tl_fail(error, TALLY_ERROR_INVALID, "config.environment is out of range: it takes on or off");
    for (size_t i = 0; i < TL_COUNT_OF(table); i++) {
        const setting *s = &table[i];
        if (!s->kind->from_config(s, (const char *)config + s->config, options))
            return tl_fail(error, TALLY_ERROR_INVALID, "config.%s is out of range: it takes %s", s->name,
                           s->takes);
    }
    return tl_tags_prepare(options, &config->tags, error);
}

static void variable_of(const setting *s, char variable[NAME_BYTES]) {
    snprintf(variable, NAME_BYTES, PREFIX "%s", s->name);
    for (char *letter = variable; *letter; letter++)
        *letter = tl_text_upper(*letter);
}

static bool read_variable(const setting *s, tl_options *options, tally_error *error) {
    char variable[NAME_BYTES], text[TL_PATH_BYTES];
    variable_of(s, variable);
    const char *typed = secure_getenv(variable);
    if (!typed ||
        (tl_value_trim(typed, text, sizeof text) && (!*text || s->kind->from_text(s, text, options))))
        return true;
    return tl_fail(error, TALLY_ERROR_INVALID, "%s is '%.64s', but it takes %s", variable, typed, s->takes);
}

static void warn_if_unknown(const char *entry, tl_option_warnings *warnings) {
    char name[NAME_BYTES], variable[NAME_BYTES], nearest[NAME_BYTES] = "";
    snprintf(name, sizeof name, "%.*s", (int)tl_min(strcspn(entry, "="), sizeof name - 1), entry);
    size_t least = SIZE_MAX;
    for (size_t i = 0; i < TL_COUNT_OF(table); i++) {
        variable_of(&table[i], variable);
        if (strcmp(name, variable) == 0)
            return;
        size_t distance = tl_text_distance(name, variable);
        if (distance < least) {
            least = distance;
            memcpy(nearest, variable, sizeof nearest);
        }
    }
    tl_text_format(warnings->text[warnings->count++], sizeof warnings->text[0],
                   "%s is not a setting, and is ignored; the nearest is %s", name, nearest);
}

static bool read_environment(tl_options *options, tl_option_warnings *warnings, tally_error *error) {
    if (getauxval(AT_SECURE))
        return true;
    for (char **entry = environ; entry && *entry && warnings->count < TL_OPTION_WARNINGS; entry++)
        if (strncmp(*entry, PREFIX, strlen(PREFIX)) == 0)
            warn_if_unknown(*entry, warnings);
    for (size_t i = 0; i < TL_COUNT_OF(table); i++)
        if (!read_variable(&table[i], options, error))
            return false;
    return true;
}

static void settle_stats(tl_options *options) {
    char *path = options->stats_from_root;
    size_t length = strlen(options->stats);
    bool moves = length && *options->stats != '/' && !tl_output_is_standard(options->stats);
    bool found = moves && getcwd(path, TL_PATH_BYTES - 1 - length);
    memcpy(found ? stpcpy(path + strlen(path), "/") : path, options->stats, length + 1);
}

bool tl_options_read(tl_options *options, const tally_config *config, tl_option_warnings *warnings,
                     tally_error *error) {
    memset(options, 0, sizeof *options);
    warnings->count = 0;
    for (size_t i = 0; i < TL_COUNT_OF(table); i++)
        table[i].kind->from_text(&table[i], table[i].default_value, options);
    if (!read_config(options, config, error))
        return false;
    if (config->environment != TALLY_OFF && !read_environment(options, warnings, error))
        return false;
    /* hwloc has variables of its own, and one names the plugins that it loads. */
    if (getauxval(AT_SECURE) || (config->environment == TALLY_OFF && config->topology != TALLY_ON))
        options->topology = false;
    settle_limits(options, warnings);
    settle_stats(options);
    return true;
}
