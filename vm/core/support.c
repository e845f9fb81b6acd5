#include "core/support.h"

#include "core/vm.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static _Noreturn void die(void) {
    fputs("tally-scheme: error: out of memory\n", stderr);
    _Exit(1);
}

static void *checked(void *memory) {
    if (!memory)
        die();
    return memory;
}

void *resize(void *memory, size_t bytes) {
    return checked(realloc(memory, bytes));
}

void *zeroed(size_t bytes) {
    return checked(calloc(1, bytes));
}

typedef struct ArenaChunk {
    struct ArenaChunk *next;
} ArenaChunk;

void *arena_take(Arena *arena, size_t bytes) {
    enum { CHUNK_BYTES = 32768 };
    bytes = (bytes + 7) & ~(size_t)7;
    if (bytes >= arena->left) {
        ArenaChunk *chunk = zeroed(sizeof *chunk + bytes + CHUNK_BYTES);
        chunk->next = arena->chunks;
        *arena = (Arena){chunk, (char *)(chunk + 1), bytes + CHUNK_BYTES};
    }
    arena->left -= bytes;
    arena->next += bytes;
    return arena->next - bytes;
}

void arena_free(Arena *arena) {
    for (ArenaChunk *chunk = arena->chunks, *next; chunk; chunk = next) {
        next = chunk->next;
        free(chunk);
    }
    *arena = (Arena){0};
}

void *arena_grow(Arena *arena, void *items, int count, size_t item_bytes) {
    if (count & (count - 1)) /* The capacity is the next power of two. */
        return items;
    void *larger = arena_take(arena, (count ? 2 * (size_t)count : 1) * item_bytes);
    return count ? memcpy(larger, items, (size_t)count * item_bytes) : larger;
}

bool buffer_try_reserve(Buffer *buffer, size_t count) {
    if (buffer->length + count < buffer->capacity)
        return true;
    size_t capacity = 2 * buffer->length + count + 64;
    char *bytes = realloc(buffer->bytes, capacity);
    if (!bytes)
        return false;
    buffer->bytes = bytes;
    buffer->capacity = capacity;
    return true;
}

char *buffer_reserve(Buffer *buffer, size_t count) {
    if (buffer_try_reserve(buffer, count))
        return buffer->bytes + buffer->length;
    if (buffer->owner)
        fail_buffer(buffer->owner);
    die();
}

void buffer_free(Buffer *buffer) {
    free(buffer->bytes);
    *buffer = (Buffer){.owner = buffer->owner};
}

void buffer_add(Buffer *buffer, const void *bytes, size_t count) {
    if (count)
        memcpy(buffer_reserve(buffer, count), bytes, count);
    buffer->length += count;
}

void buffer_add_text(Buffer *buffer, const char *text) {
    buffer_add(buffer, text, strlen(text));
}

void buffer_add_char(Buffer *buffer, uint32_t c) {
    static const uint32_t first_bits[] = {0, 0, 0xC0, 0xE0, 0xF0};
    size_t count = c < 0x80 ? 1 : c < 0x800 ? 2 : c < 0x10000 ? 3 : 4;
    char *bytes = buffer_reserve(buffer, count);
    for (size_t i = count - 1; i > 0; i--, c >>= 6)
        bytes[i] = (char)(0x80 | (c & 63));
    bytes[0] = (char)(first_bits[count] | c);
    buffer->length += count;
}

void buffer_format(Buffer *buffer, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    size_t count = (size_t)vsnprintf(NULL, 0, format, arguments);
    va_end(arguments);
    va_start(arguments, format);
    vsnprintf(buffer_reserve(buffer, count), count + 1, format, arguments);
    va_end(arguments);
    buffer->length += count;
}

const char *buffer_text(Buffer *buffer) {
    *buffer_reserve(buffer, 0) = 0;
    return buffer->bytes;
}

size_t utf8_length(char first) {
    uint8_t byte = (uint8_t)first;
    return byte < 0xC2 || byte > 0xF4 ? 1 : byte < 0xE0 ? 2 : byte < 0xF0 ? 3 : 4;
}

uint32_t utf8_next(const char *bytes, size_t length, size_t *position) {
    enum { REPLACEMENT = 0xFFFD };
    uint32_t c = (uint8_t)bytes[(*position)++];
    size_t count = utf8_length((char)c);
    if (count == 1)
        return c < 0x80 ? c : REPLACEMENT;
    c &= 0x7Fu >> count;
    for (size_t i = 1; i < count; i++) {
        if (*position >= length || (bytes[*position] & 0xC0) != 0x80)
            return REPLACEMENT;
        c = c << 6 | (bytes[(*position)++] & 63);
    }
    bool overlong = c < (count == 4 ? 0x10000u : count == 3 ? 0x800u : 0x80u);
    return overlong || c > 0x10FFFF || (c >= 0xD800 && c <= 0xDFFF) ? REPLACEMENT : c;
}

typedef struct TableEntry {
    const void *key, *subkey;
    void *value;
} TableEntry;

static TableEntry *probe(const Table *table, const void *key, const void *subkey) {
    uint64_t hash = ((uintptr_t)key + 31 * (uintptr_t)subkey) * UINT64_C(0x9E3779B97F4A7C15) >> 32;
    for (;; hash++) {
        TableEntry *entry = &table->entries[hash & (table->capacity - 1)];
        if (!entry->key || (entry->key == key && entry->subkey == subkey))
            return entry;
    }
}

void *table_get(const Table *table, const void *key, const void *subkey) {
    return table->count ? probe(table, key, subkey)->value : NULL;
}

void **table_at(Table *table, const void *key, const void *subkey) {
    if (2 * table->count >= table->capacity) {
        Table old = *table;
        table->capacity = old.capacity ? 2 * old.capacity : 32;
        table->entries = zeroed(table->capacity * sizeof(TableEntry));
        for (size_t i = 0; i < old.capacity; i++)
            if (old.entries[i].key)
                *probe(table, old.entries[i].key, old.entries[i].subkey) = old.entries[i];
        free(old.entries);
    }
    TableEntry *entry = probe(table, key, subkey);
    table->count += !entry->key;
    entry->key = key;
    entry->subkey = subkey;
    return &entry->value;
}

void table_clear(Table *table) {
    free(table->entries);
    *table = (Table){0};
}
