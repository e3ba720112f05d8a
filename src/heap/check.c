#include "heap/check.h"

#include "heap/process.h"
#include "heap/ranges.h"
#include "magazine/drain.h"
#include "os/message.h"
#include "slab/books.h"

static void check_arena(struct slabmt_arena *arena)
{
    size_t bytes[RUN_KINDS] = {0};
    smt_lock(&arena->lock);
    LIST_EACH(struct run, run, &arena->runs) {
        uint8_t kind = LOAD(run->kind);
        INVARIANT((kind == RUN_SLAB ? cache_of(run->owner)->arena : run->owner) == arena);
        bytes[kind] += run_size(run);
    }
    smt_unlock(&arena->lock);
    INVARIANT(bytes[RUN_LISTED] == LOAD(arena->large_bytes));
    bool settled = true; /* a pass may have slabs in its hands */
    size_t in_depots = 0;
    for (size_t size_class = 1; size_class < CLASSES; size_class++) {
        struct slabmt_cache *cache = arena_cache(arena, size_class);
        if (!cache)
            continue;
        settled &= !cache->entry.pins;
        in_depots +=
            smt_depot_totals(&cache->depot).slabs * geometry_slab_size(&cache->depot.geometry);
    }
    INVARIANT(!settled || in_depots == bytes[RUN_SLAB]);
    INVARIANT(!settled || in_depots + bytes[RUN_LISTED] == LOAD(arena->held));
    if (arena->ranges)
        smt_page_heap_check(&arena->ranges->heap);
}

void smt_heap_check(void)
{
    ensure_started();
    smt_lock(&smt_registry_lock);
    LIST_EACH(struct entry, entry, &smt_caches)
        smt_depot_check(&((struct slabmt_cache *)entry)->depot);

    LIST_EACH(struct entry, entry, &smt_arenas)
        check_arena((struct slabmt_arena *)entry);

    smt_threads_check();
    smt_unlock(&smt_registry_lock);
    smt_books_check();
    for (size_t i = 0; i < smt_page_heap_count; i++)
        smt_page_heap_check(&smt_page_heaps[i]);
}
