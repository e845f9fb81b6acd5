/* Containers in C memory. When that runs out the process ends with an error, unless a Buffer has an owner. */
#ifndef SCHEME_SUPPORT_H
#define SCHEME_SUPPORT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

void *resize(void *memory, size_t bytes);
void *zeroed(size_t bytes);

/* Zeroed memory that is freed all at once. */
typedef struct Arena {
    struct ArenaChunk *chunks;
    char *next;
    size_t left;
} Arena;

void *arena_take(Arena *arena, size_t bytes);
void arena_free(Arena *arena);

/* A list that grows in an arena. */
#define LIST(type)                                                                                           \
    struct {                                                                                                 \
        type *items;                                                                                         \
        int count;                                                                                           \
    }
#define APPEND(arena, list, item)                                                                            \
    ((list).items = arena_grow(arena, (list).items, (list).count, sizeof *(list).items),                     \
     (list).items[(list).count++] = (item))
void *arena_grow(Arena *arena, void *items, int count, size_t item_bytes);

typedef struct Buffer {
    char *bytes;
    size_t length, capacity;
    struct Thread *owner; /* If it has one, a failure to grow is an error in that thread. */
} Buffer;

/* Makes room for `count` more bytes and a NUL, and returns where they go. */
char *buffer_reserve(Buffer *buffer, size_t count);
/* The same, but returns false if there is no memory. */
bool buffer_try_reserve(Buffer *buffer, size_t count);
/* Leaves it empty, and fit for use. */
void buffer_free(Buffer *buffer);
void buffer_add(Buffer *buffer, const void *bytes, size_t count);
void buffer_add_text(Buffer *buffer, const char *text);
void buffer_add_char(Buffer *buffer, uint32_t c);
void buffer_format(Buffer *buffer, const char *format, ...) __attribute__((format(printf, 2, 3)));
const char *buffer_text(Buffer *buffer);

/* How long a character is, by its first byte. */
size_t utf8_length(char first);
/* Decodes the character at *position and steps over it. A malformed byte gives U+FFFD. */
uint32_t utf8_next(const char *bytes, size_t length, size_t *position);

/* A map from two words to one. The first is never NULL. Objects do not move, so addresses make good keys. */
typedef struct Table {
    struct TableEntry *entries;
    size_t count, capacity;
} Table;

void *table_get(const Table *table, const void *key, const void *subkey);
/* Adds an entry of NULL if there is none. The result is valid until the next call. */
void **table_at(Table *table, const void *key, const void *subkey);
void table_clear(Table *table);

#endif
