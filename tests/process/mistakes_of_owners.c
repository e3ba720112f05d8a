/* Mistakes with arenas, caches and pools, in every lock mode. */
#include "heap/check.h"
#include "load.h"

#include <sys/mman.h>

static slabmt_lock_mode mode;

static void check_modes_abort(void (*mistake)(size_t))
{
    static const size_t sizes[] = {24, 3000, 100 * KIB};
    for (mode = SLABMT_LOCK_NONE; mode <= SLABMT_LOCK_MUTEX; mode++)
        for (size_t i = 0; i < COUNT(sizes); i++)
            check_aborts(mistake, sizes[i]);
}

/* ---- Arenas ---- */

static bool in_buffer;

static slabmt_arena *new_arena(void)
{
    void *buffer = mmap(NULL, MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    slabmt_arena *arena = in_buffer ? slabmt_arena_create_in("buffer", mode, buffer, MIB)
                                    : slabmt_arena_create("arena", mode, NULL);
    CHECK(arena);
    return arena;
}

static void check_arenas_abort(void (*mistake)(size_t))
{
    check_modes_abort(mistake);
    in_buffer = true;
    check_modes_abort(mistake);
    in_buffer = false;
}

static void arena_free_reports(const char *mistake, slabmt_arena *arena, void *block)
{
    CHECK(block);
    next_call_reports(mistake, block);
    slabmt_arena_free(arena, block);
}

static void *freed_in(slabmt_arena *arena, size_t size)
{
    void *block = slabmt_arena_alloc(arena, size);
    slabmt_arena_free(arena, block);
    return block;
}

static void arena_free_twice(size_t size)
{
    slabmt_arena *arena = new_arena();
    arena_free_reports("double free", arena, freed_in(arena, size));
}

static void arena_free_twice_around_a_trim(size_t size)
{
    slabmt_arena *arena = new_arena();
    void *block = freed_in(arena, size);
    slabmt_arena_trim(arena);
    arena_free_reports("double free", arena, block);
}

static void arena_free_after_reset(size_t size)
{
    slabmt_arena *arena = new_arena();
    void *block = slabmt_arena_alloc(arena, size);
    slabmt_arena_reset(arena);
    arena_free_reports("double free", arena, block);
}

CASE(double_free_in_an_arena_and_in_the_callers_memory)
{
    check_arenas_abort(arena_free_twice);
    check_arenas_abort(arena_free_twice_around_a_trim);
    check_arenas_abort(arena_free_after_reset);
}

static void arena_realloc_freed(size_t size)
{
    slabmt_arena *arena = new_arena();
    void *block = freed_in(arena, size);
    next_call_reports("realloc of a freed block", block);
    slabmt_arena_realloc(arena, block, size);
}

CASE(realloc_of_a_freed_block_in_an_arena)
{
    check_arenas_abort(arena_realloc_freed);
}

static void arena_free_interior(size_t size)
{
    slabmt_arena *arena = new_arena();
    char *block = slabmt_arena_alloc(arena, size);
    arena_free_reports("free of an interior pointer", arena, block + size * 2 / 3);
}

CASE(free_of_an_interior_pointer_in_an_arena)
{
    check_arenas_abort(arena_free_interior);
}

static void free_to_another_arena(size_t size)
{
    arena_free_reports("free to the wrong arena", new_arena(),
                       slabmt_arena_alloc(new_arena(), size));
}

static void free_malloc_block_to_an_arena(size_t size)
{
    arena_free_reports("free to the wrong arena", new_arena(), malloc(size));
}

CASE(free_to_the_wrong_arena)
{
    check_arenas_abort(free_to_another_arena);
    check_arenas_abort(free_malloc_block_to_an_arena);
}

static void plain_free_of_callers_memory(size_t size)
{
    void *block = slabmt_arena_alloc(new_arena(), size);
    next_call_reports("free to the wrong arena", block);
    free(block);
}

CASE(plain_free_of_a_block_in_the_callers_memory)
{
    in_buffer = true;
    check_modes_abort(plain_free_of_callers_memory);
}

/* ---- Caches ---- */

static bool constructs;
static size_t destructed;

static int construct(void *object, void *size)
{
    stamp(object, (size_t)size, 7);
    return 0;
}

static void destruct(void *object, void *size)
{
    CHECK(stamp_holds(object, (size_t)size, 7));
    destructed++;
}

static slabmt_cache *new_cache(size_t size)
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.construct = constructs ? construct : NULL;
    options.destruct = constructs ? destruct : NULL;
    options.context = (void *)size;
    slabmt_cache *cache = slabmt_cache_create("clients", size, mode, &options);
    CHECK(cache);
    return cache;
}

static void check_caches_abort(void (*mistake)(size_t))
{
    check_modes_abort(mistake);
    constructs = true;
    check_modes_abort(mistake);
    constructs = false;
}

static void cache_free_reports(const char *mistake, slabmt_cache *cache, void *object)
{
    CHECK(object);
    next_call_reports(mistake, object);
    slabmt_cache_free(cache, object);
}

