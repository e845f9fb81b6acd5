/* The type table, and the acyclic analysis against a brute-force oracle. */
#include "runtime/testing.h"
#include "tests/support/bare.h"
#include "tests/support/suite.h"

#include <stdio.h>

#define HOLDS(...) ((const char *const[]){__VA_ARGS__, NULL})
#define ADD(...) add((tally_type_spec){__VA_ARGS__})

static tally_heap *heap;

static void create_heap(void) {
    heap = bare_create((tally_config){.heap_limit = TALLY_ZERO});
}

static void destroy_heap(void) {
    bare_destroy(heap);
}

static tally_type add(tally_type_spec spec) {
    tally_error error = {0};
    tally_type type = tally_type_try_register(heap, &spec, &error);
    ck_assert_msg(type, "%s", error.message);
    return type;
}

static bool acyclic(tally_type type) {
    return tally_type_is_acyclic(heap, type);
}

static void visit_nothing(void *object, size_t bytes, tally_slot_fn *visit, void *context) {
    (void)object, (void)bytes, (void)visit, (void)context;
}

static void expect_shape(tally_type type, tl_shape shape, size_t min_bytes) {
    ck_assert_int_eq(heap->types.table[type].shape, shape);
    ck_assert_uint_eq(tl_type_min_bytes(&heap->types.table[type]), min_bytes);
}

START_TEST(specs_are_copied_into_shapes) {
    char name[] = "map";
    size_t offsets[] = {40, 0, 16};
    tally_type map = ADD(.name = name, .offsets = offsets, .offset_count = 3);
    name[0] = 'x';
    offsets[0] = 800;
    ck_assert_str_eq(tally_type_name(heap, map), "map");
    ck_assert_mem_eq(heap->types.table[map].map, ((uint32_t[]){0, 2, 5}), 3 * sizeof(uint32_t));
    expect_shape(map, TL_MAP, 48);
    expect_shape(ADD(.offsets = (const size_t[]){24, 8, 16}, .offset_count = 3), TL_ROW, 32);
    expect_shape(ADD(.slots = 0), TL_LEAF, 0);
    expect_shape(ADD(.slots = 2, .slots_offset = 8), TL_ROW, 24);
    expect_shape(ADD(.slots = TALLY_ALL_SLOTS, .slots_offset = 16), TL_ARRAY, 16);
    expect_shape(ADD(.visitor = visit_nothing), TL_VISITED, 0);
    expect_shape(TL_TYPE_WEAK, TL_ROW, 8);
    ck_assert_str_eq(tally_type_name(heap, TL_TYPE_FIBER_ROOTS), "fiber roots");
    ck_assert(!tally_type_name(heap, 0) && !tally_type_name(heap, 999) && !acyclic(999));
}
END_TEST

static const size_t unaligned[] = {0, 12}, repeated[] = {8, 0, 8};
static const struct {
    tally_type_spec spec;
    const char *cause;
} wrong_specs[] = {
    {{.name = "a\nb", .slots = 1, .visitor = visit_nothing}, "type 'a\\nb': give only one"},
    {{.slots = 1, .slots_offset = 4}, "slots_offset has 4"},
    {{.slots_offset = 8}, "slots is 0"},
    {{.slots = SIZE_MAX - 1}, "slots is"},
    {{.offset_count = 1}, "offsets is NULL"},
    {{.offsets = unaligned, .offset_count = 2}, "offsets has 12"},
    {{.offsets = repeated, .offset_count = 3}, "8 twice"},
    {{.supertype = 99}, "supertype 99"},
    {{.supertype = TL_TYPE_FIBER}, "'fiber' is not extensible"},
    {{.reserved[7] = 1}, "reserved"},
};

START_TEST(wrong_specs_are_explained) {
    tally_error error;
    ck_assert(!tally_type_try_register(heap, &wrong_specs[_i].spec, &error));
    ck_assert_int_eq(error.status, TALLY_ERROR_INVALID);
    assert_contains(error.message, wrong_specs[_i].cause);
    ck_assert(!tally_type_register(heap, &wrong_specs[_i].spec));
    ck_assert_uint_eq(tally_stat(heap, "warnings"), 1);
    ck_assert_uint_eq(ADD(.name = "next"), TL_FIRST_USER_TYPE);
}
END_TEST

