#include "stress/supervise.h"

#include "stress/arguments.h"
#include "stress/outcome.h"
#include "stress/report.h"
#include "stress/rounds.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define TICK (100 * MILLISECOND)

#define BLAME(...)                                                                                           \
    (current->verdict = FAILED, snprintf(current->message, sizeof current->message, __VA_ARGS__))

/* Returns false if the child made no progress for too long. Idleness is counted in ticks and not by the
 * clock, so that a job that is suspended and resumed is no hang. */
static bool await_exit(const arguments *args, const scenario *s, pid_t child, const sigset_t *wakers,
                       int *status) {
    uint64_t start = now_ns(), heartbeat = 0, idle_ns = 0;
    while (waitpid(child, status, WNOHANG) != child) {
        sigtimedwait(wakers, NULL, &(struct timespec){.tv_nsec = TICK});
        uint64_t latest = current->heartbeat;
        idle_ns = latest == heartbeat ? idle_ns + TICK : 0;
        heartbeat = latest;
        if ((double)idle_ns > args->timeout * SECOND)
            return false;
        report_progress(args, s, (double)(now_ns() - start) / SECOND);
    }
    return true;
}

static void watch(const arguments *args, const scenario *s, pid_t child, const sigset_t *wakers) {
    int status = 0;
    if (!await_exit(args, s, child, wakers, &status)) {
        kill(child, SIGKILL);
        waitpid(child, &status, 0);
        BLAME("hang: no progress for %g s", args->timeout);
    } else if (current->verdict == FAILED) {
        return;
    } else if (WIFSIGNALED(status)) {
        BLAME("crash: signal %d (%s)", WTERMSIG(status), strsignal(WTERMSIG(status)));
    } else if (WEXITSTATUS(status)) {
        BLAME("crash: the process ended with status %d, as it does after a sanitizer's report",
              WEXITSTATUS(status));
    }
}

void supervise(const arguments *args, const scenario *s) {
    sigset_t wakers, before;
    sigemptyset(&wakers);
    sigaddset(&wakers, SIGCHLD);
    signal(SIGCHLD, SIG_DFL); /* If it came ignored, there would be no status to wait for. */
    sigprocmask(SIG_BLOCK, &wakers, &before);
    fflush(NULL);

    pid_t parent = getpid(), child = fork();
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        if (getppid() == parent)
            rounds_run(args, s);
        exit(EXIT_FINE); /* Not _exit: the sanitizers make their last checks here. */
    }
    if (child < 0)
        BLAME("cannot start a process: %s", strerror(errno));
    else
        watch(args, s, child, &wakers);
    sigprocmask(SIG_SETMASK, &before, NULL);
}
