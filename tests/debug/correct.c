/* Correct uses, which have to work and draw no report in any mode: `correct SCENARIO OWNER`. */
#include "owners.h"

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdint.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>
#include <urcu/urcu-memb.h>

enum { KIB = 1024, MIB = 1024 * KIB, THREADS = 4, OWN_BYTES = BLOCK_SIZE - sizeof(void *) };

static bool is_filled(const char *block, size_t size, char byte)
{
    return !size || (*block == byte && memcmp(block, block + 1, size - 1) == 0);
}

static slabmt_usage usage_of(slabmt_arena *arena)
{
    slabmt_usage usage = SLABMT_USAGE_INIT;
    CHECK(slabmt_arena_usage(arena, &usage) == 0);
    CHECK(usage.total == usage.used + usage.available + usage.overhead);
    return usage;
}

/* ---- Arenas ---- */

static void use_sizes(slabmt_arena *arena)
{
    char *grown = NULL;
    for (size_t size = 0, before = 0; size < 100 * KIB; before = size, size += size / 2 + 1) {
        char *zeroed = slabmt_arena_calloc(arena, 1, size);
        CHECK(zeroed && (uintptr_t)zeroed % 16 == 0 && is_filled(zeroed, size, 0));
        CHECK(slabmt_arena_usable_size(arena, zeroed) >= size);
        memset(zeroed, 1, slabmt_arena_usable_size(arena, zeroed));
        errno = EDOM;
        slabmt_arena_free(arena, zeroed);
        CHECK(errno == EDOM);
        grown = slabmt_arena_realloc(arena, grown, size);
        CHECK(grown && is_filled(grown, before, 2));
        memset(grown, 2, size);
    }
    CHECK(!slabmt_arena_realloc(arena, grown, (size_t)1 << 46) && errno == ENOMEM);
    CHECK(slabmt_arena_resize(arena, grown, 5000) == 0 && is_filled(grown, 5000, 2));
    CHECK(usage_of(arena).used == slabmt_arena_usable_size(arena, grown));
    CHECK(!slabmt_arena_realloc(arena, grown, 0));
}

static void sizes_and_alignments(void)
{
    use_sizes(owner.arena);
    for (size_t alignment = 1; alignment <= 64 * KIB; alignment *= 2) {
        char *block = slabmt_arena_aligned_alloc(owner.arena, alignment, 3);
        CHECK(block && (uintptr_t)block % alignment == 0);
        slabmt_arena_free(owner.arena, memset(block, 3, 3));
    }
    CHECK(!slabmt_malloc(SIZE_MAX - 8) && errno == ENOMEM);
    CHECK(usage_of(owner.arena).used == 0);
    destroy_owner(owner);
}

static int add_up(void *start, size_t size, void *total)
{
    CHECK(slabmt_arena_usable_size(owner.arena, start) == size);
    memset(start, 4, size);
    *(size_t *)total += size;
    return 0;
}

static void walk_and_reset(void)
{
    for (size_t size = 1; size < 50 * KIB; size *= 3) {
        CHECK(slabmt_arena_alloc(owner.arena, size));
        give_to(owner, take_from(owner));
    }
    size_t total = 0;
    CHECK(slabmt_arena_walk_blocks(owner.arena, add_up, &total) == 0);
    CHECK(total >= 29524 && total == usage_of(owner.arena).used);
    slabmt_arena_reset(owner.arena);
    CHECK(slabmt_arena_walk_blocks(owner.arena, add_up, NULL) == 0);
    CHECK(usage_of(owner.arena).used == 0);
    take_from(owner);
    destroy_owner(owner);
}

/* Prints how many blocks fit. Whatever was freed is there for one large block afterwards. */
static void fill_up(void)
{
    static void *blocks[RANGE_SIZE / 512];
    CHECK(slabmt_arena_set_limit(owner.arena, RANGE_SIZE) == 0);
    size_t count = 0;
    while ((blocks[count] = slabmt_arena_alloc(owner.arena, KIB)))
        count++;
    CHECK(errno == ENOMEM);
    printf("%zu\n", count);
    while (count)
        give_to(owner, blocks[--count]);
    CHECK(slabmt_arena_alloc(owner.arena, RANGE_SIZE - 96 * KIB));
    destroy_owner(owner);
}

static void reuse_the_range(void)
{
    for (int round = 0; round < 2; round++) {
        char *range = aligned_alloc(64 * KIB, RANGE_SIZE);
        slabmt_arena *arena = slabmt_arena_create_in(NULL, SLABMT_LOCK_SPIN, range, RANGE_SIZE / 2);
        CHECK(slabmt_arena_add_memory(arena, range + RANGE_SIZE / 2, RANGE_SIZE / 2) == 0);
        use_sizes(arena);
        char *block = slabmt_arena_alloc(arena, 10);
        CHECK(block > range && block < range + RANGE_SIZE);
        slabmt_arena_destroy(arena);
        free(memset(range, 5, RANGE_SIZE));
    }
}

