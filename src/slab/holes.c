#include "slab/holes.h"

#include "page/pages.h"

enum { SLABS_PER_HOLD = 32, FREES_TO_HEAL = 4096 };

_Atomic(size_t) smt_hole_bytes;

void smt_shard_count_holes(const struct depot *depot, struct shard *shard, size_t stripes)
{
    count_up(&shard->hole_stripes, stripes);
    FETCH_ADD(smt_hole_bytes, stripes * stripe_size(&depot->geometry));
}

bool smt_shard_fill_holes(const struct depot *depot, struct shard *shard, struct slab *slab,
                          uint64_t stripes)
{
    uint64_t filled = slab->holes & stripes;
    if (filled) {
        slab->holes ^= filled;
        smt_shard_count_holes(depot, shard, -(size_t)__builtin_popcountl(filled));
    }
    return filled;
}

/* Returns the stripes that the OS took, and counts the calls. */
static uint64_t purge_stripes(const struct geometry *geometry, struct run *run, uint64_t stripes,
                              size_t *calls)
{
    uint64_t purged = 0;
    size_t size = stripe_size(geometry);
    while (stripes) {
        uint64_t rest = stripes & (stripes + (stripes & -stripes)); /* less the lowest block */
        uint64_t block = stripes ^ rest;
        if (smt_pages_punch(run, run->start + (size_t)__builtin_ctzl(block) * size,
                            (size_t)__builtin_popcountl(block) * size)) {
            purged |= block;
            ++*calls;
        }
        stripes = rest;
    }
    return purged;
}

/* Drops the lock meanwhile. Objects may come back to the slab then, but none leaves it. */
static void punch(struct depot *depot, struct shard *shard, struct slab *slab) REQUIRES(shard->lock)
{
    slab->settled = true;
    uint64_t stripes = smt_slab_free_stripes(&depot->geometry, slab) & ~slab->holes;
    if (!stripes)
        return;
    slab->unmarked = true;
    STORE(slab->checked, true);
    STORE(slab->checked_frees, 0);
    smt_depot_publish(depot, slab);
    smt_shard_move(shard, slab, SLABS_PUNCHING);
    smt_unlock(&shard->lock);

    size_t calls = 0;
    uint64_t purged = purge_stripes(&depot->geometry, slab->run, stripes, &calls);

    smt_lock(&shard->lock);
    slab->holes |= purged;
    smt_shard_count_holes(depot, shard, (size_t)__builtin_popcountl(purged));
    count_up(&shard->purges, calls);
    smt_shard_refile(depot, shard, slab);
}

static bool punch_list(struct depot *depot, struct shard *shard, size_t list, bool everything)
{
    bool more = false;
    smt_lock(&shard->lock);
    shard->cursor = LIST_FIRST_OF(struct slab, &shard->lists[list]);
    for (size_t seen = 1; shard->cursor; seen++) {
        struct slab *slab = shard->cursor;
        shard->cursor = LIST_AFTER(slab);
        if (!slab->settled && !slab->reserved) {
            if (everything || is_idle(slab->epoch))
                punch(depot, shard, slab);
            else
                more = true;
        }
        if (seen % SLABS_PER_HOLD == 0) {
            smt_unlock(&shard->lock);
            smt_lock(&shard->lock);
        }
    }
    smt_unlock(&shard->lock);
    return more;
}

bool smt_holes_punch(struct depot *depot, bool everything)
{
    if (depot->hands_off || geometry_slab_size(&depot->geometry) <= smt_os_page)
        return false;
    bool more = false;
    /* The fullest slabs have little to give, and are the next to be used. */
    for (size_t list = SLABS_PARTIAL + !everything; list < SLABS_RESERVED; list++) {
        EACH_SHARD(shard, depot) {
            if (!LOAD(shard->slabs[list]))
                continue;
            smt_lock(&smt_purge_lock); /* which also makes the cursor ours */
            more |= punch_list(depot, shard, list, everything);
            smt_unlock(&smt_purge_lock);
        }
    }
    return more;
}

void smt_holes_note_free(struct depot *depot, struct slab *slab)
{
    uint16_t frees = LOAD(slab->checked_frees) + 1; /* a lost update only delays this */
    STORE(slab->checked_frees, frees % FREES_TO_HEAL);
    if (frees < FREES_TO_HEAL)
        return;
    const struct geometry *geometry = &depot->geometry;
    if (depot->mapped)
        smt_os_populate(geometry_base(geometry, slab), geometry_slab_size(geometry));
    struct shard *shard = &depot->shards[slab->shard];
    smt_lock(&shard->lock);
    if (slab->list != SLABS_PUNCHING) {
        smt_slab_mark(geometry, slab, 0);
        smt_shard_fill_holes(depot, shard, slab, UINT64_MAX);
        slab->settled = false;
        slab->epoch = LOAD(smt_epoch);
        STORE(slab->checked, false);
        smt_depot_publish(depot, slab);
    }
    smt_unlock(&shard->lock);
}
