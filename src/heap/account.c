/* Every run that a cache or an arena holds passes through here, where it is charged to the arena's
 * limit and comes from the right page heap. */
#include "heap/arena.h"
#include "heap/ranges.h"
#include "heap/reclaim.h"

static bool keeps_account(const struct slabmt_arena *arena)
{
    return arena && arena != &smt_default_arena;
}

static bool charge(struct slabmt_arena *arena, size_t bytes)
{
    if (!keeps_account(arena))
        return true;
    size_t held = LOAD(arena->held);
    do {
        if (held + bytes > LOAD(arena->limit))
            return false;
        if (arena->mode == SLABMT_LOCK_NONE) {
            count_up(&arena->held, bytes);
            return true;
        }
    } while (!atomic_compare_exchange_weak_explicit(&arena->held, &held, held + bytes,
                                                    memory_order_relaxed, memory_order_relaxed));
    return true;
}

static void refund(struct slabmt_arena *arena, size_t bytes)
{
    if (!keeps_account(arena))
        return;
    if (arena->mode == SLABMT_LOCK_NONE)
        count_down(&arena->held, bytes);
    else
        FETCH_ADD(arena->held, -bytes);
}

/* `sign` is 1 to put the run on the arena's list, and -1 to take it off. */
static void relist(struct slabmt_arena *arena, struct run *run, size_t sign)
{
    if (!keeps_account(arena))
        return;
    smt_lock(&arena->lock);
    if (sign == 1)
        list_push(&arena->runs, &run->link);
    else
        list_remove(&run->link);
    if (LOAD(run->kind) == RUN_LISTED) {
        count_up(&arena->large_bytes, sign * run_size(run));
        count_up(&arena->large_blocks, sign);
    }
    smt_unlock(&arena->lock);
}

/* A run that fills its segment may be longer than what was charged for. */
static void settle(struct slabmt_arena *arena, struct run *run, size_t charged_pages)
{
    if (run->pages > charged_pages && !charge(arena, (run->pages - charged_pages) * PAGE))
        smt_pages_resize(run, charged_pages);
}

struct run *smt_arena_take_run(struct slabmt_arena *arena, const struct run_request *request,
                               enum page_use use, int *error)
{
    bool in_ranges = arena && arena->ranges;
    if (!charge(arena, request->pages * PAGE)) {
        *error = SHORT_IN_ARENA;
        return NULL;
    }
    struct run *run =
        in_ranges ? smt_ranges_take(arena->ranges, request) : smt_pages_take(request, use);
    if (!run) {
        refund(arena, request->pages * PAGE);
        *error = in_ranges ? SHORT_IN_ARENA : SHORT_OF_MEMORY;
        return NULL;
    }
    settle(arena, run, request->pages);
    relist(arena, run, 1);
    return run;
}

void smt_arena_give_run(struct slabmt_arena *arena, struct run *run, bool idle)
{
    size_t size = run_size(run);
    relist(arena, run, -1);
    if (arena && arena->ranges) {
        smt_ranges_give(arena->ranges, run);
    } else {
        smt_pages_give(run, idle);
        reclaim_poke();
    }
    refund(arena, size);
}

void smt_arena_give_all(struct slabmt_arena *arena)
{
    smt_lock(&arena->lock);
    struct list runs = arena->runs;
    arena->runs.first = NULL;
    STORE(arena->large_bytes, 0);
    STORE(arena->large_blocks, 0);
    STORE(arena->held, 0);
    smt_unlock(&arena->lock);
    if (!arena->ranges) {
        smt_pages_give_all(&runs);
        reclaim_poke();
        return;
    }
    LIST_EACH(struct run, run, &runs)
        smt_ranges_give(arena->ranges, run);
}

static bool resize(struct slabmt_arena *arena, struct run *run, size_t pages)
{
    size_t before = run->pages;
    if (pages > before && !charge(arena, (pages - before) * PAGE))
        return false;
    bool resized =
        arena->ranges ? smt_ranges_resize(arena->ranges, run, pages) : smt_pages_resize(run, pages);
    refund(arena, (max_size(pages, before) - run->pages) * PAGE);
    return resized;
}

static struct run *remap(struct slabmt_arena *arena, struct run *run, size_t pages)
{
    size_t added = (round_up(pages, FRAME_PAGES) - run->pages) * PAGE;
    if (arena->ranges || !charge(arena, added))
        return NULL;
    struct run *moved = smt_pages_remap(run, pages);
    if (!moved)
        refund(arena, added);
    return moved;
}

struct run *smt_arena_resize_run(struct slabmt_arena *arena, struct run *run, size_t pages,
                                 size_t roomy)
{
    relist(arena, run, -1);
    struct run *result = resize(arena, run, pages) ? run : NULL;
    if (!result && roomy)
        result = remap(arena, run, roomy);
    if (!result && roomy > pages)
        result = remap(arena, run, pages);
    relist(arena, result ? result : run, 1);
    if (!arena->ranges)
        reclaim_poke();
    return result;
}
