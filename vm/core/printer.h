#ifndef SCHEME_PRINTER_H
#define SCHEME_PRINTER_H

#include "core/vm.h"

typedef enum Style {
    STYLE_DISPLAY,
    STYLE_WRITE,  /* Labels mark cycles. */
    STYLE_SHARED, /* Labels mark all sharing. */
    STYLE_BRIEF   /* As STYLE_WRITE, but cut short, for messages. It never fails. */
} Style;

/* Not a safepoint, so all that it reaches stays alive, whatever other threads do. */
void print(Thread *t, Buffer *out, Value v, Style style);

#endif
