#include "observe/snapshot.h"

#include "heap/process.h"
#include "observe/hash.h"
#include "observe/resident.h"

#include <errno.h>

/* While it is taken, the snapshot's scratch space is a hash table from owner to row. */
struct builder {
    struct snapshot snapshot;
    size_t slots;
    size_t size;
};

static struct row **slot_of(const struct builder *builder, const void *owner)
{
    struct row **table = builder->snapshot.scratch;
    size_t slot = hash_slot((uintptr_t)owner, log2_floor(builder->slots));
    while (table[slot] && table[slot]->owner != owner)
        slot = (slot + 1) & (builder->slots - 1);
    return &table[slot];
}

static slabmt_stats *account(const void *owner, void *builder)
{
    struct row *row = *slot_of(builder, owner);
    return row ? &row->stats : NULL;
}

static bool map(struct builder *builder, size_t rows)
{
    builder->slots = power_of_two_above(2 * rows);
    builder->size =
        round_up(rows * sizeof(struct row) + builder->slots * sizeof(struct row *), smt_os_page);
    builder->snapshot.rows = smt_os_map(builder->size, 0);
    if (!builder->snapshot.rows)
        return false;
    builder->snapshot.scratch = (struct row **)(builder->snapshot.rows + rows);
    builder->snapshot.count = 1; /* the process */
    return true;
}

static struct row *add_row(struct builder *builder, enum scope scope, const void *owner,
                           const struct entry *named, const char *name)
{
    struct row *row = &builder->snapshot.rows[builder->snapshot.count++];
    row->scope = scope;
    row->owner = owner;
    row->id = named->serial;
    smt_copy_name(row->name, name);
    *slot_of(builder, owner) = row;
    return row;
}

static void add_arena(struct builder *builder, struct slabmt_arena *arena) SURVEYING
{
    struct row *row = add_row(builder, SCOPE_ARENA, arena, &arena->entry, arena->name);
    row->callers_memory = arena->ranges;
    for (size_t size_class = 1; size_class < CLASSES; size_class++) {
        struct slabmt_cache *cache = arena_cache(arena, size_class);
        if (!cache)
            continue;
        add_row(builder, SCOPE_CLASS, cache, &arena->entry, arena->name)->stats =
            smt_survey_cache(cache);
        row->classes++;
    }
}

static void add_up(const struct snapshot *snapshot) SURVEYING
{
    EACH_ROW(row, snapshot)
    {
        for (size_t i = 1; i <= row->classes; i++)
            smt_stats_add(&row->stats, &row[i].stats);
        if (row->scope == SCOPE_ARENA)
            smt_survey_arena((struct slabmt_arena *)row->owner, &row->stats);
        if (row->scope == SCOPE_CACHE || (row->scope == SCOPE_ARENA && !row->callers_memory))
            smt_stats_add(&snapshot->rows->stats, &row->stats);
    }
    smt_survey_process(&snapshot->rows->stats);
}

static void survey(struct builder *builder) SURVEYING
{
    for (struct slabmt_arena *arena = &smt_default_arena; arena; arena = arena_after(arena))
        add_arena(builder, arena);
    LIST_EACH(struct entry, entry, &smt_caches) {
        struct slabmt_cache *cache = (struct slabmt_cache *)entry;
        if (!cache->arena)
            add_row(builder, SCOPE_CACHE, cache, entry, cache->name)->stats =
                smt_survey_cache(cache);
    }
    smt_survey_threads(&(struct ledger){account, builder});
    add_up(&builder->snapshot);
}

static void add_resident(struct builder *builder)
{
    builder->snapshot.rows->stats.resident_bytes = smt_resident_in_process();
    smt_resident_by_owner(&(struct ledger){account, builder});
    EACH_ROW(row, &builder->snapshot)
    {
        slabmt_stats *stats = &row->stats;
        if (row->callers_memory)
            stats->resident_bytes = smt_resident_in_ranges(row->id);
        for (size_t i = 1; i <= row->classes; i++) {
            if (row->callers_memory)
                row[i].stats.resident_bytes = smt_resident_share(&row[i].stats, stats);
            else
                stats->resident_bytes += row[i].stats.resident_bytes;
        }
        stats->resident_bytes = min_size(stats->resident_bytes, stats->mapped_bytes);
    }
}

/* Not smt_entry_count: an arena that is being destroyed still has caches that have left that. */
static size_t count_rows(void) SURVEYING
{
    size_t rows = 1;
    for (struct slabmt_arena *arena = &smt_default_arena; arena; arena = arena_after(arena)) {
        rows++;
        for (size_t size_class = 1; size_class < CLASSES; size_class++)
            rows += arena_cache(arena, size_class) != NULL;
    }
    LIST_EACH(struct entry, entry, &smt_caches)
        rows += !((struct slabmt_cache *)entry)->arena;
    return rows;
}

static bool take(struct builder *builder)
{
    smt_survey_begin();
    bool mapped = map(builder, count_rows());
    if (mapped)
        survey(builder);
    smt_survey_end();
    if (mapped)
        add_resident(builder);
    return mapped;
}

int slabmt_stats_write(slabmt_stats_format format, slabmt_writer write, void *context)
{
    static void (*const formats[])(struct output *, const struct snapshot *) = {
        [SLABMT_STATS_TABLE] = smt_write_table,
        [SLABMT_STATS_JSON] = smt_write_json,
        [SLABMT_STATS_PROMETHEUS] = smt_write_prometheus,
    };
    if (!write || (size_t)format >= COUNT_OF(formats))
        return EINVAL;
    ensure_started();
    struct builder builder;
    if (!take(&builder))
        return ENOMEM;
    struct output out = {.write = write, .context = context};
    formats[format](&out, &builder.snapshot);
    smt_os_unmap(builder.snapshot.rows, builder.size);
    return smt_output_finish(&out);
}
