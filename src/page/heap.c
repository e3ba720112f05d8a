#include "page/heap.h"

#include "os/message.h"
#include "page/bits.h"

enum { QUICK_LOOKS = 4 }; /* in each bin */

/* Four bins for each doubling of length. */
static unsigned bin_of(size_t pages)
{
    if (pages < 8)
        return (unsigned)pages;
    unsigned shift = log2_floor(pages) - 2;
    return (unsigned)min_size(4 * (size_t)shift + (pages >> shift), PAGE_BINS - 1);
}

static struct bins *bins_of(struct page_heap *heap, const struct run *run)
{
    return run->retained ? &heap->warm : &heap->cold;
}

static void file(struct page_heap *heap, struct run *run, size_t retained)
{
    run->retained = retained;
    STORE(run->kind, RUN_FREE);
    struct bins *bins = bins_of(heap, run);
    unsigned bin = bin_of(run->pages);
    list_push(&bins->runs[bin], &run->link);
    bins->occupied |= (uint64_t)1 << bin;
    count_up(&heap->retained_pages, retained);
}

/* Returns how many retained pages the run has. */
static size_t unfile(struct page_heap *heap, struct run *run)
{
    struct bins *bins = bins_of(heap, run);
    unsigned bin = bin_of(run->pages);
    list_remove(&run->link);
    if (!bins->runs[bin].first)
        bins->occupied &= ~((uint64_t)1 << bin);
    count_down(&heap->retained_pages, run->retained);
    return run->retained;
}

static void merge_and_file(struct page_heap *heap, struct run *run, size_t retained)
{
    size_t first = run_first_page(run);
    struct run *before = first ? segment_run(run->segment, first - 1) : NULL;
    struct run *after = run_after(run);
    if (after && LOAD(after->kind) == RUN_FREE) {
        retained += unfile(heap, after);
        smt_run_join(run, after);
    }
    if (before && LOAD(before->kind) == RUN_FREE) {
        retained += unfile(heap, before);
        smt_run_join(before, run);
        run = before;
    }
    file(heap, run, retained);
}

void smt_heap_add(struct page_heap *heap, struct segment *segment)
{
    segment->heap = heap;
    list_push(&heap->segments, &segment->link);
    count_up(&heap->mapped_pages, segment->pages);
    file(heap, segment_run(segment, 0), 0);
}

static void count_out(struct page_heap *heap, const struct run *run)
{
    uint8_t kind = LOAD(run->kind);
    count_down(&heap->pages[kind], run->pages);
    count_down(&heap->runs[kind], 1);
}

void smt_heap_remove(struct page_heap *heap, struct segment *segment)
{
    struct run *run = segment_run(segment, 0);
    if (LOAD(run->kind) == RUN_FREE)
        unfile(heap, run);
    else
        count_out(heap, run);
    list_remove(&segment->link);
    count_down(&heap->mapped_pages, segment->pages);
}

/* Cuts pages [from, to) out of a free run. They stay in the run's `retained`, but not in the
 * bitmap. */
static struct run *cut(struct page_heap *heap, struct run *run, size_t from, size_t to)
{
    uint64_t *bitmap = run->segment->retained;
    size_t first = run_first_page(run);
    size_t retained = unfile(heap, run);
    if (from > first) {
        struct run *head = run;
        run = smt_run_split(head, from - first);
        file(heap, head, retained ? bits_count(bitmap, first, from) : 0);
        retained -= head->retained;
    }
    size_t inside = retained ? bits_count(bitmap, from, to) : 0;
    if (to - from < run->pages)
        file(heap, smt_run_split(run, to - from), retained - inside);
    if (inside)
        bits_assign(bitmap, from, to, false);
    run->retained = inside;
    return run;
}

/* The first touch in a frame that may be huge makes all of it resident. If `free` starts or ends
 * in such a frame, this retains its pages there and returns how many. */
static size_t retain_frame(struct page_heap *heap, struct run *free, size_t page)
{
    struct segment *segment = free->segment;
    if (LOAD(free->kind) != RUN_FREE || !bits_test(segment->huge, page / FRAME_PAGES) ||
        bits_test(segment->retained, page))
        return 0;
    size_t first = run_first_page(free);
    size_t from = max_size(round_down(page, FRAME_PAGES), first);
    size_t to = min_size(round_down(page, FRAME_PAGES) + FRAME_PAGES, first + free->pages);
    size_t added = to - from - bits_count(segment->retained, from, to);
    bits_assign(segment->retained, from, to, true);
    bits_assign(segment->idle, from, to, false);
    file(heap, free, unfile(heap, free) + added);
    return added;
}

