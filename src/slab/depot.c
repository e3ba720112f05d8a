#include "slab/depot.h"

#include "os/cpu.h"
#include "os/message.h"
#include "page/bits.h"
#include "page/map.h"

#include <string.h>

#define LARGEST_POPULATED_SLAB (512 * KIB)
/* Each slab may cost a cache miss, which the caller waits for. */
enum { SLABS_PER_TAKE = 16, SCATTERED_PER_HOLD = 32 };

_Atomic(uint32_t) smt_epoch;

void smt_depot_init(struct depot *depot, struct shard *shards, size_t count, enum lock_kind kind)
{
    depot->shards = shards;
    depot->shard_count = (uint32_t)count;
    EACH_SHARD(shard, depot)
        smt_lock_init(&shard->lock, kind);
}

struct shard *smt_depot_own_shard(const struct depot *depot)
{
    return &depot
                ->shards[depot->shard_count > 1 ? smt_cpu_current() & (depot->shard_count - 1) : 0];
}

/* ---- Lists ---- */

static void enlist(struct shard *shard, struct slab *slab, enum slab_list list)
    REQUIRES(shard->lock)
{
    slab->list = list;
    list_push(&shard->lists[list], &slab->link);
    STORE(shard->slabs[list], LOAD(shard->slabs[list]) + 1);
}

static void unlist(struct shard *shard, struct slab *slab) REQUIRES(shard->lock)
{
    if (shard->cursor == slab)
        shard->cursor = LIST_AFTER(slab);
    list_remove(&slab->link);
    STORE(shard->slabs[slab->list], LOAD(shard->slabs[slab->list]) - 1);
}

void smt_shard_move(struct shard *shard, struct slab *slab, enum slab_list list)
{
    unlist(shard, slab);
    enlist(shard, slab, list);
}

INLINE enum slab_list list_for(const struct slab *slab, uint32_t count)
{
    if (unlikely(slab->free == count))
        return slab->reserved ? SLABS_RESERVED : SLABS_EMPTY;
    if (unlikely(!slab->free))
        return SLABS_FULL;
    uint32_t quarters = 4 * slab->free;
    return SLABS_PARTIAL + (quarters > count) + (quarters > 2 * count) + (quarters > 3 * count);
}

void smt_shard_refile(const struct depot *depot, struct shard *shard, struct slab *slab)
{
    enum slab_list list = list_for(slab, depot->geometry.count);
    if (list != slab->list)
        smt_shard_move(shard, slab, list);
}

/* ---- Slabs come and go ---- */

void smt_depot_publish(struct depot *depot, struct slab *slab)
{
    bool slow = LOAD(slab->checked) || LOAD(slab->watched);
    if (depot->mapped)
        smt_map_set_tiles(slab->run->start, geometry_slab_size(&depot->geometry),
                          (uintptr_t)depot + (slow ? OWNER_CHECKED : 0),
                          slow ? 0 : depot->size_class);
}

struct slab *smt_depot_new_slab(struct depot *depot, struct run *run, bool dense)
{
    if (dense && run->faults && run_size(run) <= LARGEST_POPULATED_SLAB)
        smt_os_populate(run->start, run_size(run));
    struct slab *slab = smt_slab_init(&depot->geometry, run);
    if (dense || depot->hands_off)
        smt_slab_mark(&depot->geometry, slab, depot->hands_off ? MARK_RAW : 0);
    /* No pointer leads into pages that were never handed out, so they need no markers yet. */
    STORE(slab->checked, slab->unmarked && run->recycled);
    return slab;
}

void smt_depot_add(struct depot *depot, struct slab *slab)
{
    struct shard *shard = smt_depot_own_shard(depot);
    slab->shard = (uint8_t)(shard - depot->shards);
    slab->epoch = LOAD(smt_epoch);
    smt_depot_publish(depot, slab);
    smt_lock(&shard->lock);
    enlist(shard, slab, list_for(slab, depot->geometry.count));
    count_up(&shard->free_objects, slab->free);
    smt_unlock(&shard->lock);
}

