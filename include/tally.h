/* Tally: a concurrent reference-counting garbage collector for multithreaded VMs.
 *
 * The rules, in short:
 *   1. A thread attaches before it touches the heap, and passes its mutator to each call.
 *   2. Every write to a slot goes through tally_store or one of its kin. Every read uses tally_load.
 *   3. A reference that is needed after a safepoint is in a root. Calls that are safepoints say so.
 *   4. An attached thread reaches safepoints often, or declares that it is blocked.
 *   5. A reference is published each time that it goes to another thread outside the heap, or into a global.
 *
 * Two words recur. An "object" is the address that tally_alloc returned. A "value" is a word as the VM keeps
 * it in a slot or a root: NULL, an object, or whatever tally_tags allows. Objects never move.
 *
 * In every struct, a field left zero takes its default, and `reserved` must be left zero. */
#ifndef TALLY_H
#define TALLY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define TALLY_VERSION_MAJOR 0
#define TALLY_VERSION_MINOR 1
#define TALLY_VERSION_PATCH 0

#define TALLY_API __attribute__((visibility("default")))

/* Each inline function is also exported under its own name. Define TALLY_NO_INLINE to call those instead. */
#ifdef TALLY_NO_INLINE
#define TALLY_INLINE TALLY_API
#else
#define TALLY_INLINE static inline __attribute__((always_inline))
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef struct tally_heap tally_heap;
typedef struct tally_mutator tally_mutator; /* One thread's attachment to one heap. */
typedef struct tally_handle tally_handle;
typedef uint32_t tally_type; /* Never 0 for a registered type. */

/* One reference field of an object. */
typedef struct tally_slot {
    void *private_word;
} tally_slot;

/* The version of the library that is running, as "major.minor.patch". */
TALLY_API const char *tally_version(void);

/* ---- Errors ------------------------------------------------------------------------------------------ */

typedef enum tally_status {
    TALLY_OK = 0,
    TALLY_ERROR_INVALID = 1, /* A wrong setting or argument. */
    TALLY_ERROR_MEMORY = 2,
    TALLY_ERROR_SYSTEM = 3 /* A file or a thread that the system refused. */
} tally_status;

typedef struct tally_error {
    tally_status status;
    char message[508]; /* One line that names the cause. */
} tally_error;

/* ---- Heaps ------------------------------------------------------------------------------------------- */

/* Which values are references. All zero: every value but NULL is an object. Otherwise a value is a reference
 * if (value & mask) == match and, when tag_bits is set, its tag is in reference_tags. Its object is
 * value & address_mask, and an object of NULL is no reference. */
typedef struct tally_tags {
    uint64_t mask, match;
    uint64_t address_mask;   /* Default: every bit. */
    uint64_t reference_tags; /* Bit t is set if tag t marks a reference. */
    uint32_t tag_shift;      /* The tag is the tag_bits bits from this one up. */
    uint32_t tag_bits;       /* At most 6. */
    uint64_t reserved[3];
} tally_tags;

/* Not a bool: false is TALLY_DEFAULT. */
typedef enum tally_switch { TALLY_DEFAULT = 0, TALLY_ON = 1, TALLY_OFF = 2 } tally_switch;
typedef enum tally_barrier { TALLY_DIJKSTRA = 1, TALLY_STEELE = 2 } tally_barrier;

/* In a numeric field of tally_config, where 0 asks for the default, this stands for the setting's 0. */
#define TALLY_ZERO UINT64_MAX

typedef enum tally_event_kind {
    TALLY_EVENT_WARNING = 1, /* A misspelt variable, a thread that does not poll, a file that failed. */
    TALLY_EVENT_EPOCH = 2,
    TALLY_EVENT_TRIAL = 3,
    TALLY_EVENT_MARKING = 4,
    TALLY_EVENT_COLLECT = 5, /* A full collection. */
    TALLY_EVENT_WAIT = 6,    /* A mutator waited for the collector. */
    TALLY_EVENT_TRIM = 7     /* Memory went back to the system. Ignore kinds that you do not know. */
} tally_event_kind;

typedef struct tally_event {
    tally_event_kind kind;
    uint64_t start_ns; /* Since the heap was created. */
    uint64_t duration_ns;
    uint64_t heap_bytes;
    const char *message; /* One readable line, valid during the callback. */
    uint64_t reserved[4];
} tally_event;

