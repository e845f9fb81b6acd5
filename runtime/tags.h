/* Checks how a VM tags its values, and puts that in the form that the inline paths use. */
#ifndef TL_TAGS_H
#define TL_TAGS_H

#include "runtime/options.h"

/* Sets tags, reference_tag and aligns_all in the options. */
bool tl_tags_prepare(tl_options *options, const tally_tags *tags, tally_error *error);

#endif
