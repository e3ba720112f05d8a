#include "page/pages.h"

#include "os/cpu.h"
#include "os/message.h"
#include "os/settings.h"
#include "page/huge.h"
#include "page/map.h"

#include <string.h>

#define SMALLEST_SEGMENT (4 * MIB)
#define LARGEST_SEGMENT (128 * MIB)
/* A segment this large is unmapped as soon as its block is freed. */
#define UNMAP_AT_ONCE (256 * MIB)
/* From here on it is better to have the kernel zero the pages that the program does touch. */
#define ZERO_BY_PURGE (32 * MIB)

enum { RUNS_PER_HOLD = 128 };

struct page_heap smt_page_heaps[2 + MOST_CPU_HEAPS];
size_t smt_page_heap_count;
_Atomic(size_t) smt_footprint_pages, smt_grown_pages;

void smt_pages_start(void)
{
    smt_page_heap_count = 2 + min_size(power_of_two_above(smt_cpu_count), MOST_CPU_HEAPS);
}

static void lock_heap(struct page_heap *heap) ANALYSIS(acquire_capability(heap->lock))
{
    if (heap < CPU_HEAPS)
        smt_lock_shared(&heap->lock);
    else
        smt_lock(&heap->lock);
}

static size_t hard_limit_pages(void)
{
    return setting(SETTING_HARD_LIMIT) / PAGE;
}

static bool is_within_limit(size_t added_pages)
{
    return setting(SETTING_HARD_LIMIT) == SETTING_OFF ||
           LOAD(smt_footprint_pages) + added_pages <= hard_limit_pages();
}

/* Counts pages that have become resident. False if the process is over its hard limit. */
static bool note_growth(size_t pages)
{
    if (pages) {
        FETCH_ADD(smt_grown_pages, pages);
        FETCH_ADD(smt_footprint_pages, pages);
    }
    return is_within_limit(0);
}

static struct run *take(struct page_heap *heap, const struct run_request *request,
                        enum search search, size_t *grown)
{
    lock_heap(heap);
    struct run *run = smt_heap_take(heap, request, search, grown);
    smt_unlock(&heap->lock);
    return run;
}

static struct run *take_from_others(const struct page_heap *own, const struct run_request *request,
                                    enum search search, size_t *grown)
{
    /* Leave each CPU a little, or two that grow together would forever take each other's. */
    size_t worthwhile = search == SEARCH_WARM ? max_size(request->pages, FRAME_PAGES) : 0;
    struct run *run = NULL;
    for (struct page_heap *heap = search == SEARCH_WARM ? CPU_HEAPS : SPARSE_HEAP;
         !run && heap < smt_page_heaps + smt_page_heap_count; heap++)
        if (heap != own && LOAD(heap->retained_pages) >= worthwhile)
            run = take(heap, request, search, grown);
    return run;
}

/* Segments grow with the heap, so that mappings stay few and little address space lies unused. */
static struct segment *map_segment_for(struct page_heap *heap, const struct run_request *request)
{
    size_t needed = round_up(request->pages * PAGE, HUGE_PAGE);
    size_t size = needed;
    if (needed < OWN_SEGMENT_SIZE)
        size = clamp_size(max_size(LOAD(heap->mapped_pages) * PAGE, 4 * request->pages * PAGE),
                          SMALLEST_SEGMENT, LARGEST_SEGMENT);
    bool huge = smt_huge_wanted(heap, request->pages * PAGE);
    for (;; size = max_size(size / 4, needed)) {
        size = round_up(size, HUGE_PAGE);
        struct segment *segment = smt_segment_map(size, request->alignment, huge);
        if (segment || size == needed)
            return segment;
    }
}

static struct run *take_new_segment(struct page_heap *heap, struct segment *segment,
                                    struct run_request request, size_t *grown)
{
    if (round_up(request.pages, FRAME_PAGES) * PAGE >= OWN_SEGMENT_SIZE)
        request.pages = segment->pages;
    lock_heap(heap);
    smt_heap_add(heap, segment);
    struct run *run = smt_heap_take_from(heap, segment_run(segment, 0), &request, grown);
    smt_unlock(&heap->lock);
    return run;
}

/* One thread at a time, or a crowd that misses together would map a segment each. */
static struct run *grow(struct page_heap *heap, const struct run_request *request, size_t *grown)
{
    smt_lock(&heap->growth);
    struct run *run = take(heap, request, SEARCH_QUICK, grown);
    struct segment *segment = run ? NULL : map_segment_for(heap, request);
    if (segment)
        run = take_new_segment(heap, segment, *request, grown);
    smt_unlock(&heap->growth);
    return run;
}

static struct run *find_run(struct page_heap *heap, const struct run_request *request,
                            size_t *grown)
{
    struct run *run = take(heap, request, SEARCH_WARM, grown);
    if (!run && heap >= CPU_HEAPS)
        run = take_from_others(heap, request, SEARCH_WARM, grown);
    if (run || (heap != BOOKS_HEAP && !is_within_limit(request->pages)))
        return run;
    run = take(heap, request, SEARCH_QUICK, grown);
    if (run)
        return run;
    run = grow(heap, request, grown);
    if (run)
        return run;
    run = take(heap, request, SEARCH_EVERYWHERE, grown);
    return run || heap == BOOKS_HEAP ? run
                                     : take_from_others(heap, request, SEARCH_EVERYWHERE, grown);
}

