#include "observe/survey.h"

#include "heap/ranges.h"
#include "os/cpu.h"
#include "slab/books.h"

/* Not smt_lock_shared: looking at shared_locks should not change it. */
void smt_survey_begin(void)
{
    smt_lock(&smt_registry_lock);
    smt_lock(&smt_drain_lock);
}

void smt_survey_end(void)
{
    smt_unlock(&smt_drain_lock);
    smt_unlock(&smt_registry_lock);
}

void smt_stats_add(slabmt_stats *sum, const slabmt_stats *part)
{
    sum->live_bytes += part->live_bytes;
    sum->cached_bytes += part->cached_bytes;
    sum->free_bytes += part->free_bytes;
    sum->overhead_bytes += part->overhead_bytes;
    sum->retained_bytes += part->retained_bytes;
    sum->returned_bytes += part->returned_bytes;
    sum->mapped_bytes += part->mapped_bytes;
    sum->live_blocks += part->live_blocks;
    sum->partial_slabs += part->partial_slabs;
    sum->full_slabs += part->full_slabs;
    sum->empty_slabs += part->empty_slabs;
    sum->refills += part->refills;
    sum->lock_waits += part->lock_waits;
    sum->purges += part->purges;
}

/* ---- Caches ---- */

static void count_as_cached(slabmt_stats *stats, size_t blocks, size_t block_size)
{
    size_t bytes = min_size(blocks * block_size, stats->live_bytes);
    stats->live_blocks = excess(stats->live_blocks, blocks);
    stats->live_bytes -= bytes;
    stats->cached_bytes += bytes;
}

slabmt_stats smt_survey_cache(struct slabmt_cache *cache)
{
    const struct geometry *geometry = &cache->depot.geometry;
    struct depot_totals depot = smt_depot_totals(&cache->depot);
    size_t capacity = depot.slabs * geometry->count;
    size_t taken = excess(capacity, depot.free_objects);
    slabmt_stats stats = {
        .live_bytes = taken * cache->object_size,
        .free_bytes = excess((capacity - taken) * cache->object_size, depot.hole_bytes),
        .mapped_bytes = depot.slabs * geometry_slab_size(geometry),
        .live_blocks = taken,
        .block_size = cache->object_size,
        .partial_slabs = depot.partial_slabs,
        .full_slabs = depot.full_slabs,
        .empty_slabs = depot.empty_slabs + depot.reserved_slabs,
        .refills = depot.refills,
        .lock_waits = depot.lock_waits,
        .purges = depot.purges,
    };
    size_t rest = stats.mapped_bytes - stats.live_bytes - stats.free_bytes;
    stats.returned_bytes = min_size(depot.hole_bytes, rest);
    stats.overhead_bytes = rest - stats.returned_bytes;
    size_t cached =
        depot.shelved + LOAD(cache->private_magazine.count) + smt_percpu_count(&cache->percpu);
    count_as_cached(&stats, cached, cache->object_size);
    return stats;
}

void smt_survey_threads(const struct ledger *ledger)
{
    LIST_EACH(struct thread, thread, &smt_threads) {
        smt_lock(&thread->lock);
        struct magazine *magazine;
        for (size_t i = 0; (magazine = thread_magazine(thread, i)); i++) {
            size_t count = LOAD(magazine->count);
            if (!count)
                continue;
            struct slabmt_cache *cache = cache_of(LOAD(magazine->depot));
            slabmt_stats *stats = ledger->account(cache, ledger->context);
            if (stats)
                count_as_cached(stats, count, cache->object_size);
        }
        smt_unlock(&thread->lock);
    }
}

/* ---- Arenas ---- */

static void add_large_blocks(slabmt_stats *sum, size_t blocks, size_t bytes)
{
    sum->live_blocks += blocks;
    sum->live_bytes += bytes;
    sum->mapped_bytes += bytes;
}

