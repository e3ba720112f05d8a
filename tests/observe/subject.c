/* A program to observe. Its arguments are steps, which it takes in order. */
#include <slabmt/slabmt.h>

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define KEPT_APART __attribute__((noinline))
#define REQUIRE(condition) ((condition) ? (void)0 : fail(#condition))

enum { MIB = 1 << 20 };

static void *volatile sink;

__attribute__((noreturn)) static void fail(const char *condition)
{
    fprintf(stderr, "subject: not true: %s\n", condition);
    _exit(1);
}

static int print(const char *text, size_t length, void *stream)
{
    return fwrite(text, 1, length, stream) == length ? 0 : EIO;
}

/* ---- Allocating ---- */

/* 800 MB in all, and never touched. */
KEPT_APART static void planted_leak(void)
{
    sink = malloc(40000);
}

KEPT_APART static void busy_but_tidy(void)
{
    for (size_t i = 0; i < 20; i++) {
        sink = calloc(1, 5000);
        free(sink);
    }
}

KEPT_APART static void serve(void)
{
    busy_but_tidy();
    planted_leak();
    sink = NULL;
}

static void leak(char **unused)
{
    (void)unused;
    for (size_t i = 0; i < 20000; i++)
        serve();
}

KEPT_APART static void each_entry_point(char **unused)
{
    (void)unused;
    slabmt_arena *arena = slabmt_arena_create("arena", SLABMT_LOCK_SPIN, NULL);
    slabmt_cache *cache = slabmt_cache_create("cache", 1000, SLABMT_LOCK_SPIN, NULL);
    void *block = NULL;
    sink = malloc(1000);
    sink = realloc(sink, 100000);
    sink = calloc(10, 100);
    sink = aligned_alloc(8, 1000);
    REQUIRE(posix_memalign(&block, 64, 1000) == 0);
    sink = block;
    sink = slabmt_malloc(1000);
    sink = slabmt_arena_alloc(arena, 1000);
    sink = slabmt_cache_alloc(cache);
    REQUIRE(slabmt_cache_alloc_batch(cache, &block, 1) == 0);
}

