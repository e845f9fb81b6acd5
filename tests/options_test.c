/* Settings, from the config struct and from the environment, and the page that lists them. */
#include "runtime/limits.h"
#include "runtime/values.h"
#include "tests/support/bare.h"
#include "tests/support/scratch.h"
#include "tests/support/suite.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static tally_heap heap;
static tl_option_warnings warnings;
static tally_error error;

static void clear_environment(void) {
    clearenv();
}

static bool read_options(tally_config config) {
    return tl_options_read(&heap.options, &config, &warnings, &error);
}

static const char *value_of(const char *name) {
    static tally_description setting;
    for (size_t i = 0; tally_describe_setting(&heap, i, &setting); i++)
        if (strcasecmp(setting.name, name) == 0)
            return setting.value;
    return "no such setting";
}

static bool read_typed(const char *variable, const char *text) {
    setenv(variable, text, true);
    return read_options((tally_config){0});
}

START_TEST(defaults_are_as_described) {
    ck_assert(read_options((tally_config){0}));
    tally_description setting;
    for (size_t i = 0; tally_describe_setting(&heap, i, &setting); i++)
        if (strncmp(setting.name, "heap_limit", strlen("heap_limit")) != 0)
            ck_assert_str_eq(setting.value, setting.default_value);
    tl_limits limits = tl_limits_read("");
    ck_assert_uint_eq(heap.options.heap_limit,
                      limits.memory_is_limited ? limits.memory * 85 / 100 : UINT64_MAX);
    ck_assert(heap.options.nursery == TL_MIB && heap.options.nursery_is_default);
    ck_assert_uint_eq(warnings.count, 0);
}
END_TEST

static const char *const accepted[][3] = {
    {"TALLY_HEAP_LIMIT", "1.5G", "1536M"},
    {"TALLY_HEAP_LIMIT", "1Gi", "1G"},
    {"TALLY_HEAP_LIMIT", "512mb", "512M"},
    {"TALLY_HEAP_LIMIT", " 64 M ", "64M"},
    {"TALLY_HEAP_LIMIT", "\"2G\"", "2G"},
    {"TALLY_HEAP_LIMIT", "'2 GiB'\r", "2G"},
    {"TALLY_HEAP_LIMIT", ".5t", "512G"},
    {"TALLY_HEAP_LIMIT", "1048576B", "1M"},
    {"TALLY_HEAP_LIMIT", "0", "none"},
    {"TALLY_HEAP_LIMIT", "None", "none"},
    {"TALLY_HEAP_LIMIT_PERCENT", "40", "40"},
    {"TALLY_NURSERY", "off", "0"},
    {"TALLY_NURSERY", "0", "0"},
    {"TALLY_NURSERY", "1", "1"},
    {"TALLY_NURSERY", "1M", "1M"},
    {"TALLY_NURSERY", "AUTO", "auto"},
    {"TALLY_NURSERY", "", "auto"},
    {"TALLY_NURSERY", " \r", "auto"},
    {"TALLY_EPOCH_BYTES", "1", "1"},
    {"TALLY_GROWTH", "1000 %", "1000"},
    {"TALLY_REGION_CAP", "0", "none"},
    {"TALLY_REGION_CAP", "4k", "4096"},
    {"TALLY_DELETION_QUEUE", "0", "0"},
    {"TALLY_IDLE_MS", "1.5s", "1500"},
    {"TALLY_STALL_MS", "010 ms", "10"},
    {"TALLY_BARRIER", "Steele\r", "steele"},
    {"TALLY_VERIFY", "ON", "on"},
    {"TALLY_VERIFY", "\"\"", "off"},
    {"TALLY_REGIONS", "0", "off"},
    {"TALLY_LOG", "1", "stderr"},
    {"TALLY_STATS", "\"my file\"\r", "my file"},
    {"TALLY_TIMELINE", "off", "none"},
};

START_TEST(values_are_read_as_meant) {
    ck_assert_msg(read_typed(accepted[_i][0], accepted[_i][1]), "%s", error.message);
    ck_assert_str_eq(value_of(accepted[_i][0] + strlen("TALLY_")), accepted[_i][2]);
    ck_assert_uint_eq(warnings.count, 0);
}
END_TEST

