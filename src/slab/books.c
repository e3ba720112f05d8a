#include "slab/books.h"

#include "os/cpu.h"
#include "page/map.h"
#include "page/pages.h"
#include "slab/holes.h"

#include <string.h>

/* A depot for each power of two. Larger records are runs. */
#define SMALLEST ((size_t)CACHE_LINE)
#define LARGEST (8 * KIB)
#define SIZES 8

static struct depot depots[SIZES];
static struct shard shards[SIZES * MOST_CPU_HEAPS];

void smt_books_start(void)
{
    /* Each shard in use has a slab of its own, so on a large machine four CPUs share one. */
    size_t wanted = max_size(min_size(smt_cpu_count, 4), smt_cpu_count / 4);
    size_t count = min_size(power_of_two_above(wanted), MOST_CPU_HEAPS);
    for (size_t i = 0; i < SIZES; i++) {
        struct geometry_request request = {.size = SMALLEST << i, .alignment = SMALLEST};
        smt_geometry_init(&depots[i].geometry, &request);
        smt_depot_init(&depots[i], &shards[i * count], count, LOCK_SPIN);
    }
}

static struct depot *depot_for(size_t size)
{
    if (depots->shard_count == 1)
        FETCH_ADD(smt_shared_locks, 1); /* the caller is about to take that shard's */
    return &depots[log2_floor(power_of_two_above(max_size(size, SMALLEST)) / SMALLEST)];
}

void *smt_books_alloc(size_t size)
{
    if (size > LARGEST) {
        struct run_request request = {round_up(size, PAGE) / PAGE, PAGE, RUN_LISTED, NULL};
        struct run *run = smt_pages_take(&request, PAGES_BOOKS);
        return run ? run->start : NULL;
    }
    struct depot *depot = depot_for(size);
    size_t slab_size = geometry_slab_size(&depot->geometry);
    struct run_request request = {slab_size / PAGE, slab_size, RUN_SLAB, depot};
    void *record;
    while (!smt_depot_take(depot, &record, 1, false)) {
        struct run *run = smt_pages_take(&request, PAGES_BOOKS);
        if (!run)
            return smt_depot_take(depot, &record, 1, true) ? record : NULL;
        smt_depot_add(depot, smt_depot_new_slab(depot, run, false));
    }
    return record;
}

void *smt_books_zalloc(size_t size)
{
    void *record = smt_books_alloc(size);
    return record ? memset(record, 0, size) : NULL;
}

void smt_books_free(void *record, size_t size)
{
    if (record && size > LARGEST)
        smt_pages_give(segment_find(map_segment(record), record), false);
    else if (record)
        smt_depot_give(depot_for(size), &record, 1, GIVE_IDLE);
}

bool smt_books_age(bool everything)
{
    bool more = false;
    for (struct depot *depot = depots; depot < depots + SIZES; depot++) {
        more |= smt_holes_punch(depot, everything);
        struct list empty = {0};
        smt_depot_detach_empty(depot, SIZE_MAX, !everything, &empty);
        LIST_EACH(struct slab, slab, &empty)
            smt_pages_give(slab->run, true);
        more |= smt_depot_totals(depot).empty_slabs > 0;
    }
    return more;
}

void smt_books_check(void)
{
    for (size_t i = 0; i < SIZES; i++)
        smt_depot_check(&depots[i]);
}

void smt_books_visit_locks(lock_visitor *visit)
{
    for (size_t i = 0; i < SIZES; i++)
        smt_depot_visit_locks(&depots[i], visit);
}