START_TEST(verdicts_follow_the_declarations) {
    tally_type record = ADD(.name = "record", .slots = 1, .holds = HOLDS("string", "list"));
    tally_type list = ADD(.name = "list", .slots = 1, .holds = HOLDS("list", "class"));
    ADD(.name = "string");
    ck_assert(!acyclic(record));
    ck_assert(acyclic(ADD(.name = "class", .slots = 4, .immortal = true)));
    ck_assert(acyclic(record) && !acyclic(list));

    tally_type base = ADD(.name = "base", .slots = 1, .holds = HOLDS("string"), .extensible = true);
    ck_assert(acyclic(base) && !acyclic(ADD(.slots = 1, .holds = HOLDS("base"))));
    tally_type watcher = ADD(.slots = 1, .holds = HOLDS("weak reference"));
    ck_assert(!acyclic(watcher) && tl_type_may_hold(heap, watcher, TL_TYPE_WEAK));
}
END_TEST

START_TEST(the_switches_turn_the_analysis_off) {
    heap->options.immortal = false;
    ck_assert(!acyclic(ADD(.slots = 1, .immortal = true)));
    heap->options.acyclic = false;
    tally_type leaf = ADD(.name = "leaf"), box = ADD(.slots = 1, .holds = HOLDS("leaf"));
    ck_assert(acyclic(leaf) && !acyclic(box));
    ck_assert(tl_type_may_hold(heap, box, leaf) && !tl_type_may_hold(heap, box, box));
}
END_TEST

/* ---- The oracle: the transitive closure of every edge that could ever exist --------------------------- */

enum { MOST = 24, FUTURE = MOST, NONE = -1 };

typedef struct model {
    int name, supertype;
    uint32_t holds; /* A set of names. */
    bool leaf, declared, extensible, immortal;
} model;

static model models[MOST];
static int count;

static int first_named(int name) {
    for (int i = 0; i < count; i++)
        if (models[i].name == name)
            return i;
    return NONE;
}

/* FUTURE stands for every type yet to be registered. */
static bool name_covers(int name, int target) {
    int named = first_named(name);
    if (target == FUTURE)
        return named == NONE || models[named].extensible;
    while (target != NONE && target != named)
        target = models[target].supertype;
    return target != NONE;
}

static bool may_hold(int source, int target) {
    for (int at = models[source].leaf ? NONE : source; at != NONE; at = models[at].supertype) {
        if (!models[at].declared && !models[at].leaf)
            return true;
        for (int name = 0; name < MOST; name++)
            if (models[at].holds >> name & 1 && name_covers(name, target))
                return true;
    }
    return false;
}

static void find_reach(uint32_t reach[MOST + 1]) {
    memset(reach, 0, MOST * sizeof *reach);
    reach[FUTURE] = UINT32_MAX;
    for (int from = 0; from < count; from++)
        for (int to = 0; to <= FUTURE && !models[from].immortal; to++)
            if ((to < count || to == FUTURE) && may_hold(from, to))
                reach[from] |= 1u << to;
    for (int via = 0; via <= FUTURE; via++)
        for (int from = 0; from <= FUTURE; from++)
            if (reach[from] >> via & 1)
                reach[from] |= reach[via];
}

static void add_random_type(uint64_t *seed, int total, uint64_t rarity) {
    model *m = &models[count];
    int supertype = (int)bare_random(seed, MOST);
    *m = (model){.name = bare_random(seed, rarity) ? count : (int)bare_random(seed, (uint64_t)total)};
    m->supertype = supertype < count && models[supertype].extensible ? supertype : NONE;
    m->leaf = !bare_random(seed, 6);
    m->declared = bare_random(seed, rarity);
    m->extensible = !bare_random(seed, rarity);
    m->immortal = !bare_random(seed, rarity);

    char names[4][16];
    const char *holds[4] = {0};
    for (uint64_t i = m->declared ? bare_random(seed, 4) : 0; i-- > 0;) {
        int name = (int)bare_random(seed, (uint64_t)total);
        m->holds |= 1u << name;
        snprintf(names[i], sizeof names[i], "t%d", name);
        holds[i] = names[i];
    }
    snprintf(names[3], sizeof names[3], "t%d", m->name);
    ADD(.name = names[3], .slots = !m->leaf, .holds = m->declared ? holds : NULL, .extensible = m->extensible,
        .supertype = m->supertype == NONE ? 0 : (tally_type)(m->supertype + TL_FIRST_USER_TYPE),
        .immortal = m->immortal);
    count++;
}

static bool agrees_with_oracle(uint32_t *were_acyclic) {
    uint32_t reach[MOST + 1], are_acyclic = 0;
    find_reach(reach);
    bool right = true;
    for (int i = 0; i < count; i++) {
        tally_type type = (tally_type)(i + TL_FIRST_USER_TYPE);
        are_acyclic |= (uint32_t)acyclic(type) << i;
        right &= acyclic(type) == !(reach[i] >> i & 1);
        right &= tl_type_may_hold(heap, type, heap->types.count - 1) == may_hold(i, count - 1);
    }
    right &= !(*were_acyclic & ~are_acyclic);
    *were_acyclic = are_acyclic;
    return right;
}

