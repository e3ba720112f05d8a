/* Decides what a pointer is. It reads nothing behind the pointer until the books say that it starts
 * an object, so a wild one gives a message and not a fault. */
#include "heap/block.h"
#include "heap/ranges.h"
#include "os/message.h"

static const char *const wording[][4] = {
    [VERB_FREE] = {"double free", "free of an interior pointer", "free of a foreign pointer",
                   "free to the wrong arena"},
    [VERB_REALLOC] = {"realloc of a freed block", "realloc of an interior pointer",
                      "realloc of a foreign pointer", "realloc in the wrong arena"},
    [VERB_SIZE] = {"usable size of a freed block", "usable size of an interior pointer",
                   "usable size of a foreign pointer", "usable size in the wrong arena"},
};

const char *smt_wording(enum verb verb, enum fault fault)
{
    return wording[verb][fault];
}

static bool is_programs(const struct segment *segment)
{
    return segment && segment != SEGMENT_GONE && segment->heap != BOOKS_HEAP;
}

/* What is wrong with a pointer that starts no block of `segment`, which may be anything that the
 * address map holds. */
static COLD enum fault diagnose(struct slabmt_arena *arena, struct segment *segment,
                                const void *ptr)
{
    bool searched_ranges = arena && arena->ranges;
    if (searched_ranges && !segment && is_programs(map_segment(ptr)))
        return FAULT_WRONG_ARENA;
    if (!(searched_ranges && segment) && smt_ranges_hold(ptr))
        return FAULT_WRONG_ARENA;
    if (!is_programs(segment))
        return segment == SEGMENT_GONE ? FAULT_FREED : FAULT_FOREIGN;
    return smt_segment_in_use(segment, ptr) ? FAULT_INTERIOR : FAULT_FREED;
}

static struct run *find_run(struct slabmt_arena *arena, const void *ptr, enum verb verb)
{
    struct segment *segment =
        arena && arena->ranges ? smt_ranges_find(arena->ranges, ptr) : map_segment(ptr);
    struct run *run = is_programs(segment) ? segment_find(segment, ptr) : NULL;
    if (unlikely(!run))
        smt_mistake(wording[verb][diagnose(arena, segment, ptr)], ptr);
    return run;
}

INLINE void check_object(struct block block, const void *ptr, enum verb verb)
{
    const struct geometry *geometry = &block.cache->depot.geometry;
    if (unlikely(!geometry_starts_object(geometry, ptr)))
        smt_mistake(wording[verb][FAULT_INTERIOR], ptr);
    if (unlikely(block.slab && slab_is_free(block.slab, geometry_index(geometry, ptr))) ||
        unlikely(is_marked(marker_of(geometry, ptr), ptr)))
        smt_mistake(wording[verb][FAULT_FREED], ptr);
}

struct block smt_block_find(struct slabmt_arena *arena, const void *ptr, enum verb verb)
{
    struct block block = {0};
    uintptr_t owner = arena && arena->ranges ? 0 : map_owner(ptr);
    struct run *run = owner ? NULL : find_run(arena, ptr, verb);
    struct slabmt_arena *home;
    if (run && LOAD(run->kind) != RUN_SLAB) {
        block.run = run;
        home = run->owner;
    } else {
        block.cache = cache_of(run ? run->owner : (void *)(owner & ~OWNER_CHECKED));
        if (run || (owner & OWNER_CHECKED))
            block.slab = geometry_header(&block.cache->depot.geometry, ptr);
        check_object(block, ptr, verb);
        home = block.cache->arena;
    }
    if (unlikely(arena && home != arena))
        smt_mistake(wording[verb][FAULT_WRONG_ARENA], ptr);
    return block;
}
