/* Gives free pages back to the OS. A range is cut out of its heap first, so that the system call
 * runs under no lock that allocation needs. */
#include "page/bits.h"
#include "page/huge.h"
#include "page/pages.h"

struct lock smt_purge_lock;

/* The first page in [from, to) that is both retained and idle, or `to`. */
static size_t find_idle(const struct segment *segment, size_t from, size_t to)
{
    for (size_t word = from / 64; word * 64 < to; word++) {
        uint64_t found = segment->retained[word] & segment->idle[word] & bits_mask(word, from, to);
        if (found)
            return word * 64 + (size_t)__builtin_ctzl(found);
    }
    return to;
}

/* Moves the idle ranges of a free run to `batch`. Returns the last run that this leaves of it. */
static struct run *isolate_idle(struct page_heap *heap, struct run *run, struct list *batch)
    REQUIRES(heap->lock)
{
    struct segment *segment = run->segment;
    size_t unit = smt_os_page / PAGE;
    size_t page = run_first_page(run);
    size_t end = page + run->pages;
    while ((page = find_idle(segment, page, end)) < end) {
        /* Pages that are not retained may as well be part of the range, which saves calls. */
        size_t stop = bits_find(segment->idle, page, end, false);
        size_t from = max_size(round_down(page, FRAME_PAGES), round_up(run_first_page(run), unit));
        if (from < page && bits_find(segment->retained, from, page, true) < page)
            from = round_up(page, unit);
        size_t to = round_down(stop, unit);
        if (from < to) {
            struct run *range = smt_heap_isolate(heap, run, from, to);
            list_push(batch, &range->link);
            run = to < end ? run_after(range) : range;
        }
        page = stop;
    }
    return run;
}

/* Frames that the range covers whole may be huge again. Those that it cuts must not be, or the
 * kernel would fill the hole. */
static void advise_frames(const struct run *range)
{
    struct segment *segment = range->segment;
    size_t from = run_first_page(range);
    size_t to = from + range->pages;
    size_t first_whole = round_up(from, FRAME_PAGES) / FRAME_PAGES;
    smt_huge_allow(segment, from / FRAME_PAGES, first_whole, false);
    smt_huge_allow(segment, to / FRAME_PAGES, round_up(to, FRAME_PAGES) / FRAME_PAGES, false);
    smt_huge_allow(segment, first_whole, to / FRAME_PAGES, segment->wants_huge);
}

/* Drops the lock meanwhile. The ranges in `batch` keep their segment in the heap. */
static void purge_batch(struct page_heap *heap, struct list *batch) REQUIRES(heap->lock)
{
    LIST_EACH(struct run, range, batch) {
        smt_unlock(&heap->lock);
        advise_frames(range);
        smt_huge_note_purge(range);
        bool zeroed = smt_os_purge(range->start, run_size(range));
        smt_lock(&heap->lock);
        /* After a refusal the pages are not retained either, or they would be tried for ever. */
        size_t first = run_first_page(range);
        if (zeroed)
            bits_assign(range->segment->written, first, first + range->pages, false);
        FETCH_ADD(smt_footprint_pages, -range->retained);
        count_up(&heap->purges, zeroed);
        list_remove(&range->link);
        smt_heap_rejoin(heap, range);
    }
}

static void mark_idle(struct segment *segment)
{
    const struct run *first = segment_run(segment, 0);
    if (first->pages < segment->pages || LOAD(first->kind) == RUN_FREE)
        bits_assign(segment->idle, 0, segment->pages, true);
}

/* Returns whether the segment has pages that a later pass could purge. */
static bool purge_segment(struct page_heap *heap, struct segment *segment, bool everything)
    REQUIRES(heap->lock)
{
    struct list batch = {0};
    if (everything)
        mark_idle(segment);
    if (find_idle(segment, 0, segment->pages) < segment->pages)
        for (struct run *run = segment_run(segment, 0); run; run = run_after(run))
            if (LOAD(run->kind) == RUN_FREE && run->retained)
                run = isolate_idle(heap, run, &batch);
    /* What is idle and still here is too ragged for this machine's pages. */
    bool fresh = false;
    for (size_t word = 0; word < bits_words(segment->pages); word++)
        fresh |= (segment->retained[word] & ~segment->idle[word]) != 0;
    mark_idle(segment);
    purge_batch(heap, &batch);
    return fresh;
}

static bool purge_heap(struct page_heap *heap, bool everything)
{
    bool more = false;
    struct list unused = {0};
    smt_lock(&heap->lock);
    for (struct segment *segment = LIST_FIRST_OF(struct segment, &heap->segments), *next; segment;
         segment = next) {
        more |= purge_segment(heap, segment, everything);
        next = LIST_AFTER(segment);
        struct run *run = segment_run(segment, 0);
        if (LOAD(run->kind) == RUN_FREE && run->pages == segment->pages && !run->retained) {
            smt_heap_remove(heap, segment);
            list_push(&unused, &segment->link);
        }
    }
    smt_unlock(&heap->lock);
    LIST_EACH(struct segment, segment, &unused)
        smt_segment_unmap(segment);
    return more;
}

bool smt_pages_purge(bool everything)
{
    bool more = false;
    smt_lock_shared(&smt_purge_lock);
    for (size_t i = 0; i < smt_page_heap_count; i++)
        more |= purge_heap(&smt_page_heaps[i], everything);
    smt_unlock(&smt_purge_lock);
    return more;
}

bool smt_pages_punch(struct run *run, char *start, size_t size)
{
    struct segment *segment = run->segment;
    smt_huge_allow(segment, segment_page(segment, start) / FRAME_PAGES,
                   segment_page(segment, start + size - 1) / FRAME_PAGES + 1, false);
    return smt_os_purge(start, size);
}
