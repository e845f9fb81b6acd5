/* Streams whose failures cannot kill the host: a closed pipe or a limit on file size sets ferror and errno,
 * and raises no signal. */
#ifndef TL_OUTPUT_H
#define TL_OUTPUT_H

#include "runtime/base.h"

#include <stdio.h>

typedef enum tl_output_mode {
    TL_OUTPUT_REPLACE,
    TL_OUTPUT_APPEND,
    TL_OUTPUT_EXCLUSIVE /* Replaces, but fails with EWOULDBLOCK while another such stream has the file. */
} tl_output_mode;

/* Whether the path stands for stdout or stderr, which are written as they are, in any mode. */
bool tl_output_is_standard(const char *path);

/* Returns NULL, with errno set, on failure. A FIFO must have its reader already. */
FILE *tl_output_open(const char *path, tl_output_mode mode);

/* Returns 0 if all that was written arrived, and otherwise an errno value. */
int tl_output_close(FILE *file);

/* Closes without writing what is buffered. */
void tl_output_abandon(FILE *file);

#endif