/* The limit is below the size of the quarantine. */
static void churn_under_a_hard_limit(void)
{
    CHECK(slabmt_option_set("hard_limit", "24M") == 0);
    for (int i = 0; i < 20; i++) {
        void *block = slabmt_malloc(4 * MIB);
        CHECK(block);
        slabmt_free(block);
    }
    slabmt_trim();
    slabmt_stats stats = SLABMT_STATS_INIT;
    CHECK(slabmt_process_stats(&stats) == 0 && stats.live_bytes < MIB);
}

static void grow_in_small_steps(void)
{
    size_t moved = 0;
    char *block = NULL;
    for (size_t size = 256; size <= 4 * MIB; size += 256) {
        char *grown = slabmt_realloc(block, size);
        CHECK(grown);
        moved += grown == block ? 0 : size;
        block = grown;
    }
    CHECK(moved < 40 * MIB);
    slabmt_free(block);
}

/* ---- Caches ---- */

struct tally {
    int constructed, destructed, reclaimed, refusal;
};

static int count_construct(void *object, void *context)
{
    struct tally *tally = context;
    memset(object, 6, 100);
    tally->constructed += !tally->refusal;
    return tally->refusal;
}

static void count_destruct(void *object, void *context)
{
    CHECK(is_filled(object, 100, 6));
    ((struct tally *)context)->destructed++;
}

static void count_reclaim(void *context)
{
    ((struct tally *)context)->reclaimed++;
}

/* Prints figures that must be the same in every mode. */
static void callbacks_and_counts(void)
{
    struct tally tally = {.refusal = EIO};
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.construct = count_construct;
    options.destruct = count_destruct;
    options.reclaim = count_reclaim;
    options.context = &tally;
    options.alignment = 256;
    options.max_count = 10;
    slabmt_cache *cache = slabmt_cache_create("counted", 100, SLABMT_LOCK_NONE, &options);
    CHECK(!slabmt_cache_alloc(cache) && errno == EIO);
    tally.refusal = 0;
    void *objects[10];
    for (int round = 0; round < 3; round++) {
        CHECK(slabmt_cache_alloc_batch(cache, objects, 10) == 0);
        CHECK((uintptr_t)objects[9] % 256 == 0 && is_filled(objects[9], 100, 6));
        CHECK(!slabmt_cache_alloc(cache) && slabmt_cache_count(cache) == 10);
        slabmt_cache_free_batch(cache, objects, 10);
        CHECK(slabmt_cache_count(cache) == 0);
    }
    printf("%d %d %zu\n", tally.constructed, tally.reclaimed, slabmt_cache_capacity(cache));
    slabmt_cache_trim(cache);
    CHECK(tally.destructed == tally.constructed && slabmt_cache_capacity(cache) == 0);
    CHECK(slabmt_cache_reserve(cache, 10) == 0);
    slabmt_cache_destroy(cache);
    CHECK(tally.destructed == tally.constructed);
}

static void free_after_destroy(void)
{
    char *object = take_from(owner);
    destroy_owner(owner);
    slabmt_free(memset(object, 7, OWN_BYTES));
}

/* A reader may hold on to an object of a type-stable cache, and take a lock in it. */
static void touch_a_free_object(void)
{
    char *object = take_from(owner);
    CHECK(is_filled(object, BLOCK_SIZE, 0));
    give_to(owner, memset(object, 8, BLOCK_SIZE));
    CHECK(is_filled(object, BLOCK_SIZE, 8));
    memset(object, 9, BLOCK_SIZE);
    CHECK(take_from(owner) == object && is_filled(object, BLOCK_SIZE, 9));
    give_to(owner, object);
}

/* ---- Pools ---- */

/* The stride is no multiple of the 8 bytes that AddressSanitizer works in. */
static void use_a_pool(void)
{
    slabmt_pool *pool = slabmt_pool_create(13, 1);
    for (size_t round = 0; round < 3; round++) {
        CHECK(slabmt_pool_reserve(pool, round * 300) == 0);
        for (int i = 0; i < 500; i++)
            memset(slabmt_pool_alloc(pool), i % 2, 13);
        for (char *item = slabmt_pool_next(pool, NULL), *next; item; item = next) {
            next = slabmt_pool_next(pool, item);
            if (is_filled(item, 13, 1))
                slabmt_pool_free(pool, item);
        }
        CHECK(slabmt_pool_count(pool) == 250);
        for (char *item = NULL; (item = slabmt_pool_next(pool, item));)
            CHECK(is_filled(item, 13, 0));
        slabmt_pool_clear(pool);
    }
    slabmt_pool_destroy(pool);
}

