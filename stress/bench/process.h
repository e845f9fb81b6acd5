/* Gives each run a process of its own: a fresh copy of this program, which talks through a socket. */
#ifndef BENCH_PROCESS_H
#define BENCH_PROCESS_H

#include "bench.h"

/* The copy's argv[0], by which it knows to call serve_request. */
#define CHILD_NAME "tally-bench (run)"

void run_here(const request *asked, result *out);
void run_in_child(const request *asked, result *out);
void serve_request(void);

#endif
