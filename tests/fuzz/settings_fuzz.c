/* The first byte picks a variable, and the rest is its value. A value is refused in one line that names the
 * variable, or else what Tally shows for it reads back as the same. */
#include "runtime/heap.h"
#include "runtime/text.h"

#include <stdlib.h>
#include <unistd.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static tally_heap heap;
static tl_option_warnings warnings;
static tally_error error;

static void require(bool condition, const char *what) {
    if (!condition)
        tl_abort("%s", what);
}

static bool read_with(const char *variable, const char *value) {
    static char entry[2 * TL_PATH_BYTES];
    snprintf(entry, sizeof entry, "%s=%s", variable, value);
    char *only[] = {entry, NULL}, **saved = environ;
    environ = only; /* setenv would keep every value for good. */
    bool accepted =
        tl_options_read(&heap.options, &(tally_config){.heap_limit = TALLY_ZERO}, &warnings, &error);
    environ = saved;
    return accepted;
}

static void try_value(size_t index, const char *name, const char *value) {
    char variable[64];
    snprintf(variable, sizeof variable, "TALLY_%s", name);
    for (char *letter = variable; *letter; letter++)
        *letter = tl_text_upper(*letter);
    if (!read_with(variable, value)) {
        require(strstr(error.message, variable) && !strchr(error.message, '\n'), "the error is unclear");
        return;
    }
    require(heap.options.heap_limit >= TL_MIB && heap.options.epoch_bytes, "a value is out of range");
    if (*heap.options.log || *heap.options.stats || *heap.options.timeline)
        return; /* Paths are shown with escapes. */
    tally_description first, second;
    tally_describe_setting(&heap, index, &first);
    require(read_with(variable, first.value), "the value shown is refused");
    tally_describe_setting(&heap, index, &second);
    require(strcmp(first.value, second.value) == 0, "the value shown reads back as another");
}

static void try_name(const char *name) {
    char variable[TL_PATH_BYTES + 8];
    snprintf(variable, sizeof variable, "TALLY_?%s", name);
    require(read_with(variable, "1") && warnings.count == 1, "an unknown name gets no warning");
    require(!strchr(warnings.text[0], '\n'), "the warning is not one line");
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    char text[TL_PATH_BYTES];
    if (!size || size > sizeof text)
        return 0;
    memcpy(text, data + 1, size - 1);
    text[size - 1] = '\0';
    tally_description setting;
    size_t index = data[0] % 32;
    if (tally_describe_setting(&heap, index, &setting))
        try_value(index, setting.name, text);
    else
        try_name(text);
    return 0;
}
