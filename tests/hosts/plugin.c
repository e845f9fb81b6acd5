/* Loads the library, uses it and unloads it, many times, with threads that never detach and outlive it. */
#include <dlfcn.h>
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define TALLY_NO_INLINE
#include <tally.h>

enum { THREADS = 2, WARM_ROUNDS = 20, ROUNDS = 120 };

#define require(condition) ((condition) ? (void)0 : fail(#condition))
#define API(name) ((__typeof__(&(name)))dlsym(library, #name))

static void *library;
static tally_heap *heap;
static tally_type pair;
static pthread_barrier_t barrier;

static void fail(const char *condition) {
    const char *cause = dlerror();
    fprintf(stderr, "'%s' is false. %s\n", condition, cause ? cause : "");
    exit(1);
}

/* Leaves one object in a handle, and some dead cycles. */
static tally_mutator *use_heap(size_t bytes) {
    tally_mutator *m = API(tally_attach)(heap);
    require(m && API(tally_handle_create)(m, API(tally_alloc)(m, pair, 16)));
    for (int i = 0; i < 100; i++) {
        tally_slot *object = API(tally_alloc)(m, pair, bytes);
        API(tally_publish)(m, object);
        API(tally_store)(m, object, object, object);
    }
    return m;
}

static void *work(void *unused) {
    for (int round = 0; round < ROUNDS; round++) {
        pthread_barrier_wait(&barrier);
        API(tally_blocking_begin)(use_heap(16));
        pthread_barrier_wait(&barrier);
    }
    pthread_barrier_wait(&barrier);
    return unused;
}

static void run_round(const char *path, bool busy) {
    require((library = dlopen(path, RTLD_NOW | RTLD_LOCAL)));
    require((heap = API(tally_heap_create)(NULL, NULL)));
    pair = API(tally_type_register)(heap, &(tally_type_spec){.name = "pair", .slots = 2});
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    API(tally_collect)(use_heap(busy ? 128 << 10 : 16)); /* A busy heap loads the machine's topology. */
    require(API(tally_stat)(heap, "live_objects") == THREADS + 1);
    API(tally_heap_destroy)(heap);
    require(!dlclose(library));
    require(!dlopen(path, RTLD_NOW | RTLD_NOLOAD));
}

static size_t mapped_bytes(void) {
    char line[128] = "";
    FILE *file = fopen("/proc/self/statm", "r");
    require(file && fgets(line, sizeof line, file));
    fclose(file);
    return strtoul(line, NULL, 10) * (size_t)sysconf(_SC_PAGESIZE);
}

int main(int count, char **arguments) {
    if (count != 2) {
        fprintf(stderr, "Usage: plugin_host LIBRARY\n");
        return 2;
    }
    mallopt(M_ARENA_MAX, 1); /* Each further arena of the C library would map 64 MiB. */
    pthread_t threads[THREADS];
    pthread_barrier_init(&barrier, NULL, THREADS + 1);
    for (size_t i = 0; i < THREADS; i++)
        require(!pthread_create(&threads[i], NULL, work, NULL));

    size_t allocated = 0, mapped = 0;
    for (int round = 0; round < ROUNDS; round++) {
        if (round == WARM_ROUNDS) {
            allocated = mallinfo2().uordblks;
            mapped = mapped_bytes();
        }
        run_round(arguments[1], round % 10 == 0);
    }
    printf("growth: %td bytes allocated, %td mapped\n", (ptrdiff_t)(mallinfo2().uordblks - allocated),
           (ptrdiff_t)(mapped_bytes() - mapped));
    require(mallinfo2().uordblks < allocated + (64 << 10));
    require(mapped_bytes() < mapped + (32 << 20));

    /* Neither a fork nor a thread's exit may call into the library now. */
    pid_t child = fork();
    if (!child)
        _exit(0);
    int status;
    require(waitpid(child, &status, 0) == child && status == 0);
    pthread_barrier_wait(&barrier);
    for (size_t i = 0; i < THREADS; i++)
        require(!pthread_join(threads[i], NULL));
    return 0;
}
