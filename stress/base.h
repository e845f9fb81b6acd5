/* Seeded random numbers, the clock, and the names of the harness's structs. */
#ifndef STRESS_BASE_H
#define STRESS_BASE_H

#include <tally.h>
#include <time.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)
#define MILLISECOND UINT64_C(1000000)
#define SECOND (1000 * MILLISECOND)

typedef struct arguments arguments;
typedef struct audit audit;
typedef struct node node;
typedef struct plan plan;
typedef struct scenario scenario;
typedef struct worker worker;
typedef struct world world;

/* A bijection that spreads each bit over the whole word. */
static inline uint64_t mix(uint64_t word) {
    word = (word ^ (word >> 30)) * UINT64_C(0xBF58476D1CE4E5B9);
    word = (word ^ (word >> 27)) * UINT64_C(0x94D049BB133111EB);
    return word ^ (word >> 31);
}

typedef struct dice {
    uint64_t state;
} dice;

static inline uint64_t roll_word(dice *d) {
    return mix(d->state += UINT64_C(0x9E3779B97F4A7C15));
}

/* From 0 to bound - 1. */
static inline uint32_t roll(dice *d, uint32_t bound) {
    return (uint32_t)(((roll_word(d) >> 32) * bound) >> 32);
}

/* True once in `odds` times, and never if that is 0. */
static inline bool one_in(dice *d, uint32_t odds) {
    return odds && !roll(d, odds);
}

#define ROLL_AMONG(d, type, ...)                                                                             \
    ((const type[]){__VA_ARGS__}[roll(d, COUNT_OF(((const type[]){__VA_ARGS__})))])

static inline uint64_t now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

static inline void spin_ns(uint64_t ns) {
    for (uint64_t start = now_ns(); now_ns() - start < ns;)
        continue;
}

static inline void sleep_ns(uint64_t ns) {
    nanosleep(&(struct timespec){.tv_sec = (time_t)(ns / SECOND), .tv_nsec = (long)(ns % SECOND)}, NULL);
}

#endif