static void detach(struct depot *depot, struct shard *shard, struct slab *slab, struct list *out)
    REQUIRES(shard->lock)
{
    unlist(shard, slab);
    count_down(&shard->free_objects, slab->free);
    smt_shard_fill_holes(depot, shard, slab, UINT64_MAX);
    if (depot->mapped)
        smt_map_set_tiles(slab->run->start, geometry_slab_size(&depot->geometry), 0, 0);
    list_push(out, &slab->link);
}

void smt_depot_detach_empty(struct depot *depot, size_t most, bool idle_only, struct list *out)
{
    size_t own = (size_t)(smt_depot_own_shard(depot) - depot->shards);
    for (size_t i = 0; most && i < depot->shard_count; i++) {
        struct shard *shard = &depot->shards[own ^ i];
        if (!LOAD(shard->slabs[SLABS_EMPTY]))
            continue;
        smt_lock(&shard->lock);
        LIST_EACH(struct slab, slab, &shard->lists[SLABS_EMPTY]) {
            if (idle_only && !is_idle(slab->epoch))
                continue;
            detach(depot, shard, slab, out);
            if (!--most)
                break;
        }
        smt_unlock(&shard->lock);
    }
}

void smt_depot_forget(struct depot *depot)
{
    EACH_SHARD(shard, depot) {
        smt_lock(&shard->lock);
        STORE(shard->shelved, 0);
        STORE(shard->free_objects, 0);
        if (LOAD(shard->hole_stripes))
            smt_shard_count_holes(depot, shard, -LOAD(shard->hole_stripes));
        for (size_t list = 0; list < SLAB_LISTS; list++) {
            shard->lists[list].first = NULL;
            STORE(shard->slabs[list], 0);
        }
        smt_unlock(&shard->lock);
    }
}

size_t smt_depot_reserve(struct depot *depot, size_t count)
{
    EACH_SHARD(shard, depot) {
        smt_lock(&shard->lock);
        for (size_t list = 0; list < SLAB_LISTS; list++) {
            LIST_EACH(struct slab, slab, &shard->lists[list]) {
                slab->reserved = count > 0;
                count -= slab->reserved;
            }
        }
        for (size_t list = SLABS_RESERVED; list <= SLABS_EMPTY; list++)
            LIST_EACH(struct slab, slab, &shard->lists[list])
                smt_shard_refile(depot, shard, slab);
        smt_unlock(&shard->lock);
    }
    return count;
}

/* ---- Objects go out ---- */

/* What is left to do for a batch once the lock is dropped, since it may take page faults. */
struct chores {
    bool mark;
    char *populate;
    size_t populate_size;
};

static void took_unmarked(struct depot *depot, struct shard *shard, struct slab *slab, char *first,
                          char *last, struct chores *chores) REQUIRES(shard->lock)
{
    const struct geometry *geometry = &depot->geometry;
    char *end = last + geometry->stride;
    chores->mark = true;
    if (smt_shard_fill_holes(depot, shard, slab, smt_slab_stripes(geometry, first, end))) {
        chores->populate = first;
        chores->populate_size = (size_t)(end - first);
    }
    if (!slab->free) {
        smt_shard_fill_holes(depot, shard, slab, UINT64_MAX); /* those in the padding */
        slab->unmarked = false;
        STORE(slab->checked, false);
        smt_depot_publish(depot, slab);
    }
}