static const char *const refused[][2] = {
    {"TALLY_HEAP_LIMIT", "-1"},
    {"TALLY_HEAP_LIMIT", "1,5G"},
    {"TALLY_HEAP_LIMIT", "12X"},
    {"TALLY_HEAP_LIMIT", "99999999P"},
    {"TALLY_HEAP_LIMIT", "18446744073709551615"},
    {"TALLY_HEAP_LIMIT", "18446744073709551616"},
    {"TALLY_HEAP_LIMIT", "512"},
    {"TALLY_HEAP_LIMIT", "101%"},
    {"TALLY_HEAP_LIMIT", "G"},
    {"TALLY_HEAP_LIMIT", "1G\n2G"},
    {"TALLY_HEAP_LIMIT", "0.0000001K"},
    {"TALLY_HEAP_LIMIT", "\"2G"},
    {"TALLY_HEAP_LIMIT", "1e9"},
    {"TALLY_NURSERY", "2G"},
    {"TALLY_NURSERY", "1.5"},
    {"TALLY_EPOCH_BYTES", "0"},
    {"TALLY_GROWTH", "0"},
    {"TALLY_GROWTH", "1001"},
    {"TALLY_REGION_CAP", "1KB"},
    {"TALLY_IDLE_MS", "5m"},
    {"TALLY_BARRIER", "yuasa"},
    {"TALLY_BARRIER", "dijkstra steele"},
    {"TALLY_VERIFY", "o"},
    {"TALLY_STATS", "on"},
};

START_TEST(errors_name_the_variable_and_what_it_takes) {
    ck_assert(!read_typed(refused[_i][0], refused[_i][1]));
    ck_assert_int_eq(error.status, TALLY_ERROR_INVALID);
    assert_contains(error.message, refused[_i][0]);
    assert_contains(error.message, "it takes");
    ck_assert_ptr_null(strchr(error.message, '\n'));
}
END_TEST

START_TEST(a_long_path_is_not_cut_short) {
    char path[TL_PATH_BYTES + 1] = "";
    memset(path, 'x', TL_PATH_BYTES);
    ck_assert(!read_options((tally_config){.stats = path}));
    ck_assert(!read_typed("TALLY_LOG", path));
    ck_assert(read_typed("TALLY_LOG", path + 1));
    ck_assert_str_eq(heap.options.log, path + 1);
}
END_TEST

START_TEST(a_misspelling_gets_the_nearest_name) {
    ck_assert(read_typed("TALLY_HEAP_LIMT", "1G"));
    ck_assert(read_typed("TALLY_colours", "off"));
    ck_assert_uint_eq(warnings.count, 2);
    ck_assert_str_eq(warnings.text[0],
                     "TALLY_HEAP_LIMT is not a setting, and is ignored; the nearest is TALLY_HEAP_LIMIT");
    assert_contains(warnings.text[1], "TALLY_COLORS");
    for (char name[] = "TALLY_A"; name[6] <= 'Z'; name[6]++)
        ck_assert(read_typed(name, "1"));
    ck_assert_uint_eq(warnings.count, TL_OPTION_WARNINGS);
}
END_TEST

START_TEST(variables_override_the_config_unless_turned_off) {
    tally_config config = {.heap_limit = 8 * TL_MIB,
                           .heap_limit_percent = 10,
                           .nursery = TALLY_ZERO,
                           .growth = 7,
                           .barrier = TALLY_STEELE,
                           .colors = TALLY_OFF,
                           .log = "file"};
    setenv("TALLY_HEAP_LIMIT", "50%", true);
    setenv("TALLY_COLORS", "on", true);
    setenv("TALLY_GROWTH", "", true);
    setenv("TALLY_LOG", "none", true);
    setenv("TALLY_UNKNOWN", "1", true);
    const tl_options *options = &heap.options;
    ck_assert(read_options(config));
    ck_assert_uint_eq(options->heap_limit, tl_limits_read("").memory / 2);
    ck_assert(options->colors && options->steele && options->growth == 7 && !*options->log);
    ck_assert(!options->nursery && !options->nursery_is_default);

    config.environment = TALLY_OFF;
    ck_assert(read_options(config));
    ck_assert(options->heap_limit == 8 * TL_MIB && !options->colors && !warnings.count);
    ck_assert_str_eq(options->log, "file");
    ck_assert(!options->topology);
    config.topology = TALLY_ON;
    ck_assert(read_options(config) && options->topology);
}
END_TEST

