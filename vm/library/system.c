/* The process, the clock and the collector. */
#include "core/primitive.h"

#include <time.h>

extern char **environ;

const char *const features[] = {"r7rs",    "ieee-float", "full-unicode", "posix", "unix",         "gnu-linux",
                                "threads", "srfi-18",    "srfi-124",     "tally", "tally-scheme", NULL};

static Value list_of_strings(Thread *t, const char *const *strings) {
    ListBuilder list;
    list_begin(t, &list);
    for (; *strings; strings++)
        list_add(t, &list, string_from_text(t, *strings));
    return list_end(t, &list, NIL);
}

PRIMITIVE("%features", 0, 0) {
    return list_of_strings(t, features);
}

PRIMITIVE("%environment", 0, 0) {
    return list_of_strings(t, (const char *const *)environ);
}

PRIMITIVE("command-line", 0, 0) {
    return list_of_strings(t, (const char *const *)t->vm->arguments);
}

PRIMITIVE("emergency-exit", 0, 1) {
    Value status = count ? args[0] : TRUE;
    int low_byte = is_fixnum(status) ? (int)(fixnum_of(status) & 255) : 0;
    vm_stop(t->vm, low_byte ? low_byte : status != TRUE && status != fixnum(0));
    unwind(t, UNWIND_EXIT);
}

PRIMITIVE("current-jiffy", 0, 0) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return fixnum(now.tv_sec * 1000000 + now.tv_nsec / 1000);
}

PRIMITIVE("jiffies-per-second", 0, 0) {
    return fixnum(1000000);
}

PRIMITIVE("current-second", 0, 0) {
    return make_flonum(t, MORTAL, seconds_now());
}

PRIMITIVE("collect-garbage", 0, 0) {
    tally_collect(t->m);
    tally_finalizers_run(t->m, SIZE_MAX);
    return UNSPECIFIED;
}

PRIMITIVE("collector-statistic", 1, 1) {
    const char *name = text_or_null(t, args[0]);
    uint64_t value = name ? tally_stat(t->vm->heap, name) : UINT64_MAX;
    return value == UINT64_MAX ? FALSE : fixnum((int64_t)value);
}

/* A tally_weak has no Header, so an object of ours wraps it. */
PRIMITIVE("make-ephemeron", 2, 2) {
    Value weak = tally_ephemeron_create(t->m, args[0], args[1]);
    if (!weak)
        fail_memory(t);
    tally_frame frame;
    tally_roots_push(t->m, &frame, &weak, 1);
    Value ephemeron = object_of(t, KIND_EPHEMERON, &weak, 1);
    tally_roots_pop(t->m, &frame);
    return ephemeron;
}

static tally_weak *ephemeron_arg(Thread *t, Value v) {
    return slot_of(object_arg(t, v, KIND_EPHEMERON), 0);
}

static Value or_false(Value v) {
    return v ? v : FALSE;
}

PRIMITIVE("ephemeron-broken?", 1, 1) {
    return boolean(!tally_weak_get(t->m, ephemeron_arg(t, args[0])));
}

PRIMITIVE("ephemeron-key", 1, 1) {
    return or_false(tally_weak_get(t->m, ephemeron_arg(t, args[0])));
}

PRIMITIVE("ephemeron-datum", 1, 1) {
    return or_false(tally_ephemeron_value(t->m, ephemeron_arg(t, args[0])));
}

/* To be an operand is all that its argument needs. */
PRIMITIVE("reference-barrier", 1, 1) {
    return UNSPECIFIED;
}
