/* Buffered files whose failures cannot kill the host: a closed pipe or a limit on file size is an errno
 * value, and raises no signal. They are no streams of stdio, since exit flushes those under any thread that
 * is writing, and in the child of a fork too. */
#ifndef TL_OUTPUT_H
#define TL_OUTPUT_H

#include "runtime/base.h"

typedef struct tl_output tl_output;

typedef enum tl_output_mode {
    TL_OUTPUT_REPLACE,
    TL_OUTPUT_APPEND,
    TL_OUTPUT_EXCLUSIVE, /* Replaces, but fails with EWOULDBLOCK while another such output has the file. */
    TL_OUTPUT_IN_TURN    /* Replaces, once no other such output has the file. */
} tl_output_mode;

/* Whether the path stands for stdout or stderr, which are written as they are, in any mode. */
bool tl_output_is_standard(const char *path);

/* Returns NULL, with errno set, on failure. A FIFO must have its reader already. */
tl_output *tl_output_open(const char *path, tl_output_mode mode);

/* After a failure these write nothing. What one format makes must be under 16 KiB. */
void tl_output_bytes(tl_output *out, const char *bytes, size_t count);
void tl_output_text(tl_output *out, const char *text);
void tl_output_format(tl_output *out, const char *format, ...) TL_PRINTF(2);

/* What follows, up to 4 KiB of it, reaches the file whole or not at all, however the process ends. */
void tl_output_begin_record(tl_output *out);

/* These three return 0, or the errno value of the first failure. */
int tl_output_failure(const tl_output *out);
int tl_output_flush(tl_output *out);
int tl_output_close(tl_output *out);

/* Closes without writing what is buffered. */
void tl_output_abandon(tl_output *out);

#endif
