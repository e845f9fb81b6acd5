/* The command line. */
#ifndef STRESS_ARGUMENTS_H
#define STRESS_ARGUMENTS_H

#include "stress/base.h"

#define MAX_THREADS 1024
#define MAX_CHOSEN 64

enum { EXIT_FINE, EXIT_FOUND_FAILURE, EXIT_WRONG_CALL };

typedef enum command { COMMAND_RUN, COMMAND_HELP, COMMAND_VERSION, COMMAND_LIST, COMMAND_SETTINGS } command;

struct arguments {
    const char *program;
    command command;
    const scenario *chosen[MAX_CHOSEN];
    size_t chosen_count;
    uint64_t threads, seed;
    uint64_t round; /* 0: each round in turn. */
    double seconds, timeout;
    bool json, no_fork;
};

extern const char arguments_help[];

/* Returns false, and has printed the reason, if the call is wrong. */
bool arguments_parse(arguments *args, int argc, char **argv);

#endif
