/* The public calls on arenas: their argument checks and fast paths. */
#include "heap/guard/guard.h"
#include "heap/process.h"
#include "heap/ranges.h"
#include "heap/reclaim.h"
#include "heap/sample.h"
#include "heap/sized.h"
#include "os/system.h"

#include <errno.h>

static void *fail(int error)
{
    errno = error;
    return NULL;
}

slabmt_arena *slabmt_arena_create(const char *name, slabmt_lock_mode mode,
                                  const slabmt_arena_options *given)
{
    ensure_started();
    slabmt_arena_options options = {0};
    if (!is_lock_mode(mode) || !sized_read(&options, sizeof options, given))
        return fail(EINVAL);
    slabmt_arena *arena = smt_reclaim_for_record(sizeof *arena);
    if (!arena)
        return fail(ENOMEM);
    smt_arena_create(arena, name, mode, &options);
    return guarding() ? smt_guard_adopt(arena) : arena;
}

slabmt_arena *slabmt_arena_create_in(const char *name, slabmt_lock_mode mode, void *memory,
                                     size_t size)
{
    ensure_started();
    slabmt_arena *arena = NULL;
    int error = is_lock_mode(mode) ? smt_ranges_create(&arena, name, mode, memory, size) : EINVAL;
    if (error)
        return fail(error);
    return guarding() ? smt_guard_adopt(arena) : arena;
}

int slabmt_arena_add_memory(slabmt_arena *arena, void *memory, size_t size)
{
    int error = arena && arena->ranges ? smt_ranges_add(arena->ranges, memory, size) : EINVAL;
    if (!error && guarding())
        smt_guard_add_range(memory, size);
    return error;
}

void slabmt_arena_reset(slabmt_arena *arena)
{
    if (arena)
        (guarding() ? smt_guard_reset : smt_arena_reset)(arena);
}

void slabmt_arena_destroy(slabmt_arena *arena)
{
    if (arena)
        (guarding() ? smt_guard_destroy : smt_arena_destroy)(arena);
}

FAST_PATH void *slabmt_arena_alloc(slabmt_arena *arena, size_t size)
{
    if (unlikely(!arena))
        return fail(EINVAL);
    if (likely(size <= PEEK(arena->largest_small) && !PEEK(smt_diverted))) {
        struct slabmt_cache *cache = arena_cache(arena, class_of(size));
        void *block;
        if (likely(cache) && likely(cache_pop(cache, ROUTE_GUEST, &block)))
            return block;
    }
    return smt_alloc_in(arena, size, MIN_ALIGNMENT, false);
}

FAST_PATH void slabmt_arena_free(slabmt_arena *arena, void *ptr)
{
    uintptr_t owner = map_owner(ptr);
    if (likely(owner && !(owner & OWNER_CHECKED))) {
        struct slabmt_cache *cache = cache_of((void *)owner);
        if (likely(cache->arena == arena) && likely(cache_push(cache, ROUTE_GUEST, ptr)))
            return;
    }
    smt_free_in(arena, ptr);
}

void *slabmt_arena_calloc(slabmt_arena *arena, size_t count, size_t size)
{
    size_t total;
    if (__builtin_mul_overflow(count, size, &total))
        return fail(ENOMEM);
    return arena ? smt_alloc_in(arena, total, MIN_ALIGNMENT, true) : fail(EINVAL);
}

void *slabmt_arena_aligned_alloc(slabmt_arena *arena, size_t alignment, size_t size)
{
    return arena && is_power_of_two(alignment) ? smt_alloc_in(arena, size, alignment, false)
                                               : fail(EINVAL);
}

void *slabmt_arena_realloc(slabmt_arena *arena, void *ptr, size_t size)
{
    return arena && ptr ? smt_realloc_in(arena, ptr, size) : slabmt_arena_alloc(arena, size);
}

int slabmt_arena_resize(slabmt_arena *arena, void *ptr, size_t size)
{
    if (!arena || !ptr || !size)
        return EINVAL;
    if (guarding())
        return smt_guard_resize(arena, ptr, size);
    return smt_block_resize(smt_block_find(arena, ptr, VERB_REALLOC), ptr, size) ? 0 : ENOMEM;
}

size_t slabmt_arena_usable_size(slabmt_arena *arena, const void *ptr)
{
    return smt_usable_size_in(arena, ptr);
}

int slabmt_arena_set_limit(slabmt_arena *arena, size_t limit)
{
    if (!arena)
        return EINVAL;
    smt_arena_set_limit(arena, limit);
    /* The one thread that uses a SLABMT_LOCK_NONE arena is the caller. */
    if (LOAD(arena->held) > LOAD(arena->limit))
        slabmt_arena_trim(arena);
    return 0;
}

void slabmt_arena_trim(slabmt_arena *arena)
{
    if (arena)
        (guarding() ? smt_guard_trim : smt_arena_trim)(arena);
}

int slabmt_arena_bind(slabmt_arena *arena)
{
    if (arena && arena->ranges)
        return EINVAL; /* free could not find its blocks */
    struct thread *thread = thread_ready();
    if (!thread)
        return arena ? ENOMEM : 0;
    if (arena && !LOAD(arena->ever_bound))
        STORE(arena->ever_bound, true);
    if (arena)
        smt_find_libc();
    STORE(thread->bound, arena);
    smt_route_thread(thread);
    return 0;
}

slabmt_arena *slabmt_arena_bound(void)
{
    return LOAD(smt_thread->bound);
}

int slabmt_arena_walk_blocks(slabmt_arena *arena, slabmt_visitor visit, void *context)
{
    if (!arena || !visit)
        return EINVAL;
    return (guarding() ? smt_guard_walk : smt_arena_walk_blocks)(arena, visit, context);
}

int slabmt_arena_walk_segments(slabmt_arena *arena, slabmt_visitor visit, void *context)
{
    if (!arena || !visit)
        return EINVAL;
    /* Slabs that hold only stand-ins are of no use to the program. */
    if (guarding() && !arena->ranges)
        return smt_guard_walk(arena, visit, context);
    return smt_arena_walk_segments(arena, visit, context);
}

int slabmt_arena_usage(slabmt_arena *arena, slabmt_usage *usage)
{
    if (!arena)
        return EINVAL;
    slabmt_usage own = smt_arena_usage(arena);
    if (guarding())
        smt_guard_correct_usage(arena, &own);
    return sized_write(usage, &own, sizeof own) ? 0 : EINVAL;
}
