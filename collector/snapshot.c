/* tally_snapshot: the heap in V8's .heapsnapshot format.
 *
 * The file has three flat arrays. Nodes come in order: the root, one for each holder of roots, and then the
 * objects. Edges come in the order of their sources. Strings are the fixed names, the types, the holders,
 * and then one for each ephemeron. The counts precede the arrays, so the edges are found twice: once to count
 * them, and once to write them. All memory is taken before the first byte is written. */
#include "barriers/verify.h"
#include "collector/notes.h"
#include "collector/world.h"
#include "runtime/guest.h"
#include "runtime/output.h"
#include "runtime/text.h"

#include <inttypes.h>
#include <stdlib.h>

/* These are positions in the lists of `meta`. */
enum { NODE_OBJECT = 3, NODE_SYNTHETIC = 9, NODE_FIELDS = 6 };
enum { EDGE_ELEMENT = 1, EDGE_INTERNAL = 3, EDGE_WEAK = 6 };

static const char meta[] =
    "{\"node_fields\":[\"type\",\"name\",\"id\",\"self_size\",\"edge_count\",\"trace_node_id\"],"
    "\"node_types\":[[\"hidden\",\"array\",\"string\",\"object\",\"code\",\"closure\",\"regexp\",\"number\","
    "\"native\",\"synthetic\",\"concatenated string\",\"sliced string\",\"symbol\",\"bigint\"],"
    "\"string\",\"number\",\"number\",\"number\",\"number\"],"
    "\"edge_fields\":[\"type\",\"name_or_index\",\"to_node\"],"
    "\"edge_types\":[[\"context\",\"element\",\"property\",\"internal\",\"hidden\",\"shortcut\",\"weak\"],"
    "\"string_or_number\",\"node\"],"
    "\"trace_function_info_fields\":[\"function_id\",\"name\",\"script_name\",\"script_id\",\"line\","
    "\"column\"],"
    "\"trace_node_fields\":[\"id\",\"function_info_index\",\"count\",\"size\",\"children\"],"
    "\"sample_fields\":[\"timestamp_us\",\"last_assigned_id\"],"
    "\"location_fields\":[\"object_index\",\"script_id\",\"line\",\"column\"]}";

/* Type t is string STRING_TARGET + t. */
enum { STRING_EMPTY, STRING_TARGET };

/* Lower ids are for the root and the holders. */
#define FIRST_OBJECT_ID (UINT32_C(1) << 24)

typedef struct node {
    tl_object *object;
    uint32_t id;
    uint32_t pair; /* For an ephemeron with a value: the string that names the edges to it. Otherwise 0. */
    size_t edges;
} node;

typedef struct holder {
    const char *identity; /* Two threads may have one name. */
    char name[sizeof((tl_mutator *)0)->name];
    tl_objects roots;
} holder;

typedef struct snapshot {
    tl_collector *c;
    TL_VECTOR(node) nodes;
    TL_VECTOR(holder) holders;
    uint32_t types;
    bool starved;
    tl_output *file;   /* NULL while edges are only counted. */
    tl_object *source; /* Whose slots are being read. */
    size_t edges;      /* Found so far. */
} snapshot;

/* ---- Finding the nodes ---- */

/* Objects never move, so an id that comes from the address lets a reader compare two snapshots. */
static uint32_t preferred_id(const tl_object *object) {
    return FIRST_OBJECT_ID + (uint32_t)((uintptr_t)object >> 4 & INT32_MAX);
}

static int compare_nodes(const void *left, const void *right) {
    const tl_object *a = ((const node *)left)->object, *b = ((const node *)right)->object;
    if (preferred_id(a) != preferred_id(b))
        return preferred_id(a) < preferred_id(b) ? -1 : 1;
    return ((uintptr_t)a > (uintptr_t)b) - ((uintptr_t)a < (uintptr_t)b);
}

static const node *find(const snapshot *s, tl_object *object) {
    if (!object || !s->nodes.count)
        return NULL;
    return bsearch(&(node){.object = object}, s->nodes.items, s->nodes.count, sizeof(node), compare_nodes);
}

static void add_object(tl_object *object, tl_header header, void *context) {
    (void)header;
    snapshot *s = context;
    s->starved = s->starved || !TL_PUSH(&s->c->heap->memory, s->nodes, (node){.object = object});
}

static holder *holder_for(snapshot *s, const char *name) {
    for (size_t i = s->holders.count; i--;)
        if (s->holders.items[i].identity == name)
            return &s->holders.items[i];
    holder fresh = {.identity = name};
    (void)snprintf(fresh.name, sizeof fresh.name, "%s", name);
    return TL_PUSH(&s->c->heap->memory, s->holders, fresh) ? &s->holders.items[s->holders.count - 1] : NULL;
}