/* Stores up to `want` objects downward from `end[-1]`, and returns how many. */
static size_t take_from_slabs(struct depot *depot, struct shard *shard, void **end, size_t want,
                              struct chores *chores) REQUIRES(shard->lock)
{
    size_t got = 0;
    size_t visits = 0;
    for (size_t list = SLABS_PARTIAL;
         got < want && visits < SLABS_PER_TAKE && list <= SLABS_EMPTY;) {
        struct slab *slab = LIST_FIRST_OF(struct slab, &shard->lists[list]);
        if (!slab) {
            list++;
            continue;
        }
        __builtin_prefetch(slab->link.next);
        size_t count = min_size(want - got, slab->free);
        void **out = end - got;
        smt_slab_take(&depot->geometry, slab, out, count);
        if (slab->unmarked)
            took_unmarked(depot, shard, slab, out[-1], *(out - count), chores);
        slab->epoch = LOAD(smt_epoch);
        smt_shard_refile(depot, shard, slab);
        got += count;
        visits++;
    }
    count_down(&shard->free_objects, got);
    return got;
}

static size_t take_from_shard(struct depot *depot, struct shard *shard, void **batch, size_t want,
                              bool may_wait)
{
    struct chores chores = {0};
    if (!may_wait && smt_lock_is_taken(&shard->lock))
        return 0;
    smt_lock(&shard->lock);
    size_t got = min_size(want, LOAD(shard->shelved));
    if (got) {
        count_down(&shard->shelved, got);
        memcpy(batch, shard->shelf + LOAD(shard->shelved), got * sizeof *batch);
        shard->shelf_epoch = LOAD(smt_epoch);
    } else {
        got = take_from_slabs(depot, shard, batch + want, want, &chores);
        if (got < want)
            memmove(batch, batch + want - got, got * sizeof *batch);
    }
    count_up(&shard->refills, got > 0);
    smt_unlock(&shard->lock);

    if (chores.populate_size > 2 * smt_os_page)
        smt_os_populate(chores.populate, chores.populate_size);
    for (size_t i = 0; chores.mark && i < got; i++)
        *marker_of(&depot->geometry, batch[i]) = free_mark(batch[i]);
    return got;
}

size_t smt_depot_take(struct depot *depot, void **batch, size_t want, bool anywhere)
{
    size_t own = (size_t)(smt_depot_own_shard(depot) - depot->shards);
    size_t got = take_from_shard(depot, &depot->shards[own], batch, want, true);
    size_t kept = anywhere ? 0 : depot->geometry.count;
    for (size_t i = 1; !got && i < depot->shard_count; i++) {
        struct shard *other = &depot->shards[own ^ i];
        if (LOAD(other->free_objects) + LOAD(other->shelved) > kept)
            got = take_from_shard(depot, other, batch, want, anywhere);
    }
    return got;
}

/* ---- Objects come back ---- */

/* Puts back the objects that belong to `shard`, and moves the others to the start of `batch`.
 * Returns how many of those there are. */
static size_t give_to_slabs(struct depot *depot, struct shard *shard, void **batch, size_t count,
                            enum give how) REQUIRES(shard->lock)
{
    const struct geometry geometry = depot->geometry; /* a copy that no store can alias */
    size_t home = (size_t)(shard - depot->shards);
    uint32_t epoch = LOAD(smt_epoch);
    /* For each list, the most free objects that a slab on it has. */
    uint32_t all = geometry.count;
    const uint32_t most[SLAB_LISTS] = {all / 4, all / 2, 3 * all / 4,
                                       all - 1, [SLABS_PUNCHING] = all};
    size_t others = 0;
    for (size_t i = 0; i < count;) {
        void *object = batch[i];
        struct slab *slab = geometry_header(&geometry, object);
        if (slab->shard != home) {
            batch[others++] = batch[i++];
            continue;
        }
        i += seems_in_a_row(&geometry, batch + i, count - i)
                 ? smt_slab_put_row(&depot->geometry, slab, batch + i, count - i)
                 : slab_put(&geometry, slab, batch + i, count - i);
        slab->settled = false;
        if (how != GIVE_IDLE)
            slab->epoch = epoch;
        if (unlikely(slab->free > most[slab->list]))
            smt_shard_refile(depot, shard, slab);
    }
    count_up(&shard->free_objects, count - others);
    return others;
}

