#include "page/huge.h"

#include "os/settings.h"
#include "page/bits.h"
#include "page/pages.h"

/* Below this much dense memory, a huge page would be a large part of the process. */
#define HUGE_PAGES_FROM (3 * MIB)
/* Below this much in large blocks, what they waste on huge pages is worth the faults saved. */
#define PROBES_FROM (64 * MIB)
/* These two measure a heap's growth by large blocks. */
#define PROBE_PAGES (8 * MIB / PAGE)
#define MOST_TRUSTED_PAGES (512 * MIB / PAGE)

static size_t large_pages(const struct page_heap *heap)
{
    return LOAD(heap->pages[RUN_LARGE]) + LOAD(heap->pages[RUN_LISTED]);
}

static size_t dense_pages(const struct page_heap *heap)
{
    return large_pages(heap) + LOAD(heap->pages[RUN_SLAB]) + LOAD(heap->retained_pages);
}

static size_t bytes_on_all_cpus(size_t (*pages_of)(const struct page_heap *))
{
    size_t pages = 0;
    for (const struct page_heap *at = CPU_HEAPS; at < smt_page_heaps + smt_page_heap_count; at++)
        pages += pages_of(at);
    return pages * PAGE;
}

bool smt_huge_wanted(const struct page_heap *heap, size_t size)
{
    /* Under a tight hard limit, the untouched part of each huge page would use it up. */
    return heap >= CPU_HEAPS && setting(SETTING_HUGE_PAGES) &&
           setting(SETTING_HARD_LIMIT) >= 32 * HUGE_PAGE * smt_page_heap_count &&
           bytes_on_all_cpus(dense_pages) + size > HUGE_PAGES_FROM;
}

void smt_huge_allow(struct segment *segment, size_t first, size_t end, bool allow)
{
    smt_lock(&segment->heap->lock);
    bool changed = first < end && bits_find(segment->huge, first, end, !allow) < end;
    if (changed)
        bits_assign(segment->huge, first, end, allow);
    smt_unlock(&segment->heap->lock);
    if (changed)
        smt_os_allow_huge(segment->start + first * HUGE_PAGE, (end - first) * HUGE_PAGE, allow);
}

static bool is_hardly_touched(const char *frame)
{
    int pagemap = smt_os_open_pagemap();
    bool hardly = smt_os_resident(pagemap, frame, HUGE_PAGE) < HUGE_PAGE / 4;
    smt_os_close_pagemap(pagemap);
    return hardly;
}

/* Slabs are always touched all over, but stacks and roomy buffers are not, and on huge pages the
 * kernel cannot tell. So now and then one frame goes without, and is looked at once the heap has
 * grown past it. Each good result more than doubles the wait for the next. Returns whether `frame`
 * is it. */
static bool probe(struct density *density, const char *frame, size_t grown)
{
    density->grown += grown;
    if (density->probe && density->grown >= PROBE_PAGES) {
        density->sparse = !density->purged && is_hardly_touched(density->probe);
        density->trusted = density->sparse ? 0
                                           : min_size(2 * density->grown + 2 * density->trusted,
                                                      MOST_TRUSTED_PAGES);
        density->probe = NULL;
    }
    if (density->probe || density->grown < density->trusted)
        return false;
    density->probe = frame;
    density->purged = false;
    density->grown = 0;
    return true;
}

void smt_huge_note_purge(const struct run *range)
{
    struct page_heap *heap = range->segment->heap;
    smt_lock(&heap->growth);
    uintptr_t frame = (uintptr_t)heap->density.probe;
    uintptr_t start = (uintptr_t)range->start;
    heap->density.purged |= frame < start + run_size(range) && start < frame + HUGE_PAGE;
    smt_unlock(&heap->growth);
}

void smt_huge_note_block(const struct run *run, size_t grown)
{
    struct segment *segment = run->segment;
    /* One that may fill a segment is mostly an array, filled from its start. */
    if (!segment->wants_huge || run_size(run) >= OWN_SEGMENT_SIZE ||
        bytes_on_all_cpus(large_pages) < PROBES_FROM)
        return;
    size_t first = run_first_page(run) / FRAME_PAGES;
    size_t last = (run_first_page(run) + run->pages - 1) / FRAME_PAGES;
    size_t middle = (first + last + 1) / 2;
    struct page_heap *heap = segment->heap;
    smt_lock(&heap->growth);
    bool probed = probe(&heap->density, segment->start + middle * HUGE_PAGE, grown);
    bool sparse = heap->density.sparse;
    smt_unlock(&heap->growth);
    if (sparse)
        smt_huge_allow(segment, first, last + 1, false);
    else if (probed)
        smt_huge_allow(segment, middle, middle + 1, false);
}