static void add_root(tl_object *object, int64_t count, const char *name, void *context) {
    snapshot *s = context;
    if (s->starved || count <= 0 || !find(s, object))
        return;
    holder *group = holder_for(s, name);
    s->starved = !group || !TL_PUSH(&s->c->heap->memory, group->roots, object);
}

static const node *key_of(const snapshot *s, const node *weak) {
    return find(s, tl_weak_key(weak->object, tl_header_of(weak->object)));
}

static const node *value_of(const snapshot *s, const node *weak) {
    return find(s, tl_slot_object(&s->c->tags, &((tally_weak *)weak->object)->value));
}

static size_t holder_string(const snapshot *s, size_t index) {
    return STRING_TARGET + s->types + index;
}

static bool gather(snapshot *s) {
    s->types = TL_ACQUIRE(s->c->heap->types.count);
    tl_walk_all(s->c->heap->space, add_object, s);
    if (s->nodes.count && !s->starved) {
        qsort(s->nodes.items, s->nodes.count, sizeof(node), compare_nodes);
        tl_world_roots(s->c, add_root, s);
    }
    if (s->starved)
        return false;
    uint32_t id = 0, string = (uint32_t)holder_string(s, s->holders.count);
    for (size_t i = 0; i < s->nodes.count; i++) {
        node *n = &s->nodes.items[i];
        n->id = id = (uint32_t)tl_max(id + 1, preferred_id(n->object));
        n->pair = key_of(s, n) && value_of(s, n) ? string++ : 0;
    }
    return true;
}

/* ---- Edges ---- */

static void edge(snapshot *s, int type, size_t name, size_t to) {
    if (s->file)
        tl_output_format(s->file, "%s%d,%zu,%zu\n", s->edges ? "," : "", type, name, to * NODE_FIELDS);
    s->edges++;
}

static void edge_to(snapshot *s, int type, size_t name, const node *to) {
    if (to)
        edge(s, type, name, 1 + s->holders.count + (size_t)(to - s->nodes.items));
}

static void root_edges(snapshot *s) {
    for (size_t i = 0; i < s->holders.count; i++)
        edge(s, EDGE_ELEMENT, i, 1 + i);
    for (size_t i = 0; i < s->holders.count; i++) {
        const tl_objects *roots = &s->holders.items[i].roots;
        for (size_t j = 0; j < roots->count; j++)
            edge_to(s, EDGE_ELEMENT, j, find(s, roots->items[j]));
    }
}

/* The edge's index is the slot's place in the object, in words. */
static void slot_edge(tally_slot *slot, void *context) {
    snapshot *s = context;
    uint32_t word = (uint32_t)(((uintptr_t)slot - (uintptr_t)s->source) / sizeof *slot);
    edge_to(s, EDGE_ELEMENT, word, find(s, tl_slot_object(&s->c->tags, slot)));
}

/* An ephemeron's value has an edge from the ephemeron and one from the key, since it needs both. */
static void object_edges(snapshot *s, const node *n) {
    tl_header header = tl_header_of(n->object);
    s->source = n->object;
    edge_to(s, EDGE_WEAK, STRING_TARGET, key_of(s, n));
    if (n->pair)
        edge_to(s, EDGE_INTERNAL, n->pair, value_of(s, n));
    else
        tl_scan(s->c->types, n->object, header, slot_edge, s);
    if (!(header & TL_NOTED))
        return;
    for (tl_note *note = NULL; (note = tl_notes_find(s->c, n->object, TL_NOTE_WEAK, note));) {
        const node *weak = find(s, (tl_object *)tl_weak_of(note));
        if (weak && weak->pair)
            edge_to(s, EDGE_INTERNAL, weak->pair, value_of(s, weak));
    }
}

static size_t count_edges(snapshot *s) {
    root_edges(s);
    for (size_t i = 0; i < s->nodes.count; i++) {
        size_t before = s->edges;
        object_edges(s, &s->nodes.items[i]);
        s->nodes.items[i].edges = s->edges - before;
    }
    return s->edges;
}

/* ---- Writing ---- */

/* With its header, and what is charged to it. Readers keep sizes in 32 bits. */
static uint64_t size_of(const snapshot *s, const tl_object *object, tl_header header) {
    uint64_t bytes = tl_object_bytes(object, header) + sizeof header;
    const tl_charge_note *charge =
        header & TL_NOTED ? (tl_charge_note *)tl_notes_find(s->c, object, TL_NOTE_CHARGE, NULL) : NULL;
    return tl_min(bytes + (charge && charge->bytes > 0 ? (uint64_t)charge->bytes : 0), UINT32_MAX);
}

