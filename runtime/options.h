/* The settings of one heap: the config struct, then the TALLY_* variables over it, then the defaults. */
#ifndef TL_OPTIONS_H
#define TL_OPTIONS_H

#include "runtime/base.h"

#define TL_PATH_BYTES 4096
#define TL_OPTION_WARNINGS 8

/* Fixed once the heap runs. */
typedef struct tl_options {
    uint64_t heap_limit;         /* UINT64_MAX: none. */
    uint64_t heap_limit_percent; /* 0 unless the limit came from a percentage. */
    uint64_t nursery;            /* 0: off. */
    bool nursery_is_default;     /* Then the caches choose its size, and it grows while much survives. */
    uint64_t epoch_bytes;
    uint64_t growth;
    uint64_t region_cap; /* UINT64_MAX: none. */
    uint64_t deletion_queue;
    uint64_t idle_ms, stall_ms;
    unsigned cpus; /* That the process may use. It is no setting. */
    bool steele;
    bool regions, colors, acyclic, immortal, trials, marking, helping, huge_pages, topology, conservative,
        verify;
    char log[TL_PATH_BYTES], stats[TL_PATH_BYTES], timeline[TL_PATH_BYTES]; /* Empty: none. */
    char stats_from_root[TL_PATH_BYTES]; /* It is opened last, when the program may be in another folder. */
    tally_fast_tags tags;
    uint64_t reference_tag; /* object | reference_tag is a value that refers to the object. */
    bool aligns_all;        /* The tags use bit 3, so every object must be aligned to 16 bytes. */
} tl_options;

/* With no cap on regions, as in the paper, every edge merges, whatever it costs. */
TL_INLINE bool tl_is_uncapped(const tl_options *options) {
    return options->region_cap == UINT64_MAX;
}

/* Mistakes that do not stop the heap, for the caller to pass on once it has somewhere to send them. */
typedef struct tl_option_warnings {
    size_t count;
    char text[TL_OPTION_WARNINGS][200];
} tl_option_warnings;

/* `config` is not NULL. */
bool tl_options_read(tl_options *options, const tally_config *config, tl_option_warnings *warnings,
                     tally_error *error);

/* What the setting that tally_describe_setting gives for `index` takes, as errors and the docs put it. */
const char *tl_options_takes(size_t index);

#endif
