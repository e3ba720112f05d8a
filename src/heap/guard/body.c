/* The memory that the program sees in guarded mode. A checker's malloc looks after its own blocks.
 * Any other body lies inside a block of its home arena:
 *
 *     | front: ends in a red zone | body | the rest of the room: starts with a red zone |
 *
 * A freed body is poisoned, and waits in a quarantine before its home gets it back. */
#include "heap/guard/books.h"
#include "heap/ranges.h"
#include "os/message.h"
#include "os/sanitizer.h"

#include <string.h>

#define RED_ZONE ((size_t)16) /* at least, where there is padding */
#define LONGEST_ZONE ((size_t)64)
#define LONGEST_JUNK (64 * KIB)
#define QUARANTINE_BYTES (32 * MIB)

enum { ZONE_BYTE = 0xfa, JUNK_BYTE = 0xab, POISON_BYTE = 0xdf };

static struct quarantine common; /* for all but the caller's memory */

/* ---- Patterns ---- */

static const char *first_unlike(const char *start, size_t size, unsigned char pattern)
{
    if (!size || ((unsigned char)*start == pattern && memcmp(start, start + 1, size - 1) == 0))
        return NULL;
    while ((unsigned char)*start == pattern)
        start++;
    return start;
}

static size_t front_zone(const struct record *record)
{
    return min_size(record->front, LONGEST_ZONE);
}

static size_t rear_zone(const struct record *record)
{
    return min_size(record->room - record->size, LONGEST_ZONE);
}

static void raise_zones(const struct record *record)
{
    char *body = body_of(record);
    if (painting()) {
        memset(body - front_zone(record), ZONE_BYTE, front_zone(record));
        memset(body + record->size, ZONE_BYTE, rear_zone(record));
    }
    smt_checker_set_access(body - record->front, record->front, ACCESS_NONE);
    smt_checker_set_access(body + record->size, record->room - record->size, ACCESS_NONE);
}

const char *smt_body_damage(const struct record *record)
{
    if (!painting())
        return NULL;
    char *body = body_of(record);
    const char *byte = first_unlike(body + record->size, rear_zone(record), ZONE_BYTE);
    return byte ? byte : first_unlike(body - front_zone(record), front_zone(record), ZONE_BYTE);
}

void smt_body_check(const struct record *record)
{
    const char *byte = smt_body_damage(record);
    if (byte)
        smt_report_block(byte < body_of(record) ? "write before the start of a block"
                                                : "write past the end of a block",
                         record, byte);
}

/* ---- The home's block ---- */

static size_t capacity_of(struct slabmt_arena *arena)
{
    return min_size(LOAD(arena->ranges->heap.mapped_pages) * PAGE, LOAD(arena->limit));
}

/* The caller's memory has to hold about as much as it would otherwise, so only small blocks in its
 * first quarter are padded. The others make do with what their size class or page leaves over. */
static bool affords_zones(struct slabmt_arena *home, size_t size)
{
    return !home->ranges ||
           (size <= LOAD(home->largest_small) && LOAD(home->held) <= capacity_of(home) / 4);
}

/* Lets the heap at the block again. */
static char *open_block(const struct record *record)
{
    char *block = body_of(record) - record->front;
    smt_checker_set_access(block, record->front + record->room, ACCESS_ALL);
    return block;
}

static void measure_room(struct record *record)
{
    char *block = body_of(record) - record->front;
    record->room = block_size(smt_block_find(record->home, block, VERB_SIZE)) - record->front;
}

static bool create_at_home(struct record *record, size_t alignment, size_t spare, bool zero)
{
    struct slabmt_arena *home = record->home;
    size_t size = record->size;
    bool padded = affords_zones(home, size);
    record->front = padded && alignment <= PAGE ? max_size(alignment, RED_ZONE) : 0;
    size_t needed = record->front + size + (padded ? RED_ZONE : 0);
    char *block = alloc_unseen(home, needed + spare, alignment, zero);
    if (!block)
        return false;
    char *body = block + record->front;
    record->keyed.key = ~(uintptr_t)body;
    measure_room(record);
    if (painting() && !zero)
        memset(body, JUNK_BYTE, min_size(size, LONGEST_JUNK));
    raise_zones(record);
    /* Memcheck cannot track blocks inside a block, which the caller's memory may be. */
    if (!home->ranges)
        smt_checker_note_alloc(body, size, min_size(record->front, RED_ZONE), zero);
    else if (!zero)
        smt_checker_set_access(body, size, ACCESS_UNINITIALISED);
    return true;
}