/* A cache with three objects, and two arenas with a block each. */
static void name(char **text)
{
    void *objects[3];
    slabmt_cache *cache = slabmt_cache_create(*text, 100, SLABMT_LOCK_SPIN, NULL);
    REQUIRE(slabmt_cache_alloc_batch(cache, objects, 3) == 0);
    REQUIRE(slabmt_arena_alloc(slabmt_arena_create(*text, SLABMT_LOCK_NONE, NULL), 64));
    void *memory = mmap(NULL, MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(slabmt_arena_alloc(slabmt_arena_create_in(*text, SLABMT_LOCK_SPIN, memory, MIB), 64));
}

static void large_block(char **megabytes)
{
    size_t size = strtoul(*megabytes, NULL, 10) * MIB;
    REQUIRE((sink = malloc(size)));
    memset(sink, 1, size);
}

/* ---- Threads and processes ---- */

static pthread_t start_small_thread(void *(*run)(void *), void *argument)
{
    pthread_attr_t small;
    pthread_t thread;
    pthread_attr_init(&small);
    REQUIRE(pthread_attr_setstacksize(&small, (size_t)sysconf(_SC_THREAD_STACK_MIN)) == 0);
    REQUIRE(pthread_create(&thread, &small, run, argument) == 0);
    pthread_attr_destroy(&small);
    return thread;
}

enum { CROWD = 1000, CACHES_EACH = 10 };
static pthread_barrier_t crowd_ready;

static void *join_crowd(void *unused)
{
    for (size_t i = 0; i < CACHES_EACH; i++) {
        slabmt_cache *cache = slabmt_cache_create("crowd", 32, SLABMT_LOCK_SPIN, NULL);
        REQUIRE(slabmt_cache_alloc(cache));
        for (size_t use = 0; use < 50; use++)
            slabmt_cache_free(cache, slabmt_cache_alloc(cache));
    }
    pthread_barrier_wait(&crowd_ready);
    pause();
    return unused;
}

static void crowd(char **unused)
{
    (void)unused;
    pthread_barrier_init(&crowd_ready, NULL, CROWD + 1);
    for (size_t i = 0; i < CROWD; i++)
        start_small_thread(join_crowd, NULL);
    pthread_barrier_wait(&crowd_ready);
}

/* Goes through slow paths, where a report may be written, and checks that errno survives. */
static void churn_once(void)
{
    errno = EDOM;
    void *volatile block = malloc(100000);
    free(block);
    REQUIRE(*(volatile int *)&errno == EDOM);
}

static void *churn_for_ever(void *unused)
{
    for (;;)
        churn_once();
    return unused;
}

static void busy_thread(char **unused)
{
    (void)unused;
    pthread_t thread = start_small_thread(churn_for_ever, NULL);
    pthread_cancel(thread); /* never acted on, since no entry point is a cancellation point */
    usleep(20000);
    REQUIRE(pthread_tryjoin_np(thread, NULL) == EBUSY);
}

static void churn_until_file(char **path)
{
    for (size_t tries = 0; access(*path, F_OK) != 0; tries++, usleep(1000)) {
        REQUIRE(tries < 20000);
        churn_once();
    }
}

static void take_steps(char **steps);

static void *take_steps_in_thread(void *steps)
{
    take_steps(steps);
    exit(0);
}

static void in_small_thread(char **steps)
{
    pthread_join(start_small_thread(take_steps_in_thread, steps), NULL);
}

/* Each child allocates and exits. The parent then leaves without a report of its own. */
static void workers(char **count)
{
    for (size_t left = strtoul(*count, NULL, 10); left; left--) {
        pid_t child = fork();
        if (child == 0) {
            sink = malloc(MIB);
            exit(0);
        }
        int status;
        REQUIRE(waitpid(child, &status, 0) == child && status == 0);
    }
    _exit(0);
}

static void daemonise(char **unused)
{
    (void)unused;
    if (fork() != 0)
        _exit(0);
}

/* ---- Settings and output ---- */

static void set(char **pair)
{
    int error = slabmt_option_set(pair[0], pair[1]);
    if (error)
        printf("%d\n", error);
}

static void get(char **key)
{
    char value[1024];
    int error = slabmt_option_get(*key, value, sizeof value);
    if (error)
        printf("%d\n", error);
    else
        printf("%s\n", value);
}

static void help(char **unused)
{
    (void)unused;
    REQUIRE(slabmt_option_help(print, stdout) == 0);
}

static void stats(char **format)
{
    slabmt_stats_format chosen = **format == 'j' ? SLABMT_STATS_JSON : SLABMT_STATS_PROMETHEUS;
    REQUIRE(slabmt_stats_write(**format == 't' ? SLABMT_STATS_TABLE : chosen, print, stdout) == 0);
}

static void change_folder(char **path)
{
    REQUIRE(chdir(*path) == 0);
}

static void close_stderr(char **unused)
{
    (void)unused;
    REQUIRE(fclose(stderr) == 0);
}

static void take_steps(char **steps)
{
    static const struct step {
        const char *name;
        size_t arguments;
        void (*take)(char **arguments);
    } known[] = {
        {"leak", 0, leak},
        {"each-entry-point", 0, each_entry_point},
        {"name", 1, name},
        {"large-block", 1, large_block},
        {"crowd", 0, crowd},
        {"busy-thread", 0, busy_thread},
        {"churn-until-file", 1, churn_until_file},
        {"in-small-thread", 0, in_small_thread},
        {"workers", 1, workers},
        {"daemonise", 0, daemonise},
        {"set", 2, set},
        {"get", 1, get},
        {"help", 0, help},
        {"stats", 1, stats},
        {"chdir", 1, change_folder},
        {"close-stderr", 0, close_stderr},
        {0},
    };
    while (*steps) {
        const struct step *step = known;
        while (step->name && strcmp(step->name, *steps) != 0)
            step++;
        REQUIRE(step->name);
        step->take(steps + 1);
        steps += 1 + step->arguments;
    }
}

int main(int count, char **arguments)
{
    (void)count;
    take_steps(arguments + 1);
    return 0;
}