static void write_nodes(const snapshot *s) {
    tl_output_format(s->file, "%d,%d,1,0,%zu,0\n", NODE_SYNTHETIC, STRING_EMPTY, s->holders.count);
    for (size_t i = 0; i < s->holders.count; i++)
        tl_output_format(s->file, ",%d,%zu,%zu,0,%zu,0\n", NODE_SYNTHETIC, holder_string(s, i), 2 + i,
                         s->holders.items[i].roots.count);
    for (size_t i = 0; i < s->nodes.count && !tl_output_failure(s->file); i++) {
        const node *n = &s->nodes.items[i];
        tl_header header = tl_header_of(n->object);
        tl_output_format(s->file, ",%d,%" PRIu32 ",%" PRIu32 ",%" PRIu64 ",%zu,0\n", NODE_OBJECT,
                         STRING_TARGET + tl_header_type(header), n->id, size_of(s, n->object, header),
                         n->edges);
    }
}

static void write_edges(snapshot *s) {
    s->edges = 0;
    root_edges(s);
    for (size_t i = 0; i < s->nodes.count && !tl_output_failure(s->file); i++)
        object_edges(s, &s->nodes.items[i]);
}

static void write_string(const snapshot *s, const char *text) {
    tl_output_text(s->file, ",\n");
    tl_text_json(s->file, text ? text : "");
}

static void write_strings(const snapshot *s) {
    tl_output_text(s->file, "\"\",\n\"target\"");
    for (tally_type type = 1; type < s->types; type++)
        write_string(s, tally_type_name(s->c->heap, type));
    for (size_t i = 0; i < s->holders.count; i++)
        write_string(s, s->holders.items[i].name);
    /* DevTools knows an ephemeron's edges by a name of this form, and then charges the value to the key. */
    for (size_t i = 0; i < s->nodes.count && !tl_output_failure(s->file); i++) {
        const node *n = &s->nodes.items[i];
        if (n->pair)
            tl_output_format(s->file,
                             ",\n\"1 / part of key (object @%" PRIu32 ") -> value (object @%" PRIu32
                             ") pair in WeakMap (table @%" PRIu32 ")\"",
                             key_of(s, n)->id, value_of(s, n)->id, n->id);
    }
}

static void write_file(snapshot *s, tl_output *file) {
    size_t edges = count_edges(s);
    s->file = file;
    tl_output_format(file,
                     "{\"snapshot\":{\"meta\":%s,\"node_count\":%zu,\"edge_count\":%zu,"
                     "\"trace_function_count\":0},\n\"nodes\":[",
                     meta, 1 + s->holders.count + s->nodes.count, edges);
    write_nodes(s);
    tl_output_text(file, "],\n\"edges\":[");
    write_edges(s);
    tl_output_text(
        file, "],\n\"trace_function_infos\":[],\n\"trace_tree\":[],\n\"samples\":[],\n\"locations\":[],\n"
              "\"strings\":[");
    write_strings(s);
    tl_output_text(file, "]}\n");
}

static void discard(snapshot *s) {
    tl_memory *memory = &s->c->heap->memory;
    for (size_t i = 0; i < s->holders.count; i++)
        TL_DISCARD(memory, s->holders.items[i].roots);
    TL_DISCARD(memory, s->holders);
    TL_DISCARD(memory, s->nodes);
}

static bool cannot_write(tally_error *error, const char *path, int failure) {
    return tl_fail(error, failure == ENOMEM ? TALLY_ERROR_MEMORY : TALLY_ERROR_SYSTEM,
                   "cannot write the snapshot '%.300s': %s", path, TL_STRERROR(failure));
}

bool tally_snapshot(tally_mutator *mutator, const char *path, tally_error *error) {
    TL_KEEP_ERRNO();
    TL_DEFER_CANCEL();
    tl_mutator *m = tl_inner(mutator);
    tl_verify_running(m, "tally_snapshot");
    if (error)
        *error = (tally_error){TALLY_OK, ""};
    if (!path || !*path)
        return tl_fail(error, TALLY_ERROR_INVALID, "a snapshot needs a path");
    tl_output *file = tl_output_open(path, TL_OUTPUT_REPLACE);
    if (!file)
        return cannot_write(error, path, errno);

    tally_collect(mutator);
    snapshot s = {.c = m->heap->collector};
    tl_enter_blocking(m);
    tl_world_hold(s.c, true, TL_FOREVER);
    if (gather(&s))
        write_file(&s, file);
    int failure = tl_output_close(file);
    tl_world_release(s.c);
    discard(&s);
    tl_leave_blocking(m);

    if (s.starved)
        return tl_fail(error, TALLY_ERROR_MEMORY, "there is no memory for the snapshot '%.300s'", path);
    return !failure || cannot_write(error, path, failure);
}