bool smt_body_create(struct record *record, size_t size, size_t alignment, size_t spare, bool zero)
{
    struct ward *ward = record->ward;
    record->size = size;
    if (size > LARGEST_SIZE)
        return false;
    if (ward->in_ranges) {
        record->home = ward->arena;
        return create_at_home(record, alignment, 0, zero) ||
               (smt_ward_flush(ward) && create_at_home(record, alignment, 0, zero));
    }
    if (smt_checker_lends(alignment)) {
        record->keyed.key = ~(uintptr_t)smt_checker_alloc(size, alignment, zero);
        record->room = size;
        return body_of(record);
    }
    record->home = &smt_default_arena;
    return create_at_home(record, alignment, spare, zero) ||
           (spare && create_at_home(record, alignment, 0, zero));
}

static bool resize_block(struct record *record, size_t size)
{
    char *block = open_block(record);
    size_t needed = record->front + size + (record->front ? RED_ZONE : 0);
    bool has_room = size >= record->size && needed <= record->front + record->room;
    struct block found = smt_block_find(record->home, block, VERB_REALLOC);
    /* In the caller's memory, better no red zone than a refusal. */
    bool resized = has_room || smt_block_resize(found, block, needed) ||
                   size <= (record->ward->in_ranges ? record->room : record->size);
    if (resized) {
        record->size = size;
        measure_room(record);
    }
    raise_zones(record);
    return resized;
}

bool smt_body_resize(struct record *record, size_t size)
{
    struct ward *ward = record->ward;
    if (size > LARGEST_SIZE)
        return false;
    if (smt_checker == CHECKER_NONE || ward->in_ranges)
        return resize_block(record, size) || (smt_ward_flush(ward) && resize_block(record, size));
    /* A block that a checker knows of cannot grow, but its end can be put out of bounds. */
    if (size > record->size)
        return false;
    record->size = size;
    raise_zones(record);
    return true;
}

/* ---- Quarantine ---- */

static void give_back(struct record *record)
{
    char *block = open_block(record);
    smt_block_free(smt_block_find(record->home, block, VERB_FREE), block);
    record->home = NULL;
}

/* A record whose body is gone waits too, to tell of a double free. */
static size_t weight_of(const struct record *record)
{
    return record->home ? record->front + record->room : sizeof *record;
}

static void discharge(struct record *record)
{
    if (record->home) {
        tsan_acquire(record);
        const char *byte =
            painting() ? first_unlike(body_of(record), record->size, POISON_BYTE) : NULL;
        if (byte)
            smt_report_block("write to a freed block", record, byte);
        smt_body_check(record);
        give_back(record);
    }
    smt_record_destroy(record);
}

/* Adds `record` unless it is NULL, and discharges the oldest until `most` bytes are left. Returns
 * whether there were any. */
static bool cycle(struct quarantine *quarantine, struct record *record, size_t most)
{
    smt_lock_unseen(&smt_guard_lock);
    if (record) {
        *(quarantine->oldest ? &quarantine->newest->newer : &quarantine->oldest) = record;
        quarantine->newest = record;
        quarantine->bytes += weight_of(record);
    }
    struct record *oldest = quarantine->oldest;
    size_t count = 0;
    for (; quarantine->oldest && quarantine->bytes > most; count++) {
        quarantine->bytes -= weight_of(quarantine->oldest);
        quarantine->oldest = quarantine->oldest->newer;
    }
    smt_unlock_unseen(&smt_guard_lock);
    for (size_t i = 0; i < count; i++) {
        record = oldest;
        oldest = record->newer;
        discharge(record);
    }
    return count > 0;
}

void smt_body_retire(struct record *record)
{
    struct ward *ward = record->ward;
    char *body = body_of(record);
    size_t most = ward->in_ranges ? capacity_of(ward->arena) / 16 : QUARANTINE_BYTES;
    smt_body_check(record);
    if (!record->home)
        smt_checker_free(body);
    else if (ward->in_ranges)
        smt_checker_set_access(body, record->room, ACCESS_NONE);
    else
        smt_checker_note_free(body, min_size(record->front, RED_ZONE));

    if (record->home && weight_of(record) > most / 2)
        give_back(record);
    if (record->home) {
        if (painting())
            memset(body, POISON_BYTE, record->size);
        tsan_release(record);
    }
    if (ward->in_ranges && !record->home)
        smt_record_destroy(record); /* that quarantine's bytes have to be the arena's */
    else
        cycle(ward->in_ranges ? &ward->quarantine : &common, record, most);
}

bool smt_ward_flush(struct ward *ward)
{
    return cycle(&ward->quarantine, NULL, 0);
}

void smt_guard_flush(void)
{
    if (guarding())
        cycle(&common, NULL, 0);
}

/* ---- Pools ---- */

void smt_guard_close_items(void *items, size_t size)
{
    if (painting())
        memset(items, POISON_BYTE, size);
    smt_checker_set_access(items, size, ACCESS_NONE);
}

void smt_guard_open_item(void *item, size_t size)
{
    if (painting() && first_unlike(item, size, POISON_BYTE))
        smt_mistake("write to a freed block", item);
    smt_checker_set_access(item, size, ACCESS_UNINITIALISED);
}