/* Cuts pages [from, to) out of a free run in order to use them. */
static struct run *claim(struct page_heap *heap, struct run *free, size_t from, size_t to,
                         enum run_kind kind, size_t *grown)
{
    struct segment *segment = free->segment;
    struct run *run = cut(heap, free, from, to);
    STORE(run->kind, kind);
    if (run->retained < run->pages) {
        *grown += run->pages - run->retained;
        if (from % FRAME_PAGES)
            *grown += retain_frame(heap, segment_run(segment, from - 1), from - 1);
        if (to % FRAME_PAGES && to < segment->pages)
            *grown += retain_frame(heap, segment_run(segment, to), to);
    }
    run->written = bits_find(segment->written, from, to, true) < to;
    run->faults = bits_find(segment->written, from, to, false) < to;
    run->recycled = from < segment->virgin;
    run->watched = false;
    segment->virgin = max_size(segment->virgin, to);
    count_up(&heap->pages[kind], run->pages);
    return run;
}

static struct run *take_at(struct page_heap *heap, struct run *free, size_t from,
                           const struct run_request *request, size_t *grown)
{
    struct run *run = claim(heap, free, from, from + request->pages, request->kind, grown);
    run->owner = request->owner;
    count_up(&heap->runs[request->kind], 1);
    if (request->kind == RUN_SLAB) {
        uint32_t *run_of = run->segment->run_of + from;
        for (size_t page = 1; page < run->pages; page++)
            run_of[page] = run_of[0];
    }
    return run;
}

struct run *smt_heap_take_from(struct page_heap *heap, struct run *free,
                               const struct run_request *request, size_t *grown)
{
    return take_at(heap, free, run_first_page(free), request, grown);
}

/* The page at which the request best fits in `free`, or SIZE_MAX. */
static size_t place(const struct run *free, const struct run_request *request, enum search search)
{
    const struct segment *segment = free->segment;
    size_t first = run_first_page(free);
    uintptr_t start = (uintptr_t)free->start;
    size_t lowest = first + (round_up(start, request->alignment) - start) / PAGE;
    size_t end = first + free->pages;
    if (lowest + request->pages > end)
        return SIZE_MAX;
    if (free->retained == free->pages)
        return lowest;
    size_t wanted = search == SEARCH_WARM ? request->pages - request->pages / 4 : 0;
    if (!free->retained || free->retained < wanted)
        return wanted ? SIZE_MAX : lowest;

    /* Start where the retained pages do, or as near to that as fits. */
    size_t step = max_size(request->alignment / PAGE, 1);
    size_t warm = bits_find(segment->retained, lowest, end, true) - lowest;
    size_t room = end - request->pages - lowest;
    size_t from = lowest + min_size(round_up(warm, step), round_down(room, step));
    if (wanted && bits_count(segment->retained, from, from + request->pages) < wanted)
        return SIZE_MAX;
    return from;
}

static struct run *take_in(struct page_heap *heap, struct bins *bins,
                           const struct run_request *request, enum search search, size_t *grown)
{
    uint64_t candidates = bins->occupied & UINT64_MAX << bin_of(request->pages);
    for (; candidates; candidates &= candidates - 1) {
        size_t looks = search == SEARCH_EVERYWHERE ? SIZE_MAX : QUICK_LOOKS;
        struct run *free = LIST_FIRST_OF(struct run, &bins->runs[__builtin_ctzl(candidates)]);
        for (; free && looks--; free = LIST_AFTER(free)) {
            size_t from = place(free, request, search);
            if (from != SIZE_MAX)
                return take_at(heap, free, from, request, grown);
        }
    }
    return NULL;
}

struct run *smt_heap_take(struct page_heap *heap, const struct run_request *request,
                          enum search search, size_t *grown)
{
    struct run *run = take_in(heap, &heap->warm, request, search, grown);
    return run || search == SEARCH_WARM ? run : take_in(heap, &heap->cold, request, search, grown);
}