/* ---- Reachability ---- */

static void hold_memory_at_exit(void)
{
    static void **volatile root;
    root = take_from(owner);
    root[0] = malloc(10);
    root[1] = slabmt_malloc(10);
    give_to(owner, take_from(owner));
}

static void defer_at_exit(void)
{
    CHECK(slabmt_rcu_free(&urcu_memb_flavor, take_from(owner)) == 0);
}

/* ---- Threads ---- */

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static void *shelf[64];

/* Blocks pass to other threads over the shelf. */
static void *swap_blocks(void *unused)
{
    for (size_t i = 0; i < 1500; i++) {
        void *block = memset(take_from(owner), 1, OWN_BYTES);
        if (owner.arena && i % 8 == 0)
            block = slabmt_arena_realloc(owner.arena, block, BLOCK_SIZE + i);
        pthread_mutex_lock(&mutex);
        void *other = shelf[i % COUNT_OF(shelf)];
        shelf[i % COUNT_OF(shelf)] = block;
        pthread_mutex_unlock(&mutex);
        if (other)
            give_to(owner, memset(other, 2, OWN_BYTES));
        if (i % 500 == 0)
            slabmt_trim();
    }
    return unused;
}

static void allocate_in_a_child(void)
{
    pid_t child = fork();
    if (!child) {
        alarm(20);
        give_to(owner, take_from(owner));
        _exit(0);
    }
    int status = -1;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void run_threads(void *(*work)(void *), int forks)
{
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        CHECK(pthread_create(&threads[i], NULL, work, NULL) == 0);
    while (forks--)
        allocate_in_a_child();
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    for (size_t i = 0; i < COUNT_OF(shelf); i++)
        give_to(owner, shelf[i]);
}

static void pass_between_threads(void)
{
    run_threads(swap_blocks, 0);
}

static void fork_among_threads(void)
{
    run_threads(swap_blocks, 20);
}

static void *use_once(void *unused)
{
    give_to(owner, take_from(owner));
    return unused;
}

static void *write_and_free(void *unused)
{
    for (int i = 0; i < 2000; i++) {
        give_to(owner, memset(take_from(owner), 1, OWN_BYTES));
        if (i % 100 == 0)
            sched_yield();
    }
    return unused;
}

/* The threads share nothing, but get each other's freed blocks. */
static void reuse_across_threads(void)
{
    CHECK(slabmt_option_set("thread_cache", "0") == 0);
    run_threads(write_and_free, 0);
}

static void take_turns(void)
{
    pthread_t thread;
    use_once(NULL);
    CHECK(pthread_create(&thread, NULL, use_once, NULL) == 0 && pthread_join(thread, NULL) == 0);
    use_once(NULL);
}

static atomic_bool has_used;

static void *use_first(void *unused)
{
    use_once(NULL);
    atomic_store_explicit(&has_used, true, memory_order_relaxed);
    return unused;
}

/* One thread makes a size class, with its mutex, and only slabmt's atomics tell the other. */
static void share_a_new_class(void)
{
    pthread_t thread;
    owner = make_owner("arena", SLABMT_LOCK_MUTEX);
    for (int i = 0; i < 100; i++)
        slabmt_free(slabmt_malloc(BLOCK_SIZE));
    CHECK(pthread_create(&thread, NULL, use_first, NULL) == 0);
    while (!atomic_load_explicit(&has_used, memory_order_relaxed))
        sched_yield();
    use_once(NULL);
    pthread_join(thread, NULL);
}

/* Only the plain allocator rounds a size up. */
static void show_usable_size(void)
{
    void *block = slabmt_malloc(1);
    printf("%zu\n", slabmt_usable_size(block));
    slabmt_free(block);
}

int main(int argc, char **argv)
{
    const struct scenario scenarios[] = {
        SCENARIO(sizes_and_alignments),
        SCENARIO(walk_and_reset),
        SCENARIO(fill_up),
        SCENARIO(reuse_the_range),
        SCENARIO(churn_under_a_hard_limit),
        SCENARIO(grow_in_small_steps),
        SCENARIO(callbacks_and_counts),
        SCENARIO(free_after_destroy),
        SCENARIO(touch_a_free_object),
        SCENARIO(use_a_pool),
        SCENARIO(hold_memory_at_exit),
        SCENARIO(defer_at_exit),
        SCENARIO(pass_between_threads),
        SCENARIO(fork_among_threads),
        SCENARIO(reuse_across_threads),
        SCENARIO(take_turns),
        SCENARIO(share_a_new_class),
        SCENARIO(show_usable_size),
    };
    return run_scenario(scenarios, COUNT_OF(scenarios), argc, argv);
}
