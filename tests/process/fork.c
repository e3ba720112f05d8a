/* fork, at the worst moments. */
#include "heap/check.h"
#include "load.h"

#include <stdio.h>

enum { FORKS = 40 };

/* Trading frees blocks that the parent's threads allocated. */
static void take_a_few_steps(size_t seed)
{
    struct random random = {seed};
    for (int n = 0; n < 2; n++)
        use_everything(&random);
}

static void work_in_child(size_t seed)
{
    alarm(20);
    on_threads(2, take_a_few_steps);
    take_a_few_steps(seed);
    slabmt_trim();
    smt_heap_check();
}

static void fork_repeatedly(size_t seed)
{
    for (size_t n = 0; n < FORKS / 2; n++)
        CHECK_EQ(in_child(work_in_child, seed * FORKS + n), 0);
}

static void fork_amid_a_crowd(size_t forking_threads)
{
    set_option("decay", "1ms");
    crowd_start(2, use_everything);
    on_threads(forking_threads, fork_repeatedly);
    crowd_stop();
    free_traded_blocks();
    smt_heap_check();
}

CASE(the_child_of_a_busy_process_has_a_sound_heap)
{
    fork_amid_a_crowd(1);
}

CASE(two_threads_fork_at_once)
{
    fork_amid_a_crowd(2);
}

/* getline allocates with its stream locked, and fflush waits for that lock while it holds the list
 * of streams, which fork takes too. */
static void use_stdio(struct random *random)
{
    if (one_in(random, 2)) {
        fflush(NULL);
        return;
    }
    static char text[100 * KIB];
    FILE *stream = fmemopen(text, sizeof text, "r");
    char *line = NULL;
    size_t size = 0;
    CHECK(stream && getline(&line, &size, stream) == sizeof text && fclose(stream) == 0);
    free(line);
}

static void flush_streams(size_t unused)
{
    CHECK(fflush(NULL) == 0 && !unused);
}

CASE(fork_does_not_deadlock_with_stdio)
{
    crowd_start(4, use_stdio);
    for (int n = 0; n < 100; n++)
        CHECK_EQ(in_child(flush_streams, 0), 0);
    crowd_stop();
}

static slabmt_cache *cache;

static void fill_own_magazine(size_t count)
{
    void *objects[64];
    for (size_t round = 0; round < 200; round++) {
        for (size_t i = 0; i < count; i++)
            CHECK((objects[i] = slabmt_cache_alloc(cache)));
        for (size_t i = 0; i < count; i++)
            slabmt_cache_free(cache, objects[i]);
    }
}

static void empty_the_cache(size_t unused)
{
    (void)unused;
    /* New threads reuse the stacks, and so the thread-local storage, of those that were lost. */
    on_threads(8, exercise);
    CHECK_EQ(slabmt_cache_count(cache), 0);
    slabmt_trim();
    CHECK_EQ(slabmt_cache_capacity(cache), 0);
    smt_heap_check();
}

CASE(the_child_recovers_the_magazines_of_lost_threads)
{
    set_option("decay", "off");
    CHECK((cache = slabmt_cache_create("inherited", 200, SLABMT_LOCK_SPIN, NULL)));
    for (int n = 0; n < 8; n++)
        on_parked_thread(fill_own_magazine, 64);
    CHECK_LE(64, slabmt_cache_capacity(cache));
    CHECK_EQ(in_child(empty_the_cache, 0), 0);
}