static void cache_free_twice(size_t size)
{
    slabmt_cache *cache = new_cache(size);
    void *object = slabmt_cache_alloc(cache);
    slabmt_cache_free(cache, object);
    cache_free_reports("double free", cache, object);
}

static void cache_free_twice_around_a_trim(size_t size)
{
    slabmt_cache *cache = new_cache(size);
    void *objects[3];
    CHECK_EQ(slabmt_cache_alloc_batch(cache, objects, COUNT(objects)), 0);
    slabmt_cache_free(cache, objects[1]);
    slabmt_cache_trim(cache);
    cache_free_reports("double free", cache, objects[1]);
}

static void cache_free_twice_in_a_batch(size_t size)
{
    slabmt_cache *cache = new_cache(size);
    void *object = slabmt_cache_alloc(cache);
    next_call_reports("double free", object);
    slabmt_cache_free_batch(cache, (void *[]){object, object}, 2);
}

CASE(double_free_of_plain_and_constructed_objects)
{
    check_caches_abort(cache_free_twice);
    check_caches_abort(cache_free_twice_around_a_trim);
    check_caches_abort(cache_free_twice_in_a_batch);
}

static void cache_free_interior(size_t size)
{
    slabmt_cache *cache = new_cache(size);
    cache_free_reports("free of an interior pointer", cache,
                       (char *)slabmt_cache_alloc(cache) + 16);
}

CASE(free_of_an_interior_pointer_in_a_cache)
{
    check_caches_abort(cache_free_interior);
}

static void free_to_another_cache(size_t size)
{
    cache_free_reports("free to the wrong cache", new_cache(size),
                       slabmt_cache_alloc(new_cache(size)));
}

static void free_malloc_block_to_a_cache(size_t size)
{
    cache_free_reports("free to the wrong cache", new_cache(size), malloc(size));
}

static void free_object_to_an_arena(size_t size)
{
    arena_free_reports("free to the wrong arena", new_arena(), slabmt_cache_alloc(new_cache(size)));
}

CASE(free_to_the_wrong_cache)
{
    check_caches_abort(free_to_another_cache);
    check_caches_abort(free_malloc_block_to_a_cache);
    check_caches_abort(free_object_to_an_arena);
}

static void realloc_an_object(size_t size)
{
    void *object = slabmt_cache_alloc(new_cache(size));
    next_call_reports("realloc of a cache's object", object);
    opaque(realloc(object, size));
}

CASE(realloc_of_a_caches_object)
{
    check_caches_abort(realloc_an_object);
}

static void check_destroy_warns(slabmt_cache *cache)
{
    capture_stderr();
    slabmt_cache_destroy(cache);
    CHECK(strcmp(captured_stderr(), "slabmt: cache \"clients\" destroyed with 3 live objects; "
                                    "their memory stays valid\n") == 0);
}

CASE(destroying_a_cache_with_live_objects_warns_and_leaves_them_valid)
{
    constructs = true;
    for (mode = SLABMT_LOCK_NONE; mode <= SLABMT_LOCK_MUTEX; mode++) {
        slabmt_cache *cache = new_cache(200);
        void *objects[1000];
        CHECK_EQ(slabmt_cache_alloc_batch(cache, objects, COUNT(objects)), 0);
        slabmt_cache_free_batch(cache, objects + 3, COUNT(objects) - 3);
        destructed = 0;
        check_destroy_warns(cache);
        size_t at_destroy = destructed;
        CHECK_LE(COUNT(objects) - 3, at_destroy);
        slabmt_trim();
        free_pile(pile_up(8 * MIB, 200));
        for (size_t i = 0; i < 3; i++) {
            CHECK(stamp_holds(objects[i], 200, 7));
            slabmt_free(objects[i]);
        }
        slabmt_trim();
        CHECK_EQ(destructed, at_destroy);
        smt_heap_check();
    }
}

/* ---- Pools ---- */

enum pool_mistake { TWICE, INTERIOR, WRONG_POOL, POOL_MISTAKES };

static void misuse_a_pool(size_t mistake)
{
    static const char *const reports[] = {"double free", "free of an interior pointer",
                                          "free to the wrong pool"};
    slabmt_pool *pool = slabmt_pool_create(40, 8);
    slabmt_pool *other = slabmt_pool_create(40, 8);
    CHECK(pool && other && slabmt_pool_alloc(pool) && slabmt_pool_alloc(other));
    char *item = slabmt_pool_alloc(mistake == WRONG_POOL ? other : pool);
    if (mistake == TWICE)
        slabmt_pool_free(pool, item);
    if (mistake == INTERIOR)
        item += 8;
    next_call_reports(reports[mistake], item);
    slabmt_pool_free(pool, item);
}

CASE(double_interior_and_stray_frees_to_a_pool)
{
    for (size_t mistake = 0; mistake < POOL_MISTAKES; mistake++)
        check_aborts(misuse_a_pool, mistake);
}