START_TEST(random_graphs_agree_with_the_oracle) {
    for (uint64_t first = 0; first < 1000; first++) {
        uint64_t seed = first, rarity = UINT64_C(4) << bare_random(&seed, 6);
        int total = 2 + (int)bare_random(&seed, MOST - 1);
        uint32_t were_acyclic = 0;
        tl_types_destroy(heap);
        ck_assert(tl_types_init(heap, NULL));
        for (count = 0; count < total;) {
            add_random_type(&seed, total, rarity);
            ck_assert_msg(agrees_with_oracle(&were_acyclic), "seed %d, after %d types", (int)first, count);
        }
    }
}
END_TEST

/* ---- Scale, threads and failure ---------------------------------------------------------------------- */

enum { CAPACITY = TL_MAX_TYPES - TL_FIRST_USER_TYPE, LINKERS = 4 };

static void *link_types(void *first) {
    for (int i = (int)(intptr_t)first; i < CAPACITY - 1; i += LINKERS) {
        char name[16], next[16];
        snprintf(name, sizeof name, "t%d", i);
        snprintf(next, sizeof next, "t%d", i + 1);
        tally_type type = tally_type_register(heap, &(tally_type_spec){name, 1, .holds = HOLDS(next)});
        if (!type || acyclic(type) || strcmp(tally_type_name(heap, type), name) != 0)
            return heap;
    }
    return NULL;
}

/* One last type decides whether the full table is a chain or a ring. */
START_TEST(threads_fill_the_table_with_one_chain) {
    pthread_t threads[LINKERS];
    for (intptr_t i = 0; i < LINKERS; i++)
        ck_assert_int_eq(pthread_create(&threads[i], NULL, link_types, (void *)i), 0);
    for (int i = 0; i < LINKERS; i++) {
        void *failed;
        pthread_join(threads[i], &failed);
        ck_assert_ptr_null(failed);
    }
    char name[16];
    snprintf(name, sizeof name, "t%d", CAPACITY - 1);
    bool ring = _i;
    ADD(.name = name, .slots = ring, .holds = HOLDS("t0"));
    int found = 0;
    for (tally_type type = TL_FIRST_USER_TYPE; type < TL_MAX_TYPES; type++)
        found += acyclic(type);
    ck_assert_int_eq(found, ring ? 0 : CAPACITY);

    tally_error error;
    ck_assert(!tally_type_try_register(heap, &(tally_type_spec){0}, &error));
    assert_contains(error.message, "at most 16380 types");
}
END_TEST

static int allowed_allocations;

static bool fail_when_spent(const char *what) {
    (void)what;
    return allowed_allocations-- <= 0;
}

START_TEST(a_failed_registration_leaves_no_trace) {
    tally_type outer = ADD(.slots = 1, .holds = HOLDS("inner")), inner = 0;
    tally_type_spec spec = {.name = "inner", .slots = 1, .holds = HOLDS("a", "b")};
    int failures = 0;
    for (tl_test.fault = fail_when_spent; !inner; failures += !inner) {
        tally_error error = {0};
        allowed_allocations = failures;
        inner = tally_type_try_register(heap, &spec, &error);
        ck_assert_int_eq(error.status, inner ? TALLY_OK : TALLY_ERROR_MEMORY);
    }
    tl_test.fault = NULL;
    ck_assert(failures >= 2 && inner == outer + 1);
    ADD(.name = "a");
    ADD(.name = "b");
    ck_assert(acyclic(outer) && tl_type_may_hold(heap, outer, inner));
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("types");
    TCase *tests = tcase_create("types");
    tcase_add_checked_fixture(tests, create_heap, destroy_heap);
    tcase_add_test(tests, specs_are_copied_into_shapes);
    tcase_add_loop_test(tests, wrong_specs_are_explained, 0, TL_COUNT_OF(wrong_specs));
    tcase_add_test(tests, verdicts_follow_the_declarations);
    tcase_add_test(tests, the_switches_turn_the_analysis_off);
    tcase_add_test(tests, random_graphs_agree_with_the_oracle);
    tcase_add_loop_test(tests, threads_fill_the_table_with_one_chain, 0, 2);
    tcase_add_test(tests, a_failed_registration_leaves_no_trace);
    suite_add_tcase(suite, tests);
    return suite;
}
