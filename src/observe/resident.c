#include "observe/resident.h"

#include "heap/ranges.h"

struct batch {
    size_t count;
    struct span {
        const char *start;
        size_t size;
        uint64_t *tally;
    } spans[32];
};

static bool has_room(const struct batch *batch, size_t spans)
{
    return batch->count + spans <= COUNT_OF(batch->spans);
}

static void add_span(struct batch *batch, struct span span)
{
    struct span *last = batch->count ? &batch->spans[batch->count - 1] : NULL;
    if (last && last->tally == span.tally && last->start + last->size == span.start)
        last->size += span.size;
    else
        batch->spans[batch->count++] = span;
}

static void measure(struct batch *batch)
{
    if (!batch->count)
        return;
    int pagemap = smt_os_open_pagemap();
    for (const struct span *span = batch->spans; span < batch->spans + batch->count; span++)
        *span->tally += smt_os_resident(pagemap, span->start, span->size);
    smt_os_close_pagemap(pagemap);
    batch->count = 0;
}

/* A place is kept as a number, since the segment may be unmapped while the lock is dropped. */
static struct segment *segment_at(struct page_heap *heap, size_t index) REQUIRES(heap->lock)
{
    struct segment *segment = LIST_FIRST_OF(struct segment, &heap->segments);
    while (segment && index--)
        segment = LIST_AFTER(segment);
    return segment;
}

size_t smt_resident_in_process(void)
{
    uint64_t total = 0;
    struct batch batch = {0};
    for (size_t i = 0; i < smt_page_heap_count; i++) {
        struct page_heap *heap = &smt_page_heaps[i];
        size_t index = 0;
        struct segment *segment;
        do {
            smt_lock(&heap->lock);
            for (segment = segment_at(heap, index); segment && has_room(&batch, 2); index++) {
                add_span(&batch, (struct span){segment->start, segment_size(segment), &total});
                add_span(&batch, (struct span){(char *)segment, segment->books_size, &total});
                segment = LIST_AFTER(segment);
            }
            smt_unlock(&heap->lock);
            measure(&batch);
        } while (segment);
    }
    return total;
}

/* The first run that starts at or after `page`, or NULL. */
static struct run *run_from(struct segment *segment, size_t page)
{
    struct run *run = page < segment->pages ? segment_run(segment, page) : NULL;
    if (!run || (LOAD(run->kind) != RUN_SPARE && run->start == segment_address(segment, page)))
        return run;
    for (run = segment_run(segment, 0); run && run_first_page(run) < page;)
        run = run_after(run);
    return run;
}

/* Returns the page to go on from, or 0 at the segment's end. */
static size_t collect_runs(struct batch *batch, struct run *run, const struct ledger *ledger)
{
    for (size_t seen = 0; run && has_room(batch, 1) && seen < 256; run = run_after(run), seen++) {
        uint8_t kind = LOAD(run->kind);
        if (kind < RUN_SLAB)
            continue;
        const void *owner = kind == RUN_SLAB ? cache_of(run->owner) : run->owner;
        slabmt_stats *stats = ledger->account(owner, ledger->context);
        if (stats)
            add_span(batch, (struct span){run->start, run_size(run), &stats->resident_bytes});
    }
    return run ? run_first_page(run) : 0;
}

void smt_resident_by_owner(const struct ledger *ledger)
{
    struct batch batch = {0};
    for (struct page_heap *heap = SPARSE_HEAP; heap < smt_page_heaps + smt_page_heap_count;
         heap++) {
        struct segment *segment;
        size_t index = 0;
        size_t page = 0;
        do {
            smt_lock(&heap->lock);
            segment = segment_at(heap, index);
            page = segment ? collect_runs(&batch, run_from(segment, page), ledger) : 0;
            smt_unlock(&heap->lock);
            measure(&batch);
            index += !page;
        } while (segment);
    }
}

static struct range *range_at(uint64_t serial, size_t index) REQUIRES(smt_registry_lock)
{
    struct range *range = NULL;
    LIST_EACH(struct entry, entry, &smt_arenas)
        if (entry->serial == serial)
            range = &((struct slabmt_arena *)entry)->ranges->first;
    while (range && index--)
        range = range_after(range);
    return range;
}

size_t smt_resident_in_ranges(uint64_t serial)
{
    uint64_t total = 0;
    struct batch batch = {0};
    size_t index = 0;
    struct range *range;
    do {
        smt_lock(&smt_registry_lock);
        for (range = range_at(serial, index); range && has_room(&batch, 1); index++) {
            add_span(&batch, (struct span){range->start, range->size, &total});
            range = range_after(range);
        }
        smt_unlock(&smt_registry_lock);
        measure(&batch);
    } while (range);
    return total;
}

size_t smt_resident_share(const slabmt_stats *size_class, const slabmt_stats *arena)
{
    size_t held = excess(arena->mapped_bytes, arena->retained_bytes);
    if (arena->resident_bytes >= held)
        return size_class->mapped_bytes;
    return (size_t)((unsigned __int128)size_class->mapped_bytes * arena->resident_bytes / held);
}