/* The first object's shard, so that what a consumer frees returns to its producer. */
static struct shard *home_of(struct depot *depot, void **batch)
{
    size_t home = geometry_header(&depot->geometry, batch[0])->shard;
    if (unlikely(home >= depot->shard_count))
        smt_mistake("slab header overwritten, near", batch[0]);
    return &depot->shards[home];
}

static bool shelf_has_room(struct shard *shard, size_t count)
{
    return LOAD(shard->shelved) + count <= LOAD(shard->shelf_capacity);
}

static bool shelve(struct shard *shard, void **batch, size_t count)
{
    if (!shelf_has_room(shard, count))
        return false;
    smt_lock(&shard->lock);
    bool fits = shelf_has_room(shard, count);
    if (fits) {
        memcpy(shard->shelf + LOAD(shard->shelved), batch, count * sizeof *batch);
        count_up(&shard->shelved, count);
        count_up(&shard->flushes, 1);
        shard->shelf_epoch = LOAD(smt_epoch);
    }
    smt_unlock(&shard->lock);
    return fits;
}

static bool give_home(struct depot *depot, void **batch, size_t count, enum give how)
{
    bool emptied = false;
    while (count) {
        struct shard *shard = home_of(depot, batch);
        smt_lock(&shard->lock);
        uint32_t empty = LOAD(shard->slabs[SLABS_EMPTY]);
        count = give_to_slabs(depot, shard, batch, count, how);
        emptied |= LOAD(shard->slabs[SLABS_EMPTY]) > empty;
        count_up(&shard->flushes, 1);
        smt_unlock(&shard->lock);
    }
    return emptied;
}

bool smt_depot_give(struct depot *depot, void **batch, size_t count, enum give how)
{
    if (!count || (how == GIVE_TO_SHELF && shelve(home_of(depot, batch), batch, count)))
        return false;
    const struct geometry *geometry = &depot->geometry;
    const char *middle = geometry_base(geometry, batch[count / 2]);
    if (middle == geometry_base(geometry, batch[0]) ||
        middle == geometry_base(geometry, batch[count - 1]))
        return give_home(depot, batch, count, how);

    /* Scattered objects go a few at a time, and the misses on their headers come before the lock.
     */
    bool emptied = false;
    for (size_t part; count; batch += part, count -= part) {
        part = min_size(count, SCATTERED_PER_HOLD);
        for (size_t i = 0; i < part; i++)
            (void)*(volatile uint8_t *)&geometry_header(geometry, batch[i])->shard;
        emptied |= give_home(depot, batch, part, how);
    }
    return emptied;
}

bool smt_shard_add_shelf(struct shard *shard, void **slots, size_t capacity)
{
    smt_lock(&shard->lock);
    bool missing = !shard->shelf;
    if (missing) {
        shard->shelf = slots;
        STORE(shard->shelf_capacity, (uint32_t)capacity);
        shard->shelf_epoch = LOAD(smt_epoch);
    }
    smt_unlock(&shard->lock);
    return missing;
}

void **smt_depot_clear_shelf(struct depot *depot, struct shard *shard, bool now, bool removed)
{
    void *batch[64];
    void **slots = NULL;
    for (size_t count = 1; count;) {
        smt_lock(&shard->lock);
        bool due = shard->shelf && (now || is_idle(shard->shelf_epoch));
        count = due ? min_size(LOAD(shard->shelved), COUNT_OF(batch)) : 0;
        if (count) {
            count_down(&shard->shelved, count);
            memcpy(batch, shard->shelf + LOAD(shard->shelved), count * sizeof *batch);
        } else if (due && removed) {
            slots = shard->shelf;
            shard->shelf = NULL;
            STORE(shard->shelf_capacity, 0);
        }
        smt_unlock(&shard->lock);
        smt_depot_give(depot, batch, count, GIVE_IDLE);
    }
    return slots;
}

