#include "owners.h"

#include <string.h>
#include <sys/mman.h>
#include <urcu/urcu-memb.h>

struct owner owner;

/* A constructed object owns a block of libc's, through its last word. */
static void **buffer_of(void *object)
{
    return (void **)((char *)object + BLOCK_SIZE) - 1;
}

static int construct(void *object, void *context)
{
    memset(object, *(char *)context, BLOCK_SIZE);
    *buffer_of(object) = malloc(10);
    return 0;
}

static void destruct(void *object, void *context)
{
    (void)context;
    free(*buffer_of(object));
}

/* Nothing but the cache points to its context. */
static slabmt_cache *make_constructed(const char *name, slabmt_lock_mode mode)
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.construct = construct;
    options.destruct = destruct;
    options.context = calloc(1, 1);
    return slabmt_cache_create(name, BLOCK_SIZE, mode, &options);
}

struct owner make_owner(const char *kind, slabmt_lock_mode mode)
{
    struct owner made = {0};
    if (!strcmp(kind, "arena")) {
        made.arena = slabmt_arena_create(kind, mode, NULL);
    } else if (!strcmp(kind, "caller")) {
        void *range =
            mmap(NULL, RANGE_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        made.arena = slabmt_arena_create_in(kind, mode, range, RANGE_SIZE);
    } else if (!strcmp(kind, "cache")) {
        made.cache = slabmt_cache_create(kind, BLOCK_SIZE, mode, NULL);
    } else if (!strcmp(kind, "constructed")) {
        made.cache = make_constructed(kind, mode);
    } else if (!strcmp(kind, "stable")) {
        made.cache = slabmt_rcu_cache_create(&urcu_memb_flavor, kind, BLOCK_SIZE, mode, NULL);
    }
    CHECK(made.arena || made.cache || !strcmp(kind, "malloc"));
    return made;
}

void *take_from(struct owner from)
{
    void *block = from.cache   ? slabmt_cache_alloc(from.cache)
                  : from.arena ? slabmt_arena_alloc(from.arena, BLOCK_SIZE)
                               : slabmt_malloc(BLOCK_SIZE);
    CHECK(block);
    return block;
}

void give_to(struct owner to, void *block)
{
    if (to.cache)
        slabmt_cache_free(to.cache, block);
    else if (to.arena)
        slabmt_arena_free(to.arena, block);
    else
        slabmt_free(block);
}

void destroy_owner(struct owner gone)
{
    slabmt_cache_destroy(gone.cache);
    slabmt_arena_destroy(gone.arena);
}

__attribute__((noinline, no_sanitize_address)) void wipe_stack(void)
{
    volatile char area[16384];
    for (size_t i = 0; i < sizeof area; i++)
        area[i] = 0;
}

int run_scenario(const struct scenario *scenarios, size_t count, int argc, char **argv)
{
    CHECK(argc > 2);
    owner = make_owner(argv[2], argc > 3 ? SLABMT_LOCK_NONE : SLABMT_LOCK_SPIN);
    size_t i = 0;
    while (i < count && strcmp(scenarios[i].name, argv[1]) != 0)
        i++;
    CHECK(i < count);
    scenarios[i].run();
    wipe_stack();
    return 0;
}