/* Each setting is also a variable, TALLY_ and its name in capitals, which overrides the field.
 * docs/settings.md gives the ranges and the defaults. */
typedef struct tally_config {
    uint64_t heap_limit;         /* Bytes. TALLY_ZERO: no limit. */
    uint64_t heap_limit_percent; /* Of the memory that the process may use, if heap_limit is not set. */
    uint64_t nursery;            /* Bytes for each thread. TALLY_ZERO: every object is born shared. */
    uint64_t epoch_bytes;        /* Bytes published or logged that start an epoch. */
    uint64_t growth;             /* Percent by which the heap may grow between searches for cycles. */
    uint64_t region_cap;         /* Most objects in a region. TALLY_ZERO: no cap. */
    uint64_t deletion_queue;     /* Suspects that may wait before a trial is due. */
    uint64_t idle_ms;            /* Idleness after which free memory goes back to the system. */
    uint64_t stall_ms;           /* How long a thread may ignore a handshake before a warning names it. */
    tally_barrier barrier;
    tally_switch regions, colors, acyclic, immortal, trials, marking;
    tally_switch helping;      /* Mutators do collector work when it has no CPU of its own. */
    tally_switch huge_pages;   /* Transparent huge pages, once the heap is past a few MiB. */
    tally_switch topology;     /* Ask hwloc about the machine. It calls getenv, on the collector thread. */
    tally_switch conservative; /* Scan each thread's registers and its own C stack too. */
    tally_switch verify;       /* Check each call, poison freed objects, and audit in tally_collect. */
    tally_switch environment;  /* TALLY_OFF: read no variables. Not itself a variable. */
    const char *log;           /* A file, or "stderr": one line for each event. */
    const char *stats;         /* A file: every counter, as JSON, when the heap is destroyed. */
    const char *timeline;      /* A file: Chrome trace JSON. */

    tally_tags tags;

    /* Callbacks run on a mutator's thread, at a safepoint, and never on the collector thread. on_event also
     * runs inside tally_heap_create, tally_heap_destroy and tally_attach. It may call
     * tally_stat, and nothing else, and must return. */
    void (*on_event)(const tally_event *event, void *data);
    /* The heap has passed 7/8 of its limit. It may drop references. Called again once the heap has been
     * under 3/4. */
    void (*on_near_limit)(tally_mutator *m, uint64_t heap_bytes, void *data);
    /* An allocation failed after a full collection. It may drop references, or run finalizers, and return
     * true, which asks for another collection and another try. A request for more than the heap limit
     * calls it once, with no collection, and fails whatever it returns.
     *
     * Inside either of these two, an allocation that fails returns NULL at once, and no fiber may be parked.
     * See tally_roots_pop for leaving them by a jump. */
    bool (*on_out_of_memory)(tally_mutator *m, size_t bytes, void *data);
    void *data;

    uint64_t reserved[32];
} tally_config;

/* Either argument may be NULL. Returns NULL, and fills `error`, on failure. A log or a timeline that cannot
 * be opened fills `error` too, but the heap is returned, and runs without it. */
TALLY_API tally_heap *tally_heap_create(const tally_config *config, tally_error *error);

/* Frees every object, handle and mutator, and runs no finalizers. No other thread may be using the heap. */
TALLY_API void tally_heap_destroy(tally_heap *heap);

/* ---- Types ------------------------------------------------------------------------------------------- */

#define TALLY_ALL_SLOTS SIZE_MAX

/* Call this once with the address of each slot, or each root. */
typedef void tally_slot_fn(tally_slot *slot, void *context);
typedef void tally_root_fn(void **root, void *context);

/* Finds an object's slots. `bytes` is at least the size that was asked for. It runs on any thread, at any
 * time, beside the mutators, and must not call Tally or block. It must report a word as a slot before a
 * reference is stored there, and for as long as one stays. A word that it has once reported must always hold
 * a value, and never raw data. To find the slots it may read the object's other words, and immortal objects
 * or memory outside the heap, but never a slot: the object may be half freed. */
typedef void tally_visitor(void *object, size_t bytes, tally_slot_fn *visit, void *context);

