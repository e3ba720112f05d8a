/* Statistics for a person: where the process's memory is, and then who has it, largest first. */
#include "observe/snapshot.h"
#include "os/message.h"
#include "os/system.h"
#include "slab/classes.h"

#include <string.h>

enum { COLUMN = 9, TEXT_MAX = 24 };

static void put_right(struct output *out, const char *text, size_t width)
{
    for (size_t length = strlen(text); length < width; length++)
        smt_put(out, " ", 1);
    smt_print(out, "%s", text);
}

/* Writes `number` before the text at `end`, which has room in front of it, in one column. */
static void put_cell(struct output *out, char *end, size_t number)
{
    smt_put(out, " ", 1);
    put_right(out, smt_digits(end, number, 10), COLUMN - 1);
}

static void put_count(struct output *out, size_t count)
{
    char text[TEXT_MAX] = {0};
    put_cell(out, text + TEXT_MAX - 1, count);
}

/* As "512", "1.5K" or "12.0G". */
static void put_bytes(struct output *out, size_t bytes)
{
    if (bytes < KIB) {
        put_count(out, bytes);
        return;
    }
    size_t power = log2_floor(bytes) / 10;
    size_t unit = (size_t)1 << (10 * power);
    size_t tenths = (bytes * 10 + unit / 2) / unit;
    char text[TEXT_MAX] = {[TEXT_MAX - 4] = '.', (char)('0' + tenths % 10), " KMGTPE"[power]};
    put_cell(out, text + TEXT_MAX - 4, tenths / 10);
}

static void put_process(struct output *out, const struct snapshot *snapshot)
{
    const slabmt_stats *stats = &snapshot->rows->stats;
    const struct {
        const char *name;
        size_t bytes;
        const char *meaning;
    } lines[] = {
        {"  live    ", stats->live_bytes, "blocks that the program holds"},
        {"+ cached  ", stats->cached_bytes, "free blocks in magazines"},
        {"+ free    ", stats->free_bytes, "free blocks in slabs"},
        {"+ overhead", stats->overhead_bytes, "headers, padding and books"},
        {"+ retained", stats->retained_bytes, "free pages, kept for reuse"},
        {"+ returned", stats->returned_bytes, "free pages, given back or never touched"},
        {"= mapped  ", stats->mapped_bytes, "address space"},
        {"  resident", stats->resident_bytes, "the part of that which is in memory"},
    };
    smt_print(out, "slabmt %s, process %zu, CPU path %s\n", SLABMT_VERSION,
              (size_t)smt_process_id(), cpu_path_name(snapshot));
    for (size_t i = 0; i < COUNT_OF(lines); i++) {
        smt_print(out, "%s", lines[i].name);
        put_bytes(out, lines[i].bytes);
        smt_print(out, "  %s\n", lines[i].meaning);
    }
    smt_print(out, "slabs: %zu partial, %zu full, %zu empty\n", stats->partial_slabs,
              stats->full_slabs, stats->empty_slabs);
    smt_print(out, "%zu refills, %zu lock waits, %zu purges, %zu shared locks, %zu rseq restarts\n",
              stats->refills, stats->lock_waits, stats->purges, stats->shared_locks,
              stats->rseq_restarts);
}

static void put_heading(struct output *out)
{
    static const char *const titles[] = {"resident", "live",   "cached", "free",
                                         "overhead", "mapped", "blocks"};
    smt_print(out, "\n");
    for (size_t i = 0; i < COUNT_OF(titles); i++)
        put_right(out, titles[i], COLUMN);
    smt_print(out, "\n");
}

static void put_figures(struct output *out, const slabmt_stats *stats)
{
    const size_t bytes[] = {stats->resident_bytes, stats->live_bytes,     stats->cached_bytes,
                            stats->free_bytes,     stats->overhead_bytes, stats->mapped_bytes};
    for (size_t i = 0; i < COUNT_OF(bytes); i++)
        put_bytes(out, bytes[i]);
    put_count(out, stats->live_blocks);
}

/* A Shell sort, since qsort may call malloc. */
static void sort_by_resident(const struct row **rows, size_t count)
{
    for (size_t gap = count / 2; gap; gap = gap == 2 ? 1 : gap * 5 / 11) {
        for (size_t i = gap; i < count; i++) {
            const struct row *row = rows[i];
            size_t at = i;
            for (; at >= gap && rows[at - gap]->stats.resident_bytes < row->stats.resident_bytes;
                 at -= gap)
                rows[at] = rows[at - gap];
            rows[at] = row;
        }
    }
}

/* The large blocks are what the classes leave of the arena. */
static void put_parts(struct output *out, const struct row *arena)
{
    struct row large = {.stats = {.live_bytes = arena->stats.live_bytes,
                                  .live_blocks = arena->stats.live_blocks,
                                  .resident_bytes = arena->stats.resident_bytes}};
    const struct row *parts[CLASSES] = {&large};
    for (size_t i = 1; i <= arena->classes; i++) {
        parts[i] = &arena[i];
        large.stats.live_bytes -= arena[i].stats.live_bytes;
        large.stats.live_blocks -= arena[i].stats.live_blocks;
        large.stats.resident_bytes =
            excess(large.stats.resident_bytes, arena[i].stats.resident_bytes);
    }
    large.stats.mapped_bytes = large.stats.live_bytes;
    large.stats.resident_bytes = min_size(large.stats.resident_bytes, large.stats.mapped_bytes);
    sort_by_resident(parts, arena->classes + 1);
    for (size_t i = 0; i <= arena->classes; i++) {
        if (!parts[i]->stats.mapped_bytes)
            continue;
        put_figures(out, &parts[i]->stats);
        if (parts[i] == &large)
            smt_print(out, "    large blocks\n");
        else
            smt_print(out, "    class %zu\n", parts[i]->stats.block_size);
    }
}

static void put_holder(struct output *out, const struct row *row)
{
    put_figures(out, &row->stats);
    smt_print(out, "  %s \"", row->scope == SCOPE_ARENA ? "arena" : "cache");
    smt_put_name(out, row->name, QUOTE_FOR_TERMINAL);
    smt_print(out, "\" #%zu", row->id);
    if (row->scope == SCOPE_CACHE) {
        smt_print(out, ", size %zu\n", row->stats.block_size);
        return;
    }
    smt_print(out, "%s\n", row->callers_memory ? ", in the caller's memory" : "");
    put_parts(out, row);
}

void smt_write_table(struct output *out, const struct snapshot *snapshot)
{
    const struct row **holders = (const struct row **)snapshot->scratch;
    size_t count = 0;
    EACH_ROW(row, snapshot)
    if (row->scope == SCOPE_ARENA || row->scope == SCOPE_CACHE)
        holders[count++] = row;
    sort_by_resident(holders, count);
    put_process(out, snapshot);
    put_heading(out);
    for (size_t i = 0; i < count; i++)
        put_holder(out, holders[i]);
}
