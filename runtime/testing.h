/* The hooks of the test build. In any other build they are constants, and cost nothing. */
#ifndef TL_TESTING_H
#define TL_TESTING_H

#include "runtime/base.h"

/* Rules of the protocols that a test can remove, to show that it notices. */
typedef enum tl_rule {
    TL_RULE_NONE,
    TL_RULE_DELAY,          /* Decrements wait one epoch. */
    TL_RULE_RELEASE_ORDER,  /* A thread that has not answered releases as of the next epoch. */
    TL_RULE_ROOTS,          /* A reported root shades. */
    TL_RULE_SHADE,          /* Dijkstra: an increment shades. */
    TL_RULE_VALIDATE,       /* One more epoch follows the last read of a trial or of marking. */
    TL_RULE_INNER,          /* Steele: a store from a member shades. */
    TL_RULE_RESCAN,         /* Steele: a source outside is rescanned. */
    TL_RULE_REPEAT,         /* Steele: a rescan is a read, so validation repeats. */
    TL_RULE_SPLIT_INSIDE,   /* A provisional region counts increments from inside too. */
    TL_RULE_SPLIT_KEEP,     /* A provisional region does not take off decrements from inside. */
    TL_RULE_SPLIT_VALIDATE, /* A provisional region is not freed. */
    TL_RULE_REGION_WAIT,    /* A dead region waits for the decrements from inside it. */
    TL_RULE_UNKEPT_WAIT,    /* It takes one with an unkept source to be such. */
    TL_RULE_UNKEPT_INSIDE,  /* So does its count. */
    TL_RULE_REGION_KEEP,    /* A freed source stays in its region. */
    TL_RULE_REGION_RELABEL, /* A merge moves freed members too. */
    TL_RULE_WEAK_STAMP,     /* A recent weak read keeps its target. */
    TL_RULE_WEAK_VETO       /* A weak read during a verdict overturns it. */
} tl_rule;

#if defined(TALLY_TESTING) && TALLY_TESTING

/* Set these while no other thread uses a heap. */
typedef struct tl_test_hooks {
    tl_rule removed;
    void (*yield)(const char *point); /* At each step where threads meet. */
    bool (*fault)(const char *what);  /* True fails this "memory", "chunk" or "thread". */
    /* Stands in for each sleep on a futex. The caller checks its condition again afterwards. */
    void (*wait)(void);
    uint64_t (*now)(void); /* Stands in for the clock. It never returns 0. */
    int (*cpu)(void);      /* Stands in for sched_getcpu. */
    /* Gives chunks, and zeroed memory for large objects, since their addresses order the hash tables. */
    void *(*place)(size_t bytes);
    bool (*placed)(const void *memory); /* Whether it came from there, and so is not to be freed. */
    size_t slice;                       /* Stands in for TL_SLICE, unless it is 0. At least 4. */
    bool puts_off;       /* Each answer to a handshake is put off, whatever the nursery holds. */
    bool is_behind;      /* The collector acts as if it were, whatever the pressure. */
    bool unkeeps;        /* The sources of every other epoch are unkept, whatever regions and colours need. */
    bool sieves_nothing; /* Every logged edge is applied the long way. */
    bool gives_up;       /* Each marking does, if it may, when it first has nothing grey. */
} tl_test_hooks;

extern tl_test_hooks tl_test;

#define TL_RULE(rule) (tl_test.removed != TL_RULE_##rule)
#define TL_YIELD(point) (tl_test.yield ? tl_test.yield(point) : (void)0)
#define TL_FAULT(what) (tl_test.fault && tl_test.fault(what))
#define TL_WAITED() (tl_test.wait && (tl_test.wait(), true))
#define TL_CLOCK() (tl_test.now ? tl_test.now() : 0)
#define TL_CPU_OR(real) (tl_test.cpu ? tl_test.cpu() : (real))
#define TL_PLACE(bytes) (tl_test.place ? tl_test.place(bytes) : NULL)
#define TL_PLACED(memory) (tl_test.placed && tl_test.placed(memory))
#define TL_SLICE_OR(usual) (tl_test.slice ? tl_test.slice : (usual))
#define TL_PUTS_OFF_OR(usual) (tl_test.puts_off || (usual))
#define TL_IS_BEHIND_OR(usual) (tl_test.is_behind || (usual))
#define TL_UNKEEPS(epoch) (tl_test.unkeeps && (epoch) % 2)
#define TL_SIEVES() (!tl_test.sieves_nothing)
#define TL_GIVES_UP_OR(usual) (tl_test.gives_up || (usual))

#else

#define TL_RULE(rule) true
#define TL_YIELD(point) ((void)0)
#define TL_FAULT(what) false
#define TL_WAITED() false
#define TL_CLOCK() 0
#define TL_CPU_OR(real) (real)
#define TL_PLACE(bytes) NULL
#define TL_PLACED(memory) false
#define TL_SLICE_OR(usual) (usual)
#define TL_PUTS_OFF_OR(usual) (usual)
#define TL_IS_BEHIND_OR(usual) (usual)
#define TL_UNKEEPS(epoch) false
#define TL_SIEVES() true
#define TL_GIVES_UP_OR(usual) (usual)

#endif

#endif