/* Give the slots in one way: `slots`, `offsets` or `visitor`. With none, the type is a leaf. */
typedef struct tally_type_spec {
    const char *name;
    size_t slots;          /* How many slots lie in a row, or TALLY_ALL_SLOTS for all to the object's end. */
    size_t slots_offset;   /* The byte at which that row starts, a multiple of 8. */
    const size_t *offsets; /* The byte offset of each slot. */
    size_t offset_count;
    tally_visitor *visitor;

    /* What the slots may hold: type names, ending in NULL. A name stands for the first type registered under
     * it, now or later, and for that type's subtypes. Default: anything. A type that these declarations keep
     * out of every cycle is never searched. A false declaration can leak, and frees nothing early. */
    const char *const *holds;
    tally_type supertype; /* Must be extensible. What it may hold, this type may hold too. */
    bool extensible;      /* Subtypes may be registered, at any time. */
    bool immortal;        /* Every object of this type comes from tally_alloc_immortal. */

    uint64_t reserved[8];
} tally_type_spec;

/* Copies the spec. Any thread may call these at any time. They return 0 on failure. */
TALLY_API tally_type tally_type_register(tally_heap *heap, const tally_type_spec *spec);
TALLY_API tally_type tally_type_try_register(tally_heap *heap, const tally_type_spec *spec,
                                             tally_error *error);

/* Whether no object of exactly this type can be in a cycle. Once true, it stays true. */
TALLY_API bool tally_type_is_acyclic(tally_heap *heap, tally_type type);
TALLY_API const char *tally_type_name(tally_heap *heap, tally_type type);
TALLY_API tally_type tally_type_of(const void *object);

/* ---- Threads ----------------------------------------------------------------------------------------- */

/* Returns NULL if there is no memory or, with a warning, if a conservative heap cannot find the thread's
 * stack. A thread that exits while attached is detached for it, provided that it does not exit in a blocking
 * section with frames still pushed.
 *
 * A thread with several mutators keeps all but one of them blocked. While it waits in one, as tally_collect,
 * fork and an allocation may, it reaches no safepoint of the others. It keeps them all blocked while it
 * attaches, detaches one that is blocked, or creates or destroys a heap. */
TALLY_API tally_mutator *tally_attach(tally_heap *heap);
TALLY_API void tally_detach(tally_mutator *m);

/* Names the thread in warnings, logs and timelines. */
TALLY_API void tally_set_thread_name(tally_mutator *m, const char *name);

/* A safepoint. Put one in each loop that may run long, but for a short one that allocates in every turn. */
TALLY_INLINE void tally_poll(tally_mutator *m);

/* Safepoints. Between the two, the thread leaves objects and its roots alone, and nobody waits for it.
 * They do not nest. */
TALLY_API void tally_blocking_begin(tally_mutator *m);
TALLY_API void tally_blocking_end(tally_mutator *m);

/* ---- Allocation -------------------------------------------------------------------------------------- */

/* Safepoints. Each gives `bytes` zeroed bytes, which must cover the type's slots, or NULL if there is no
 * memory even after a full collection. Objects are aligned to 8 bytes, or 16 from tally_alloc_aligned. */
TALLY_INLINE void *tally_alloc(tally_mutator *m, tally_type type, size_t bytes);
TALLY_API void *tally_alloc_aligned(tally_mutator *m, tally_type type, size_t bytes);

/* An object that lives until the heap is destroyed, as does all that it points at. It needs no root and no
 * publishing, and references to it are not counted. */
TALLY_API void *tally_alloc_immortal(tally_mutator *m, tally_type type, size_t bytes);

/* ---- Slots ------------------------------------------------------------------------------------------- */

/* None of these is a safepoint, and none can fail. Threads may race on a slot: a load gives one of the values
 * stored, alive, and sees all that the storing thread wrote before. `slot` lies inside `object`. */
TALLY_INLINE void *tally_load(const tally_slot *slot);
TALLY_INLINE void tally_store(tally_mutator *m, void *object, tally_slot *slot, void *value);

/* Sequentially consistent. When the comparison fails, *expected receives the value found. */
TALLY_API void *tally_exchange(tally_mutator *m, void *object, tally_slot *slot, void *value);
TALLY_API bool tally_compare_exchange(tally_mutator *m, void *object, tally_slot *slot, void **expected,
                                      void *value);

/* As `count` stores. The two rows of tally_copy may overlap. */
TALLY_API void tally_copy(tally_mutator *m, void *object, tally_slot *to, const tally_slot *from,
                          size_t count);
TALLY_API void tally_fill(tally_mutator *m, void *object, tally_slot *to, void *value, size_t count);

/* Call this each time a value is about to reach another thread by a route other than a slot or a handle, such
 * as a C queue, even if it is shared already. The sender keeps it alive, by a root or a retain, until the
 * receiver does. Not a safepoint. */