void smt_depot_watch(struct depot *depot, struct slab *slab, bool watch)
{
    struct shard *shard = &depot->shards[slab->shard];
    smt_lock(&shard->lock);
    STORE(slab->watched, LOAD(slab->watched) + (watch ? 1 : -1));
    smt_depot_publish(depot, slab);
    smt_unlock(&shard->lock);
}

/* ---- Looking on ---- */

struct depot_totals smt_depot_totals(const struct depot *depot)
{
    struct depot_totals totals = {0};
    EACH_SHARD(shard, depot) {
        smt_lock(&shard->lock);
        for (size_t list = SLABS_PARTIAL; list < SLABS_RESERVED; list++)
            totals.partial_slabs += LOAD(shard->slabs[list]);
        totals.partial_slabs += LOAD(shard->slabs[SLABS_PUNCHING]);
        totals.full_slabs += LOAD(shard->slabs[SLABS_FULL]);
        totals.empty_slabs += LOAD(shard->slabs[SLABS_EMPTY]);
        totals.reserved_slabs += LOAD(shard->slabs[SLABS_RESERVED]);
        totals.free_objects += LOAD(shard->free_objects);
        totals.shelved += LOAD(shard->shelved);
        totals.hole_bytes += LOAD(shard->hole_stripes) * stripe_size(&depot->geometry);
        totals.refills += LOAD(shard->refills);
        totals.flushes += LOAD(shard->flushes);
        totals.lock_waits += LOAD(shard->lock.waits);
        totals.purges += LOAD(shard->purges);
        smt_unlock(&shard->lock);
    }
    totals.slabs =
        totals.partial_slabs + totals.full_slabs + totals.empty_slabs + totals.reserved_slabs;
    return totals;
}

bool smt_depot_has_slabs(const struct depot *depot)
{
    EACH_SHARD(shard, depot)
        for (size_t list = 0; list < SLAB_LISTS; list++)
            if (LOAD(shard->slabs[list]))
                return true;
    return false;
}

static void check_slab(struct depot *depot, struct slab *slab)
{
    const struct geometry *geometry = &depot->geometry;
    INVARIANT(slab->run->owner == depot && geometry_header(geometry, slab->run->start) == slab);
    INVARIANT(slab->list == SLABS_PUNCHING || slab->list == list_for(slab, geometry->count));
    INVARIANT(!slab->holes || !(slab->holes & ~smt_slab_free_stripes(geometry, slab)));
    INVARIANT(!slab->holes || LOAD(slab->checked));
    INVARIANT(!depot->mapped || (map_owner(slab) & ~OWNER_CHECKED) == (uintptr_t)depot);
    size_t free = 0;
    for (size_t word = 0; word < bits_words(geometry->count); word++) {
        uint64_t bits = LOAD(slab->bitmap[word]);
        INVARIANT(!(bits & ~bits_mask(word, 0, geometry->count)));
        INVARIANT(!bits || word >= slab->first_word);
        free += (size_t)__builtin_popcountl(bits);
    }
    INVARIANT(free == slab->free);
}

void smt_depot_check(struct depot *depot)
{
    EACH_SHARD(shard, depot) {
        size_t free = 0;
        size_t holes = 0;
        smt_lock(&shard->lock);
        for (size_t list = 0; list < SLAB_LISTS; list++) {
            size_t slabs = 0;
            LIST_EACH(struct slab, slab, &shard->lists[list]) {
                INVARIANT(slab->list == list && &depot->shards[slab->shard] == shard);
                check_slab(depot, slab);
                slabs++;
                free += slab->free;
                holes += (size_t)__builtin_popcountl(slab->holes);
            }
            INVARIANT(slabs == LOAD(shard->slabs[list]));
        }
        INVARIANT(free == LOAD(shard->free_objects) && holes == LOAD(shard->hole_stripes));
        INVARIANT(shelf_has_room(shard, 0));
        smt_unlock(&shard->lock);
    }
}

void smt_depot_visit_locks(struct depot *depot, lock_visitor *visit)
{
    EACH_SHARD(shard, depot)
        visit(&shard->lock);
}
