/* The names of things, for flags and reports. */
#include "bench.h"

#define FIRST_AS_TEXT(name, target, shape) #name,
#define AS_TEXT(name) #name,
#define SHAPE(name, target, shape) shape,

const char *const workload_names[] = {WORKLOADS(FIRST_AS_TEXT) EXPERIMENTS(AS_TEXT)};
const char *const workload_shapes[WORKLOAD_COUNT] = {WORKLOADS(SHAPE)};
const char *const backend_names[BACKEND_COUNT] = {"tally", "boehm", "manual"};
const char *const figure_names[FIGURE_COUNT] = {FIGURES(AS_TEXT)};