static const struct {
    tally_config config;
    const char *field;
} wrong_configs[] = {
    {{.heap_limit = 4096}, "config.heap_limit "},
    {{.heap_limit_percent = 101}, "config.heap_limit_percent"},
    {{.epoch_bytes = TALLY_ZERO}, "config.epoch_bytes"},
    {{.barrier = (tally_barrier)3}, "config.barrier"},
    {{.verify = (tally_switch)-1}, "config.verify"},
    {{.environment = (tally_switch)3}, "config.environment"},
    {{.reserved[31] = 1}, "config.reserved"},
    {{.tags.reserved[2] = 1}, "tags.reserved"},
    {{.tags = {.mask = 1, .match = 2}}, "tags.match"},
    {{.tags = {.mask = 0xFF}}, "tags.mask"},
    {{.tags = {.mask = 1, .match = 1}}, "tags.address_mask"},
    {{.tags = {.tag_bits = 3, .reference_tags = 0x27}}, "tags.address_mask must clear"},
    {{.tags = {.tag_bits = 3, .reference_tags = 0x26, .address_mask = ~UINT64_C(3)}}, "but keeps 0x4"},
    {{.tags = {.address_mask = 7}}, "tags.address_mask"},
    {{.tags = {.tag_bits = 7, .reference_tags = 1}}, "tags.tag_bits"},
    {{.tags = {.reference_tags = 1}}, "tags.tag_bits"},
    {{.tags = {.tag_bits = 2, .tag_shift = 63, .reference_tags = 1}}, "tags.tag_shift"},
    {{.tags = {.tag_bits = 5, .reference_tags = 1}}, "tags.tag_shift and tag_bits cover"},
    {{.tags = {.tag_bits = 2, .tag_shift = 46, .reference_tags = 1}}, "tags.tag_shift and tag_bits cover"},
#ifndef __x86_64__
    {{.tags = {.mask = UINT64_MAX << 47}}, "tags.mask covers some of bits 4 to 47"},
    {{.tags = {.address_mask = UINT64_MAX >> 17}}, "tags.address_mask must keep bits 4 to 47"},
    {{.tags = {.tag_bits = 4, .tag_shift = 47, .reference_tags = 1}}, "tags.tag_shift and tag_bits cover"},
#endif
    {{.tags = {.tag_bits = 2}}, "tags.reference_tags"},
    {{.tags = {.tag_bits = 2, .reference_tags = 0x11}}, "tags.reference_tags"},
    {{.tags = {.mask = 1, .tag_bits = 2, .reference_tags = 2}}, "tags.reference_tags"},
};

START_TEST(errors_name_the_field) {
    ck_assert(!read_options(wrong_configs[_i].config));
    ck_assert_int_eq(error.status, TALLY_ERROR_INVALID);
    assert_contains(error.message, wrong_configs[_i].field);
    ck_assert(!tl_options_read(&heap.options, &wrong_configs[_i].config, &warnings, NULL));
}
END_TEST

START_TEST(any_spelling_of_a_size_is_exact) {
    static const char *const pads[] = {"", " ", "\t", "\r"}, *const quotes[] = {"", "\"", "'"};
    static const char *const tails[] = {"", "B", "b", "i", "iB", "IB"};
    uint64_t seed = (uint64_t)_i;
    for (int round = 0; round < 2000; round++) {
        uint64_t eighths = bare_random(&seed, UINT64_C(1) << 16), power = bare_random(&seed, 5), value;
        const char *quote = quotes[bare_random(&seed, 3)], *pad = pads[bare_random(&seed, 4)];
        const char *letters = bare_random(&seed, 2) ? "KMGTP" : "kmgtp";
        char typed[64], text[64];
        snprintf(typed, sizeof typed, "%s%s%" PRIu64 ".%03" PRIu64 "%s%c%s%s%s", pad, quote, eighths / 8,
                 eighths % 8 * 125, pad, letters[power], tails[bare_random(&seed, 6)], quote, pad);
        uint64_t meant = eighths << (10 * power + 7);
        bool right =
            tl_value_trim(typed, text, sizeof text) && tl_value_bytes(text, &value) && value == meant;
        tl_value_show_bytes(meant, text, sizeof text);
        ck_assert_msg(right && tl_value_bytes(text, &value) && value == meant, "seed %d: '%s'", _i, typed);
    }
}
END_TEST

/* The rule as tally.h words it. */
static uint64_t object_by_the_rule(const tally_tags *tags, uint64_t value) {
    uint64_t tag = value >> tags->tag_shift & ((1u << tags->tag_bits) - 1);
    if ((value & tags->mask) != tags->match || (tags->tag_bits && !(tags->reference_tags >> tag & 1)))
        return 0;
    return tags->address_mask ? value & tags->address_mask : value;
}