static void add_ranges(slabmt_stats *sum, struct ranges *ranges)
{
    size_t size = 0;
    for (struct range *range = &ranges->first; range; range = range_after(range))
        size += range->size;
    size_t paged = LOAD(ranges->heap.mapped_pages) * PAGE;
    size_t books = excess(size, paged);
    sum->retained_bytes = excess(paged, sum->mapped_bytes);
    sum->overhead_bytes += books;
    sum->mapped_bytes += sum->retained_bytes + books;
    sum->lock_waits += LOAD(ranges->heap.lock.waits);
}

void smt_survey_arena(struct slabmt_arena *arena, slabmt_stats *sum)
{
    add_large_blocks(sum, LOAD(arena->large_blocks), LOAD(arena->large_bytes));
    for (size_t i = 0; arena == &smt_default_arena && i < smt_page_heap_count; i++)
        add_large_blocks(sum, LOAD(smt_page_heaps[i].runs[RUN_LARGE]),
                         LOAD(smt_page_heaps[i].pages[RUN_LARGE]) * PAGE);
    sum->lock_waits += LOAD(arena->lock.waits);
    if (arena->ranges)
        add_ranges(sum, arena->ranges);
}

/* ---- The process ---- */

/* Adds the heap's free pages and its segments' books. Returns the bytes that it has lent out. */
static size_t add_page_heap(slabmt_stats *sum, struct page_heap *heap)
{
    smt_lock(&heap->lock);
    size_t lent = 0;
    for (size_t kind = RUN_SLAB; kind < RUN_KINDS; kind++)
        lent += LOAD(heap->pages[kind]) * PAGE;
    size_t retained = LOAD(heap->retained_pages) * PAGE;
    sum->retained_bytes += retained;
    sum->returned_bytes += excess(LOAD(heap->mapped_pages) * PAGE, lent + retained);
    sum->purges += LOAD(heap->purges);
    LIST_EACH(struct segment, segment, &heap->segments) {
        size_t used = (size_t)((char *)&segment->records[segment->records_used] - (char *)segment);
        sum->overhead_bytes += used;
        sum->returned_bytes += segment->books_size - used;
    }
    smt_unlock(&heap->lock);
    return lent;
}

static size_t waits_seen; /* under the registry lock */

static void see_waits(struct lock *lock)
{
    waits_seen += LOAD(lock->waits);
}

static size_t waits_outside_caches(void) SURVEYING
{
    waits_seen = 0;
    see_waits(&smt_registry_lock);
    see_waits(&smt_purge_lock);
    see_waits(&smt_drain_lock);
    smt_percpu_visit_locks(see_waits);
    smt_books_visit_locks(see_waits);
    smt_pages_visit_locks(see_waits);
    return waits_seen;
}

/* A destroyed cache takes its counts with it, and a monitoring system would read the drop as a
 * restart. */
struct ratchet {
    uint64_t shown;
    uint64_t lost;
};

static void never_fall(struct ratchet *ratchet, uint64_t *count)
{
    ratchet->lost = max_size(ratchet->lost, excess(ratchet->shown, *count));
    ratchet->shown = *count += ratchet->lost;
}

void smt_survey_process(slabmt_stats *sum)
{
    size_t lent = 0;
    for (size_t i = 0; i < smt_page_heap_count; i++)
        lent += add_page_heap(sum, &smt_page_heaps[i]);
    /* What no arena or cache has is the books, or a slab that waits for a grace period. */
    sum->overhead_bytes += excess(lent, sum->mapped_bytes);
    sum->mapped_bytes = sum->live_bytes + sum->cached_bytes + sum->free_bytes +
                        sum->overhead_bytes + sum->retained_bytes + sum->returned_bytes;
    sum->lock_waits += waits_outside_caches();
    sum->shared_locks = LOAD(smt_shared_locks);
    sum->rseq_restarts = LOAD(smt_rseq_restarts);
    sum->cpu_path = smt_cpu_uses_rseq ? SLABMT_CPU_PATH_RSEQ : SLABMT_CPU_PATH_LOCK;

    static struct ratchet refills, lock_waits, purges;
    never_fall(&refills, &sum->refills);
    never_fall(&lock_waits, &sum->lock_waits);
    never_fall(&purges, &sum->purges);
}
