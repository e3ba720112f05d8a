#include "heap/block.h"

#include "heap/objects.h"
#include "heap/reclaim.h"
#include "heap/sample.h"
#include "slab/holes.h"

#include <errno.h>
#include <string.h>

static size_t pages_for(size_t size)
{
    return round_up(max_size(size, 1), PAGE) / PAGE;
}

static struct got get_large(struct slabmt_arena *arena, size_t size, size_t alignment, bool zero)
{
    struct run_request request = {pages_for(size), max_size(alignment, PAGE),
                                  arena == &smt_default_arena ? RUN_LARGE : RUN_LISTED, arena};
    struct got got = {0};
    if (!arena->ranges)
        reclaim_before_taking(size);
    struct run *run = smt_arena_take_run(arena, &request, PAGES_DENSE, &got.error);
    if (!run)
        return got;
    got.object = run->start;
    if (arena->ranges) {
        if (zero)
            memset(got.object, 0, size);
        return got;
    }
    if (zero)
        smt_pages_zero(run, size);
    smt_reclaim_after_alloc();
    return got;
}

INLINE struct got get_small(struct slabmt_arena *arena, size_t size_class, size_t size, bool zero)
{
    struct slabmt_cache *cache = arena_cache(arena, size_class);
    if (unlikely(!cache) && !(cache = smt_arena_add_cache(arena, size_class)))
        return (struct got){.error = SHORT_OF_MEMORY};
    struct got got = smt_cache_get(cache);
    if (zero && got.object)
        memset(got.object, 0, size);
    return got;
}

INLINE struct got get(struct slabmt_arena *arena, size_t size, size_t alignment, bool zero)
{
    size_t size_class = smt_arena_class(arena, size, alignment);
    return size_class ? get_small(arena, size_class, size, zero)
                      : get_large(arena, size, alignment, zero);
}

static COLD void *reclaim_and_retry(struct slabmt_arena *arena, size_t size, size_t alignment,
                                    bool zero, int error)
{
    struct got got = {.error = error};
    if (got.error == SHORT_IN_ARENA) {
        smt_arena_trim(arena);
        got = get(arena, size, alignment, zero);
    }
    if (!got.object && got.error == SHORT_OF_MEMORY) {
        if (arena->mode == SLABMT_LOCK_NONE)
            smt_arena_trim(arena);
        smt_reclaim_all(RECLAIM_INSIDE_MALLOC);
        got = get(arena, size, alignment, zero);
    }
    /* There may be room for a few pages where there is none for a slab. */
    if (!got.object && smt_arena_class(arena, size, alignment))
        got = get_large(arena, size, alignment, zero);
    if (!got.object)
        errno = ENOMEM;
    return got.object;
}

void *smt_block_alloc(struct slabmt_arena *arena, size_t size, size_t alignment, bool zero)
{
    if (unlikely(size > LARGEST_SIZE || alignment > LARGEST_SIZE)) {
        errno = ENOMEM;
        return NULL;
    }
    struct got got = get(arena, size, alignment, zero);
    void *block = likely(got.object) ? got.object
                                     : reclaim_and_retry(arena, size, alignment, zero, got.error);
    if (unlikely(sampling()) && block)
        smt_sample_count(arena, block, size);
    return block;
}

void smt_block_free(struct block block, void *ptr)
{
    sample_forget(block, ptr);
    if (!block.cache) {
        struct slabmt_arena *arena = block.run->owner;
        if (!arena->ranges)
            smt_reclaim_before_free();
        smt_arena_give_run(arena, block.run, false);
        return;
    }
    if (block.slab && LOAD(block.slab->checked))
        smt_holes_note_free(&block.cache->depot, block.slab);
    if (unlikely(block.cache->max_count))
        smt_objects_put_counted(block.cache, ptr);
    else
        smt_cache_put(block.cache, ptr);
}

/* A block that must move to grow gets a quarter more than it asks for, so that growing by small
 * steps moves a linear number of bytes. Size classes have the same effect on small blocks. */
static size_t with_room(size_t size)
{
    return size + size / 4;
}

/* False if the block would have to be copied. Remapping changes `*ptr`. */
static bool resize(struct block block, void **ptr, size_t size, bool may_move)
{
    struct slabmt_arena *arena = block_arena(block);
    size_t before = block_size(block);
    if (block.cache && size > before)
        return false;
    /* To a profile this is a free and an allocation. If it fails, the sample is lost. */
    sample_forget(block, *ptr);
    if (!block.cache && (size > before || size < before - before / 4 || !may_move)) {
        struct run *run = smt_arena_resize_run(arena, block.run, pages_for(size),
                                               may_move ? pages_for(with_room(size)) : 0);
        if (!run)
            return false;
        *ptr = run->start;
        if (!arena->ranges)
            smt_reclaim_after_alloc();
    }
    if (unlikely(sampling()))
        smt_sample_count(arena, *ptr, size);
    return true;
}

bool smt_block_resize(struct block block, void *ptr, size_t size)
{
    if (size > LARGEST_SIZE)
        return false;
    if (resize(block, &ptr, size, false))
        return true;
    if (block.cache || block_arena(block) == &smt_default_arena)
        return false;
    smt_arena_trim(block_arena(block)); /* empty slabs may be in the way, or fill the limit */
    return resize(block, &ptr, size, false);
}

static void *alloc_to_move(struct slabmt_arena *arena, size_t size, size_t before)
{
    void *moved = NULL;
    if (arena == &smt_default_arena && malloc_fast(size, &moved))
        return moved;
    if (size > LARGEST_CLASS_SIZE && size > before && size < with_room(before) &&
        (moved = get_large(arena, with_room(size), MIN_ALIGNMENT, false).object)) {
        if (sampling())
            smt_sample_count(arena, moved, size);
        return moved;
    }
    return smt_block_alloc(arena, size, MIN_ALIGNMENT, false);
}

void *smt_block_realloc(struct block block, void *ptr, size_t size)
{
    if (unlikely(size > LARGEST_SIZE)) {
        errno = ENOMEM;
        return NULL;
    }
    struct slabmt_arena *arena = block_arena(block);
    size_t before = block_size(block);
    bool too_roomy = is_too_roomy(before, size) && size <= LOAD(arena->largest_small);
    if (!too_roomy && resize(block, &ptr, size, true))
        return ptr;

    int saved = size < before ? errno : 0;
    void *result = alloc_to_move(arena, size, before);
    if (unlikely(!result)) {
        if (size >= before)
            return NULL;
        errno = saved;
        resize(block, &ptr, size, false);
        return ptr;
    }
    memcpy(result, ptr, min_size(size, before));
    if (arena->ranges || !free_fast(ptr))
        smt_block_free(smt_block_find(arena, ptr, VERB_REALLOC), ptr);
    return result;
}
