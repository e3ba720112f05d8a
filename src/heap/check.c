#include "heap/check.h"

#include "heap/process.h"
#include "heap/ranges.h"
#include "magazine/drain.h"
#include "os/message.h"
#include "slab/books.h"

static void check_arena(struct slabmt_arena *arena)
{
    size_t held = 0;
    size_t blocks = 0;
    LIST_EACH(struct run, run, &arena->large) {
        INVARIANT(LOAD(run->kind) == RUN_LISTED && run->owner == arena);
        held += run_size(run);
        blocks++;
    }
    INVARIANT(held == LOAD(arena->large_bytes) && blocks == LOAD(arena->large_blocks));
    bool settled = true; /* a pass may have slabs in its hands */
    for (size_t size_class = 1; size_class < CLASSES; size_class++) {
        struct slabmt_cache *cache = arena_cache(arena, size_class);
        if (!cache)
            continue;
        settled &= !cache->entry.pins;
        held += smt_depot_totals(&cache->depot).slabs * geometry_slab_size(&cache->depot.geometry);
    }
    INVARIANT(!settled || held == LOAD(arena->held));
    if (arena->ranges)
        smt_page_heap_check(&arena->ranges->heap);
}

void smt_heap_check(void)
{
    ensure_started();
    smt_lock(&smt_registry_lock);
    LIST_EACH(struct entry, entry, &smt_caches)
        smt_depot_check(&((struct slabmt_cache *)entry)->depot);
    smt_lock(&smt_drain_lock); /* a drain moves slabs between the lists that are counted */
    LIST_EACH(struct entry, entry, &smt_arenas)
        check_arena((struct slabmt_arena *)entry);
    smt_unlock(&smt_drain_lock);
    smt_threads_check();
    smt_unlock(&smt_registry_lock);
    smt_books_check();
    for (size_t i = 0; i < smt_page_heap_count; i++)
        smt_page_heap_check(&smt_page_heaps[i]);
}
