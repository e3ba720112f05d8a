/* Gives unused memory back, through every layer from the top down: thread magazines, CPU
 * magazines, shelves, empty slabs, holes in slabs, free runs.
 *
 * Three things set it off. Time does, once in each period of decay, on the maintenance thread or
 * else on slow paths. Growth does, so that what one cache gave up is reused before the heap grows.
 * And shortage does: a soft limit, a failing allocation, or slabmt_trim. All calls here are made
 * under no lock. */
#pragma once

#include "heap/cache.h"
#include "page/pages.h"

/* Inside malloc, the caller may hold a lock of liburcu's, so type-stable slabs have to stay. */
enum reclaim_place { RECLAIM_INSIDE_MALLOC, RECLAIM_ANYWHERE };

void smt_reclaim_start(void);
void smt_reclaim_after_fork_in_child(void);

/* Set while a later pass may find something to give back. */
extern HIDDEN _Atomic(bool) smt_reclaim_pending;
void smt_reclaim_wake(void);

/* Follows whatever may leave free memory in some layer. If a pass has just missed that memory, it
 * had taken the layer's lock first, so its clearing of the flag is visible here. */
INLINE void reclaim_poke(void)
{
    if (unlikely(!LOAD(smt_reclaim_pending)))
        smt_reclaim_wake();
}

/* For slow paths. Ageing comes before a free and after an allocation, so that it never takes what
 * the program has only just freed or is about to reuse. The second also pokes, checks on growth,
 * and may start the maintenance thread. */
void smt_reclaim_before_free(void);
void smt_reclaim_after_alloc(void);

/* A load that swings would make and unmake the same slabs, so caches keep their empty ones while
 * the page heap of the CPU that asks has enough. The flag says that some cache does. */
extern HIDDEN _Atomic(bool) smt_surplus_kept;
void smt_reclaim_surplus(void);

INLINE void reclaim_before_taking(size_t size)
{
    if (unlikely(LOAD(smt_surplus_kept)) && !smt_pages_retain(2 * size))
        smt_reclaim_surplus();
}

/* Ages memory and writes reports if that is due. Returns the milliseconds until it next will be,
 * or FOREVER. */
uint64_t smt_reclaim_tick(enum reclaim_place place);
/* One ageing pass, now. */
void smt_reclaim_age(void);
/* Runs the caches' reclaim callbacks, and gives back everything. */
void smt_reclaim_all(enum reclaim_place place);
/* Runs one cache's reclaim callback, unless this thread is in such a callback already. */
void smt_reclaim_ask(struct slabmt_cache *cache);

/* smt_books_zalloc, reclaiming before it fails. */
void *smt_reclaim_for_record(size_t size);
