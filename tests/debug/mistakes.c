/* Makes one mistake: `mistakes SCENARIO OWNER`. Prints the pointer that the report should name. */
#include "owners.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <string.h>

static volatile char sink;

static void *announce(void *ptr)
{
    printf("%p\n", ptr);
    fflush(stdout);
    return ptr;
}

/* Reports should lead to these two. */
static char *birthplace(void)
{
    return take_from(owner);
}

static void graveyard(void *block)
{
    give_to(owner, block);
}

static char *freed_block(void)
{
    char *block = announce(birthplace());
    graveyard(block);
    return block;
}

static void double_free(void)
{
    give_to(owner, freed_block());
}

/* The default mode is blind to this one: the write wipes its marker, and the block is not the last
 * to have been freed. */
static void double_free_after_a_write(void)
{
    void *other = take_from(owner);
    char *block = freed_block();
    give_to(owner, other);
    memset(block, 0, BLOCK_SIZE);
    give_to(owner, block);
}

static void double_free_after_more_allocation(void)
{
    char *block = freed_block();
    for (int i = 0; i < 100; i++)
        take_from(owner);
    give_to(owner, block);
}

static void realloc_after_free(void)
{
    slabmt_arena_realloc(owner.arena, freed_block(), 100);
}

static void free_interior(void)
{
    give_to(owner, announce(birthplace() + 16));
}

static void free_foreign(void)
{
    static char global[BLOCK_SIZE];
    give_to(owner, announce(global));
}

static void free_to_another_arena(void)
{
    give_to(make_owner("arena", SLABMT_LOCK_SPIN), announce(birthplace()));
}

static void free_to_another_cache(void)
{
    give_to(make_owner("cache", SLABMT_LOCK_SPIN), announce(birthplace()));
}

static void overflow(void)
{
    char *block = announce(birthplace());
    block[BLOCK_SIZE] = 1;
    give_to(owner, block);
}

static void overflow_and_keep(void)
{
    ((char *)announce(birthplace()))[BLOCK_SIZE] = 1;
}

static void overflow_of_odd_sizes(void)
{
    char *block = slabmt_arena_realloc(owner.arena, birthplace(), 50001);
    block = announce(slabmt_arena_realloc(owner.arena, block, 50003));
    block[50003] = 1;
    give_to(owner, block);
}

static void underflow(void)
{
    char *block = announce(birthplace());
    block[-1] = 1;
    give_to(owner, block);
}

static void read_after_free(void)
{
    sink = freed_block()[5];
}

static void write_after_free(void)
{
    freed_block()[5] = 1;
    destroy_owner(owner);
}

static void write_after_realloc(void)
{
    char *block = announce(birthplace());
    slabmt_arena_realloc(owner.arena, block, BLOCK_SIZE - 1);
    block[5] = 1;
    destroy_owner(owner);
}

static void write_after_destroy(void)
{
    char *block = announce(birthplace());
    destroy_owner(owner);
    block[5] = 1;
}

/* Ends without the checks at exit, so only the quarantine's turnover can notice. */
static void write_after_free_and_go_on(void)
{
    freed_block()[5] = 1;
    for (int i = 0; i < 100; i++)
        slabmt_free(slabmt_malloc(1 << 20));
    _Exit(0);
}

static void write_to_a_freed_item(void)
{
    slabmt_pool *pool = slabmt_pool_create(BLOCK_SIZE, 8);
    char *item = announce(slabmt_pool_alloc(pool));
    slabmt_pool_free(pool, item);
    item[5] = 1;
    slabmt_pool_alloc(pool);
    slabmt_pool_destroy(pool);
}

static void show_patterns(void)
{
    char *block = birthplace();
    printf("%hhx ", block[9]);
    graveyard(block);
    printf("%hhx\n", block[9]);
}

static void branch_on_uninitialised(void)
{
    char *block = birthplace();
    if (block[5] == 7)
        sink = 1;
    graveyard(block);
}

static void leak(void)
{
    for (int i = 0; i < 3; i++)
        birthplace();
    graveyard(birthplace());
}

static atomic_bool has_written;

static void *write_and_call_in(void *block)
{
    *(char *)block = 1;
    slabmt_usable_size(block);
    atomic_store_explicit(&has_written, true, memory_order_relaxed);
    return NULL;
}

/* Both threads call slabmt between the two writes, which must not pass for synchronisation. */
static void race(void)
{
    char *block = birthplace();
    pthread_t thread;
    pthread_create(&thread, NULL, write_and_call_in, block);
    while (!atomic_load_explicit(&has_written, memory_order_relaxed))
        sched_yield();
    slabmt_usable_size(block);
    *block = 2;
    pthread_join(thread, NULL);
}

static void *use_owner(void *unused)
{
    (void)unused;
    return take_from(owner);
}

static void bring_in_a_second_thread(void)
{
    pthread_t thread;
    pthread_create(&thread, NULL, use_owner, NULL);
    pthread_join(thread, NULL);
}

static int construct_with_company(void *object, void *context)
{
    static bool invited;
    (void)object, (void)context;
    if (!invited) {
        invited = true;
        bring_in_a_second_thread();
    }
    return 0;
}

static int visit_with_company(void *start, size_t size, void *context)
{
    (void)size;
    return construct_with_company(start, context);
}

/* A callback holds the first thread inside, so that the two always meet. */
static void two_threads(void)
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.construct = construct_with_company;
    if (owner.cache)
        owner.cache = slabmt_cache_create("cache", BLOCK_SIZE, SLABMT_LOCK_NONE, &options);
    take_from(owner);
    slabmt_arena_walk_blocks(owner.arena, visit_with_company, NULL);
}

int main(int argc, char **argv)
{
    const struct scenario scenarios[] = {
        SCENARIO(double_free),
        SCENARIO(double_free_after_a_write),
        SCENARIO(double_free_after_more_allocation),
        SCENARIO(realloc_after_free),
        SCENARIO(free_interior),
        SCENARIO(free_foreign),
        SCENARIO(free_to_another_arena),
        SCENARIO(free_to_another_cache),
        SCENARIO(overflow),
        SCENARIO(overflow_and_keep),
        SCENARIO(overflow_of_odd_sizes),
        SCENARIO(underflow),
        SCENARIO(read_after_free),
        SCENARIO(write_after_free),
        SCENARIO(write_after_realloc),
        SCENARIO(write_after_destroy),
        SCENARIO(write_after_free_and_go_on),
        SCENARIO(write_to_a_freed_item),
        SCENARIO(show_patterns),
        SCENARIO(branch_on_uninitialised),
        SCENARIO(leak),
        SCENARIO(race),
        SCENARIO(two_threads),
    };
    return run_scenario(scenarios, COUNT_OF(scenarios), argc, argv);
}