TALLY_API void tally_publish(tally_mutator *m, void *value);

/* ---- Roots ------------------------------------------------------------------------------------------- */

typedef struct tally_frame {
    struct tally_frame *private_previous;
    void **private_roots;
    size_t private_count;
} tally_frame;

/* Makes `count` variables roots of this thread until the pop. It may assign them freely, and no other thread
 * may, but each must hold a value at every safepoint. Popping a frame also pops those pushed after it. So a
 * VM that raises its errors by longjmp or by exceptions pops, where it catches one, a frame that it pushed
 * beforehand, if only an empty one. That also ends any finalizer, or callback for memory, that the error came
 * out of. */
TALLY_INLINE void tally_roots_push(tally_mutator *m, tally_frame *frame, void **roots, size_t count);
TALLY_INLINE void tally_roots_pop(tally_mutator *m, tally_frame *frame);

/* Finds roots that the VM keeps in its own way. It must not call Tally or block. */
typedef void tally_scan_fn(void *data, tally_root_fn *visit, void *context);

typedef struct tally_scanner {
    tally_frame frame;
    tally_scan_fn *private_scan;
    void *private_data;
} tally_scanner;

/* Pushes a frame whose roots a callback finds, such as a value stack. It runs at this thread's safepoints, or
 * on another thread while this one is blocked. Only this thread may put a value in those roots. Pop it with
 * tally_roots_pop(m, &scanner->frame). */
TALLY_API void tally_scanner_push(tally_mutator *m, tally_scanner *scanner, tally_scan_fn *scan, void *data);

/* Roots that belong to no thread. The callback runs once an epoch, on any thread, beside the mutators: call
 * tally_publish on a value each time before it goes into such a root, even from another, and read and write
 * the root atomically. Adding returns false if there is no memory. Once removal returns, the callback is not
 * running and will not run. Removal searches from the newest callback, so use few, each for many roots. */
TALLY_API bool tally_globals_add(tally_heap *heap, tally_scan_fn *scan, void *data);
TALLY_API void tally_globals_remove(tally_heap *heap, tally_scan_fn *scan, void *data);

/* A root that any attached thread may read or destroy. Creation returns NULL if there is no memory. */
TALLY_API tally_handle *tally_handle_create(tally_mutator *m, void *object);
TALLY_API void *tally_handle_get(const tally_handle *handle);
TALLY_API void tally_handle_destroy(tally_mutator *m, tally_handle *handle);

/* Counted roots: a value stays alive while it has had more retains than releases. Any value will do, and one
 * that is no reference is ignored. Once a value is published, any thread may release it. */
TALLY_INLINE void tally_retain(tally_mutator *m, void *value);
TALLY_INLINE void tally_release(tally_mutator *m, void *value);

/* Makes the compiler keep the value, up to this call, where a conservative scan finds it. */
TALLY_INLINE void tally_keep_alive(const void *value);

/* ---- Fibers ------------------------------------------------------------------------------------------ */

/* A stack of frames that is an object: store it, root it and publish it as any other. While it is parked, it
 * keeps alive what its roots held, and Tally does not look at its frames. */
typedef struct tally_fiber tally_fiber;

/* A safepoint. The fiber starts parked and empty. Returns NULL if there is no memory. */
TALLY_API tally_fiber *tally_fiber_create(tally_mutator *m);

/* Puts the fiber's frames on top of this thread's. Frames pushed from now on are the fiber's. */
TALLY_API void tally_fiber_resume(tally_mutator *m, tally_fiber *fiber);

/* A safepoint. Takes the fiber's frames off this thread, and copies their roots. Those must not change until
 * it is resumed, on any thread. Returns false, with the fiber still running, if there is no memory for them.
 */
TALLY_API bool tally_fiber_park(tally_mutator *m, tally_fiber *fiber);

/* ---- Weak references, ephemerons and finalizers ------------------------------------------------------ */

/* An object that refers to a target and does not keep it alive. It is cleared when the target is found dead,
 * before any finalizer of the target runs. A target that is no reference is never cleared. */
typedef struct tally_weak tally_weak;

/* Safepoints, during which the arguments stay alive. They return NULL if there is no memory. An ephemeron is
 * a weak reference to `key` that keeps `value` alive for as long as both it and the key are alive. */
