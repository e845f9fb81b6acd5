#include "process.h"

#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

void quit(int status, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fflush(stdout);
    fputs(isatty(STDERR_FILENO) ? "\r\033[Ktally-bench: " : "tally-bench: ", stderr);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    _exit(status);
}

static void use_one_cpu(void) {
    cpu_set_t only;
    CPU_ZERO(&only);
    int cpu = sched_getcpu();
    if (cpu >= 0)
        CPU_SET((size_t)cpu, &only);
    if (sched_setaffinity(0, sizeof only, &only) != 0)
        quit(1, "cannot keep to one CPU: %s", strerror(errno));
}

void run_here(const request *asked, result *out) {
    static void (*const drivers[BACKEND_COUNT])(const request *, result *) = {run_on_tally, run_on_boehm,
                                                                              run_on_manual};
    static char settings[sizeof asked->settings]; /* putenv keeps the words where they are. */
    memcpy(settings, asked->settings, sizeof settings);
    for (char *rest, *word = strtok_r(settings, " ", &rest); word; word = strtok_r(NULL, " ", &rest))
        putenv(word);
    if (asked->one_cpu)
        use_one_cpu();
    drivers[asked->backend](asked, out);
}

static bool send_all(int socket, const void *data, size_t bytes) {
    return send(socket, data, bytes, MSG_NOSIGNAL) == (ssize_t)bytes;
}

static bool receive_all(int socket, void *data, size_t bytes) {
    return recv(socket, data, bytes, MSG_WAITALL) == (ssize_t)bytes;
}

void serve_request(void) {
    static result out;
    request asked;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (!receive_all(STDIN_FILENO, &asked, sizeof asked))
        quit(1, "no request came");
    run_here(&asked, &out);
    if (!send_all(STDIN_FILENO, &out, sizeof out))
        quit(1, "cannot send the result");
}

static pid_t start_child(int socket) {
    pid_t child = fork();
    if (child < 0)
        quit(1, "cannot fork: %s", strerror(errno));
    if (child == 0) {
        dup2(socket, STDIN_FILENO);
        execl("/proc/self/exe", CHILD_NAME, (char *)NULL);
        quit(1, "cannot run /proc/self/exe: %s", strerror(errno));
    }
    return child;
}

void run_in_child(const request *asked, result *out) {
    int ends[2], status = 0;
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        quit(1, "cannot make a socket: %s", strerror(errno));
    fflush(stdout);
    pid_t child = start_child(ends[1]);
    close(ends[1]);
    bool answered = send_all(ends[0], asked, sizeof *asked) && receive_all(ends[0], out, sizeof *out);
    close(ends[0]);
    waitpid(child, &status, 0);
    if (answered && status == 0)
        return;
    if (WIFEXITED(status) && WEXITSTATUS(status) == EXIT_WRONG_CALL)
        exit(EXIT_WRONG_CALL); /* The child has named the setting. */
    quit(1, "%s on %s (mutators %u, scale %g%s%s) ended with: %s", workload_names[asked->workload],
         backend_names[asked->backend], asked->mutators, asked->scale, *asked->settings ? ", " : "",
         asked->settings, WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "an error");
}