static tally_tags random_tags(uint64_t *seed) {
    static const uint64_t spare[] = {0, 1, 7, UINT64_C(0xFFFF) << 48, UINT64_C(0xFFFF) << 48 | 7};
    static const uint32_t shifts[] = {0, 1, 48, 58, 61};
    tally_tags tags = {.mask = spare[bare_random(seed, 5)], .address_mask = ~spare[bare_random(seed, 5)]};
    tags.match = bare_random(seed, 2) ? tags.mask & bare_random(seed, UINT64_MAX) : 0;
    tags.tag_bits = (uint32_t)bare_random(seed, 7);
    if (tags.tag_bits) {
        tags.tag_shift = shifts[bare_random(seed, 5)];
        tags.reference_tags = bare_random(seed, UINT64_MAX) >> (64 - (1u << tags.tag_bits));
    }
    return tags;
}

static uint64_t decode(uint64_t value) {
    return (uintptr_t)tally_fast_object(&heap.options.tags, (void *)(uintptr_t)value);
}

START_TEST(the_inline_test_of_tags_follows_the_rule) {
    uint64_t seed = (uint64_t)_i, schemes = 0;
    for (int round = 0; round < 300; round++) {
        tally_tags tags = random_tags(&seed);
        if (!read_options((tally_config){.heap_limit = TALLY_ZERO, .tags = tags}))
            continue;
        schemes++;
        bool right = !decode(0);
        for (int i = 0; i < 100; i++) {
            uint64_t object = bare_random(&seed, UINT64_C(1) << 44) << 3,
                     noise = bare_random(&seed, UINT64_MAX);
            uint64_t tagged = (noise & ~tags.mask) | tags.match;
            uint64_t field = ((UINT64_C(1) << tags.tag_bits) - 1) << tags.tag_shift;
            right &= decode(object) == object_by_the_rule(&tags, object);
            right &= decode(noise) == object_by_the_rule(&tags, noise);
            right &= decode(tagged) == object_by_the_rule(&tags, tagged);
            object &= ~field;
            right &= decode(object | heap.options.reference_tag) == object;
        }
        ck_assert_msg(right, "seed %d, round %d", _i, round);
    }
    ck_assert_uint_gt(schemes, 50);
    ck_assert(read_options((tally_config){0}) && !heap.options.tags.plain);
}
END_TEST

static size_t count_rows(const char *page, const char *heading) {
    const char *start = strstr(page, heading);
    ck_assert_msg(start, "no heading %s", heading);
    const char *end = strstr(start + 1, "\n#");
    size_t rows = 0;
    for (const char *at = start; (at = strstr(at + 1, "\n| `")) && (!end || at < end);)
        rows++;
    return rows;
}

START_TEST(the_docs_match_the_tables) {
    const char *page = scratch_read(TALLY_SOURCE_DIR "/docs/settings.md");
    tally_description item;
    char row[512];
    size_t i = 0;
    for (; tally_describe_setting(&heap, i, &item); i++) {
        snprintf(row, sizeof row, "\n| `%s` | %s | %s | %s |\n", item.name, item.default_value,
                 tl_options_takes(i), item.help);
        ck_assert_msg(strstr(page, row), "docs/settings.md lacks this row:%s", row);
    }
    ck_assert_uint_eq(count_rows(page, "\n## Settings\n"), i);
    for (i = 0; tally_describe_stat(&heap, i, &item); i++) {
        snprintf(row, sizeof row, "\n| `%s` | %s |\n", item.name, item.help);
        ck_assert_msg(strstr(page, row), "docs/settings.md lacks this row:%s", row);
    }
    ck_assert_uint_eq(count_rows(page, "\n## Counters\n"), i);
}
END_TEST

Suite *test_suite(void) {
    Suite *suite = suite_create("options");
    TCase *tests = tcase_create("options");
    tcase_add_checked_fixture(tests, clear_environment, NULL);
    tcase_add_test(tests, defaults_are_as_described);
    tcase_add_loop_test(tests, values_are_read_as_meant, 0, TL_COUNT_OF(accepted));
    tcase_add_loop_test(tests, errors_name_the_variable_and_what_it_takes, 0, TL_COUNT_OF(refused));
    tcase_add_test(tests, a_long_path_is_not_cut_short);
    tcase_add_test(tests, a_misspelling_gets_the_nearest_name);
    tcase_add_test(tests, variables_override_the_config_unless_turned_off);
    tcase_add_loop_test(tests, errors_name_the_field, 0, TL_COUNT_OF(wrong_configs));
    tcase_add_loop_test(tests, any_spelling_of_a_size_is_exact, 0, 3);
    tcase_add_loop_test(tests, the_inline_test_of_tags_follows_the_rule, 0, 3);
    tcase_add_test(tests, the_docs_match_the_tables);
    suite_add_tcase(suite, tests);
    return suite;
}