static void release(struct page_heap *heap, struct run *run, bool idle)
{
    struct segment *segment = run->segment;
    size_t from = run_first_page(run);
    size_t to = from + run->pages;
    bits_assign(segment->written, from, to, true);
    bits_assign(segment->retained, from, to, true);
    bits_assign(segment->idle, from, to, idle);
    merge_and_file(heap, run, run->pages);
}

void smt_heap_give(struct page_heap *heap, struct run *run, bool idle)
{
    count_out(heap, run);
    release(heap, run, idle);
}

bool smt_heap_resize(struct page_heap *heap, struct run *run, size_t pages, size_t *grown)
{
    uint8_t kind = LOAD(run->kind);
    if (pages < run->pages) {
        count_down(&heap->pages[kind], run->pages - pages);
        release(heap, smt_run_split(run, pages), false);
    } else if (pages > run->pages) {
        struct run *after = run_after(run);
        if (!after || LOAD(after->kind) != RUN_FREE || after->pages < pages - run->pages)
            return false;
        size_t from = run_first_page(after);
        smt_run_join(run, claim(heap, after, from, from + pages - run->pages, kind, grown));
    }
    return true;
}

struct run *smt_heap_isolate(struct page_heap *heap, struct run *free, size_t from, size_t to)
{
    struct run *run = cut(heap, free, from, to);
    STORE(run->kind, RUN_PURGING);
    return run;
}

void smt_heap_rejoin(struct page_heap *heap, struct run *run)
{
    merge_and_file(heap, run, 0);
}

bool smt_segment_in_use(struct segment *segment, const void *address)
{
    smt_lock(&segment->heap->lock);
    struct run *run = segment_run(segment, 0);
    while (run->start + run_size(run) <= (const char *)address)
        run = run_after(run);
    bool in_use = LOAD(run->kind) >= RUN_SLAB;
    smt_unlock(&segment->heap->lock);
    return in_use;
}

static size_t check_bins(struct page_heap *heap, struct bins *bins)
{
    size_t filed = 0;
    for (unsigned bin = 0; bin < PAGE_BINS; bin++) {
        INVARIANT(!bins->runs[bin].first == !(bins->occupied >> bin & 1));
        LIST_EACH(struct run, run, &bins->runs[bin]) {
            INVARIANT(LOAD(run->kind) == RUN_FREE);
            INVARIANT(bin_of(run->pages) == bin && bins_of(heap, run) == bins);
            filed += run->pages;
        }
    }
    return filed;
}

/* Adds the segment's pages to `pages`, by kind, and returns how many are retained. */
static size_t check_segment(const struct segment *segment, size_t *pages)
{
    size_t retained = 0;
    size_t page = 0;
    bool after_free = false;
    for (struct run *run = segment_run(segment, 0); run; run = run_after(run)) {
        uint8_t kind = LOAD(run->kind);
        size_t end = page + run->pages;
        INVARIANT(kind != RUN_SPARE && run_first_page(run) == page && end <= segment->pages);
        INVARIANT(segment_run(segment, end - 1) == run);
        INVARIANT(!(after_free && kind == RUN_FREE));
        after_free = kind == RUN_FREE;
        INVARIANT(bits_count(segment->retained, page, end) == (after_free ? run->retained : 0));
        retained += after_free ? run->retained : 0;
        pages[kind] += run->pages;
        page = end;
    }
    return retained;
}

void smt_page_heap_check(struct page_heap *heap)
{
    size_t pages[RUN_KINDS] = {0};
    size_t mapped = 0;
    size_t retained = 0;
    smt_lock(&heap->lock);
    LIST_EACH(struct segment, segment, &heap->segments) {
        INVARIANT(segment->heap == heap);
        mapped += segment->pages;
        retained += check_segment(segment, pages);
    }
    INVARIANT(mapped == LOAD(heap->mapped_pages) && retained == LOAD(heap->retained_pages));
    INVARIANT(pages[RUN_FREE] == check_bins(heap, &heap->warm) + check_bins(heap, &heap->cold));
    for (int kind = RUN_SLAB; kind < RUN_KINDS; kind++)
        INVARIANT(pages[kind] == LOAD(heap->pages[kind]));
    smt_unlock(&heap->lock);
}
