#include "page/segment.h"

#include "page/bits.h"
#include "page/map.h"

static size_t frames_in(size_t pages)
{
    return (pages + FRAME_PAGES - 1) / FRAME_PAGES;
}

size_t smt_segment_books(size_t pages)
{
    size_t words = 3 * bits_words(pages) + bits_words(frames_in(pages));
    return sizeof(struct segment) + words * sizeof(uint64_t) +
           round_up(pages, 2) * sizeof(uint32_t) + pages * sizeof(struct run);
}

static void index_ends(struct run *run)
{
    struct segment *segment = run->segment;
    size_t first = run_first_page(run);
    segment->run_of[first] = segment->run_of[first + run->pages - 1] =
        (uint32_t)(run - segment->records);
}

/* Cannot fail: there is a record for every page. They are used from the first on, so few are
 * ever touched. */
static struct run *new_run(struct segment *segment, char *start, size_t pages)
{
    struct run *run = LIST_FIRST_OF(struct run, &segment->spare_records);
    if (run)
        list_remove(&run->link);
    else
        run = &segment->records[segment->records_used++];
    run->segment = segment;
    run->start = start;
    run->pages = pages;
    run->retained = 0;
    index_ends(run);
    return run;
}

struct segment *smt_segment_init(void *books, char *start, size_t pages)
{
    struct segment *segment = books;
    segment->start = start;
    segment->pages = pages;
    segment->books_size = smt_segment_books(pages);
    segment->huge = (uint64_t *)(segment + 1);
    segment->written = segment->huge + bits_words(frames_in(pages));
    segment->retained = segment->written + bits_words(pages);
    segment->idle = segment->retained + bits_words(pages);
    segment->run_of = (uint32_t *)(segment->idle + bits_words(pages));
    segment->records = (struct run *)(segment->run_of + round_up(pages, 2));
    new_run(segment, start, pages);
    return segment;
}

struct segment *smt_segment_map(size_t size, size_t alignment, bool huge)
{
    size_t books_size = round_up(smt_segment_books(size / PAGE), smt_os_page);
    char *start = smt_os_map(size, max_size(alignment, HUGE_PAGE));
    if (!start)
        return NULL;
    void *books = smt_map_cover(start, size) ? smt_os_map_sparse(books_size) : NULL;
    if (!books) {
        smt_os_unmap(start, size);
        return NULL;
    }
    struct segment *segment = smt_segment_init(books, start, size / PAGE);
    segment->books_size = books_size;
    segment->wants_huge = huge;
    bits_assign(segment->huge, 0, size / HUGE_PAGE, huge);
    smt_os_allow_huge(start, size, huge);
    if (smt_map_set_segment(start, size, segment))
        segment->virgin = segment->pages;
    return segment;
}

void smt_segment_unmap(struct segment *segment)
{
    /* The map first: once the range is unmapped, its entries may be another thread's. */
    smt_map_set_segment(segment->start, segment_size(segment), SEGMENT_GONE);
    smt_map_purge(segment->start, segment_size(segment));
    smt_os_unmap(segment->start, segment_size(segment));
    smt_os_unmap(segment, segment->books_size);
}

bool smt_segment_move(struct segment *from, struct segment *to)
{
    /* mremap wants one mapping with one set of flags, and carries those along. */
    to->wants_huge = from->wants_huge;
    smt_os_allow_huge(from->start, segment_size(from), from->wants_huge);
    bits_assign(from->huge, 0, from->pages / FRAME_PAGES, from->wants_huge);
    bits_assign(to->huge, 0, to->pages / FRAME_PAGES, from->wants_huge);

    smt_map_set_segment(from->start, segment_size(from), SEGMENT_GONE);
    smt_map_set_segment(to->start, segment_size(to), SEGMENT_GONE);
    bool moved = smt_os_move(from->start, segment_size(from), to->start, segment_size(to));
    struct segment *survivor = moved ? to : from;
    struct segment *lost = moved ? from : to;
    smt_map_set_segment(survivor->start, segment_size(survivor), survivor);
    smt_os_unmap(lost, lost->books_size);
    return moved;
}

struct run *smt_run_split(struct run *run, size_t pages)
{
    size_t rest = run->pages - pages;
    run->pages = pages;
    run->segment->run_of[run_first_page(run) + pages - 1] = (uint32_t)(run - run->segment->records);
    return new_run(run->segment, run->start + run_size(run), rest);
}

void smt_run_join(struct run *run, struct run *next)
{
    struct segment *segment = run->segment;
    run->pages += next->pages;
    segment->run_of[run_first_page(run) + run->pages - 1] = (uint32_t)(run - segment->records);
    STORE(next->kind, RUN_SPARE);
    list_push(&segment->spare_records, &next->link);
}