static struct page_heap *own_heap(void)
{
    size_t count = (size_t)(smt_page_heaps + smt_page_heap_count - CPU_HEAPS);
    return &CPU_HEAPS[smt_cpu_current() & (count - 1)];
}

bool smt_pages_retain(size_t size)
{
    return LOAD(own_heap()->retained_pages) * PAGE >= size;
}

struct run *smt_pages_take(const struct run_request *request, enum page_use use)
{
    struct page_heap *heap = use == PAGES_BOOKS ? BOOKS_HEAP : SPARSE_HEAP;
    if (use == PAGES_DENSE)
        heap = own_heap();
    size_t grown = 0;
    struct run *run = find_run(heap, request, &grown);
    if (unlikely(grown) && request->kind != RUN_SLAB)
        smt_huge_note_block(run, grown);
    if (note_growth(grown) || use == PAGES_BOOKS)
        return run;
    /* Over the limit. The pages count as retained until the caller's reclaim purges them. */
    if (run)
        smt_pages_give(run, true);
    return NULL;
}

static bool fills_segment(const struct run *run)
{
    return run->pages == run->segment->pages;
}

static void remove_segment(struct segment *segment)
{
    lock_heap(segment->heap);
    smt_heap_remove(segment->heap, segment);
    smt_unlock(&segment->heap->lock);
    FETCH_ADD(smt_footprint_pages, -segment->pages);
}

void smt_pages_give(struct run *run, bool idle)
{
    struct segment *segment = run->segment;
    if (unlikely(run_size(run) >= UNMAP_AT_ONCE) && fills_segment(run)) {
        remove_segment(segment);
        smt_segment_unmap(segment);
        return;
    }
    struct page_heap *heap = segment->heap;
    char *start = run->start;
    lock_heap(heap);
    bool freed_meanwhile = LOAD(run->kind) < RUN_SLAB;
    if (likely(!freed_meanwhile))
        smt_heap_give(heap, run, idle);
    smt_unlock(&heap->lock);
    if (unlikely(freed_meanwhile))
        smt_mistake("double free", start);
}

void smt_pages_give_all(struct list *runs)
{
    struct run *run = LIST_FIRST_OF(struct run, runs);
    while (run) {
        struct run *next = LIST_AFTER(run);
        if (run_size(run) >= UNMAP_AT_ONCE) {
            smt_pages_give(run, false);
            run = next;
            continue;
        }
        struct page_heap *heap = run->segment->heap;
        lock_heap(heap);
        for (size_t left = RUNS_PER_HOLD;
             run && left-- && run->segment->heap == heap && run_size(run) < UNMAP_AT_ONCE;
             run = next) {
            next = LIST_AFTER(run);
            if (LOAD(run->kind) == RUN_SLAB)
                smt_map_set_tiles(run->start, run_size(run), 0, 0);
            smt_heap_give(heap, run, false);
        }
        smt_unlock(&heap->lock);
    }
}

bool smt_pages_resize(struct run *run, size_t pages)
{
    struct page_heap *heap = run->segment->heap;
    size_t before = run->pages;
    size_t grown = 0;
    lock_heap(heap);
    bool resized = smt_heap_resize(heap, run, pages, &grown);
    if (!note_growth(grown) && pages > before)
        resized = !smt_heap_resize(heap, run, before, &grown); /* shrinking cannot fail */
    smt_unlock(&heap->lock);
    return resized;
}

struct run *smt_pages_remap(struct run *run, size_t pages)
{
    struct segment *from = run->segment;
    struct page_heap *heap = from->heap;
    pages = round_up(pages, FRAME_PAGES);
    if (!fills_segment(run) || run_size(run) < OWN_SEGMENT_SIZE ||
        !is_within_limit(pages - run->pages))
        return NULL;
    struct segment *to = smt_segment_map(pages * PAGE, 0, false);
    if (!to)
        return NULL;
    struct run_request request = {run->pages, PAGE, LOAD(run->kind), run->owner};
    remove_segment(from);
    bool moved = smt_segment_move(from, to); /* if not, `run` is filed and taken again as it was */
    size_t grown = 0;
    run = take_new_segment(heap, moved ? to : from, request, &grown);
    note_growth(grown);
    return moved ? run : NULL;
}

bool smt_pages_could_hold(size_t size)
{
    size = round_up(size, smt_os_page);
    if (size < LARGEST_SEGMENT)
        return true;
    void *trial = size / PAGE <= hard_limit_pages() ? smt_os_map(size, 0) : NULL;
    if (trial)
        smt_os_unmap(trial, size);
    return trial;
}

void smt_pages_zero(struct run *run, size_t size)
{
    if (!run->written)
        return;
    char *start = run->start;
    char *end = start + size;
    if (size >= ZERO_BY_PURGE) {
        size_t head = -(uintptr_t)start & (HUGE_PAGE - 1);
        size_t middle = round_down(size - head, HUGE_PAGE);
        if (smt_os_purge(start + head, middle)) {
            memset(start, 0, head);
            start += head + middle;
        }
    }
    memset(start, 0, (size_t)(end - start));
}

void smt_pages_visit_locks(lock_visitor *visit)
{
    for (size_t i = 0; i < smt_page_heap_count; i++) {
        visit(&smt_page_heaps[i].growth);
        visit(&smt_page_heaps[i].lock);
    }
}