TALLY_API tally_weak *tally_weak_create(tally_mutator *m, void *target);
TALLY_API tally_weak *tally_ephemeron_create(tally_mutator *m, void *key, void *value);

/* The target or key, and an ephemeron's value: whole, or NULL from then on. Not safepoints. A read keeps the
 * target alive for about two epochs. */
TALLY_API void *tally_weak_get(tally_mutator *m, tally_weak *weak);
TALLY_API void *tally_ephemeron_value(tally_mutator *m, tally_weak *ephemeron);

/* Gets the object, whole and rooted. It may do all that a mutator may, and may store the object away. It
 * returns with the frames and the running fibers that it was called with, or leaves by a jump: see
 * tally_roots_pop. If it parks its fiber, only the same mutator may resume that. */
typedef void tally_finalizer(tally_mutator *m, void *object, void *data);

/* Has `finalizer` queued, once, when the object is found dead. The finalizers of objects that die together
 * run in no set order. Not a safepoint. Returns false if there is no memory. */
TALLY_API bool tally_finalizer_add(tally_mutator *m, void *object, tally_finalizer *finalizer, void *data);

/* A safepoint. Runs up to `most` queued finalizers on this thread, and returns how many ran. Finalizers run
 * nowhere else. Inside a finalizer, it runs none. */
TALLY_API size_t tally_finalizers_run(tally_mutator *m, size_t most);

/* A descriptor, for poll or epoll, that is readable while finalizers are queued. The heap owns it: do not
 * read or close it. Returns -1, with errno set, on failure. */
TALLY_API int tally_finalizers_fd(tally_heap *heap);

/* ---- Control ----------------------------------------------------------------------------------------- */

/* A safepoint. Returns once all that was garbage at the call is freed, but for the objects whose finalizers
 * are queued, and what those reach. */
TALLY_API void tally_collect(tally_mutator *m);

/* Starts the same collection, from any thread, and does not wait. It is over once the counter
 * `collections` has reached the result. */
TALLY_API uint64_t tally_collect_async(tally_heap *heap);

/* A safepoint. Collects, and then gives all free memory back to the system. */
TALLY_API void tally_trim(tally_mutator *m);

/* Charges memory outside the heap to an object, so that collection keeps pace with it. A negative amount
 * takes some back, and the object's death takes back the rest. Not a safepoint. Returns false if there is no
 * memory. */
TALLY_API bool tally_charge(tally_mutator *m, void *object, int64_t bytes);

/* ---- Watching ---------------------------------------------------------------------------------------- */

/* A counter's value, from any thread, or UINT64_MAX if there is none of that name. */
TALLY_API uint64_t tally_stat(tally_heap *heap, const char *name);

typedef struct tally_description {
    const char *name;
    const char *help;
    const char *default_value; /* NULL for a counter. */
    char value[256];
    uint64_t reserved[4];
} tally_description;

/* List the counters and the settings: call with 0, 1, 2 and so on, until the result is false. */
TALLY_API bool tally_describe_stat(tally_heap *heap, size_t index, tally_description *description);
TALLY_API bool tally_describe_setting(tally_heap *heap, size_t index, tally_description *description);

/* How many pauses of mutators lasted at least 2^bucket ns and less than twice that. */
TALLY_API uint64_t tally_pause_count(tally_heap *heap, unsigned bucket);

/* A safepoint. Collects, then holds the other threads while it writes the heap in V8's .heapsnapshot format.
 * Returns false, and fills `error` unless that is NULL, on failure. */
TALLY_API bool tally_snapshot(tally_mutator *m, const char *path, tally_error *error);

/* ---- For JITs ---------------------------------------------------------------------------------------- */

/* What a JIT needs to emit the paths of tally_inline.h. docs/jit.md has the sequences. */
typedef struct tally_layout {
    size_t poll, frames, log_next, log_end, spans; /* Byte offsets in a mutator. */
    size_t span_size;
    size_t span_next, span_end, span_free, span_base; /* Byte offsets in a span. */
    size_t inline_bytes;                              /* The largest request that a span serves. */
    ptrdiff_t header;                                 /* The header's byte offset from its object. */
    uint64_t header_mask;                             /* Under this mask, a private object's header is 0, */
    uint64_t header_shared;                           /* and a shared, counted object's is this. */
    uint64_t reserved[8];
} tally_layout;

TALLY_API const tally_layout *tally_jit_layout(void);

#ifdef __cplusplus
}
#endif

#include "tally_inline.h"

#endif
