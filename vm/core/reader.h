#ifndef SCHEME_READER_H
#define SCHEME_READER_H

#include "core/port.h"

/* The next datum, or END_OF_FILE. */
Value read_datum(Thread *t, Port *port);

/* Every datum of a file, as a list of immortal SourcePairs. `file` indexes vm->files, or is PRELUDE_FILE. */
enum { PRELUDE_FILE = UINT16_MAX };
Value read_source(Thread *t, Port *port, uint16_t file);

typedef struct CharName {
    const char *name;
    uint32_t c;
} CharName;

/* It ends with a name of NULL. */
extern const CharName char_names[];

bool is_delimiter(int32_t c);

#endif
