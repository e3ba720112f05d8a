/* Guarded mode for blocks and arenas. */
#include "heap/guard/books.h"
#include "heap/ranges.h"
#include "heap/sample.h"
#include "os/settings.h"

#include <errno.h>
#include <string.h>

/* Up to this size, and under a checker, realloc always moves a body, which exposes stale pointers.
 */
#define ALWAYS_MOVED (4 * KIB)

bool smt_guarding;
bool smt_debugging;

void smt_guard_start(void)
{
    smt_debugging = setting(SETTING_DEBUG);
    if (setting(SETTING_SANITIZER))
        smt_checker_start();
    smt_guarding = smt_debugging || smt_checker != CHECKER_NONE;
    if (!smt_guarding)
        return;
    smt_wards_start();
    STORE(smt_diverted, LOAD(smt_diverted) | DIVERTED_TO_GUARD);
}

static void *fail(void)
{
    errno = ENOMEM;
    return NULL;
}

/* ---- Stand-ins ---- */

static bool needs_stand_in(const struct ward *ward)
{
    return !ward->in_ranges &&
           (ward->arena != &smt_default_arena || smt_checker_lends(MIN_ALIGNMENT));
}

static void free_stand_in(void *stand_in)
{
    if (stand_in)
        smt_block_free(smt_block_find(NULL, stand_in, VERB_FREE), stand_in);
}

static bool resize_stand_in(struct record *record, size_t size, bool may_move)
{
    if (!record->stand_in)
        return true;
    struct block block = smt_block_find(NULL, record->stand_in, VERB_REALLOC);
    if (!may_move)
        return smt_block_resize(block, record->stand_in, size);
    smt_checker_hide_accesses(true);
    void *moved = smt_block_realloc(block, record->stand_in, size);
    smt_checker_hide_accesses(false);
    if (moved)
        record->stand_in = moved;
    return moved;
}

/* ---- Blocks ---- */

struct record *smt_guard_new_body(struct ward *ward, size_t size, size_t alignment, size_t spare,
                                  bool zero)
{
    int saved = errno;
    struct record *record = smt_record_create(ward);
    if (record && !smt_body_create(record, size, alignment, spare, zero)) {
        smt_record_destroy(record);
        record = NULL;
    }
    errno = saved;
    return record;
}

void *smt_guard_embody(struct ward *ward, void *stand_in, size_t size, size_t alignment, bool zero)
{
    struct record *record = smt_guard_new_body(ward, size, alignment, 0, zero);
    if (!record) {
        free_stand_in(stand_in);
        return fail();
    }
    record->stand_in = stand_in;
    return smt_record_publish(record, smt_site_here());
}

/* The stand-in comes first: a sanitizer's malloc aborts on a size that the heap just refuses. */
void *smt_guard_alloc(struct slabmt_arena *arena, size_t size, size_t alignment, bool zero)
{
    struct ward *ward = smt_ward_of(arena);
    struct ward *entered = smt_ward_enter(ward);
    void *stand_in = NULL;
    void *body = NULL;
    if (!needs_stand_in(ward) || (stand_in = alloc_unseen(arena, size, alignment, false)))
        body = smt_guard_embody(ward, stand_in, size, alignment, zero);
    smt_ward_leave(entered);
    return body;
}

void smt_guard_release(struct record *record, struct site *site)
{
    struct ward *entered = smt_ward_enter(record->ward);
    void *stand_in = record->stand_in;
    record->freed = site;
    if (record->ward->keeps_objects)
        smt_object_seal(record);
    else
        smt_body_retire(record);
    free_stand_in(stand_in);
    smt_ward_leave(entered);
}

void smt_guard_free(struct slabmt_arena *arena, void *ptr)
{
    smt_guard_release(smt_record_claim(arena, ptr, VERB_FREE), smt_site_here());
}

/* Returns the record that the block has now, or NULL if it could not grow. */
static struct record *move_body(struct record *record, size_t size, struct site *site)
{
    bool large = size > ALWAYS_MOVED && smt_checker == CHECKER_NONE;
    if (large && smt_body_resize(record, size))
        return record;
    size_t spare = large && size > record->size ? size / 4 : 0;
    struct record *moved = smt_guard_new_body(record->ward, size, MIN_ALIGNMENT, spare, false);
    if (!moved)
        return smt_body_resize(record, size) ? record : NULL;
    memcpy(body_of(moved), body_of(record), min_size(size, record->size));
    moved->stand_in = record->stand_in;
    record->freed = site;
    smt_body_retire(record);
    return moved;
}

void *smt_guard_realloc(struct slabmt_arena *arena, void *ptr, size_t size)
{
    struct site *site = smt_site_here();
    struct record *record = smt_record_claim(arena, ptr, VERB_REALLOC);
    if (record->ward->cache)
        smt_report_block("realloc of a cache's object", record, NULL);
    if (!size) {
        smt_guard_release(record, site);
        return NULL;
    }
    struct ward *entered = smt_ward_enter(record->ward);
    smt_body_check(record);
    struct record *moved =
        resize_stand_in(record, size, true) ? move_body(record, size, site) : NULL;
    void *body = moved ? smt_record_publish(moved, site) : fail();
    if (!moved)
        smt_record_publish(record, record->allocated);
    smt_ward_leave(entered);
    return body;
}

int smt_guard_resize(struct slabmt_arena *arena, void *ptr, size_t size)
{
    struct record *record = smt_record_claim(arena, ptr, VERB_REALLOC);
    struct ward *entered = smt_ward_enter(record->ward);
    smt_body_check(record);
    bool resized = resize_stand_in(record, size, false);
    if (resized && !smt_body_resize(record, size)) {
        resize_stand_in(record, record->size, false);
        resized = false;
    }
    smt_record_publish(record, record->allocated);
    smt_ward_leave(entered);
    return resized ? 0 : ENOMEM;
}

size_t smt_guard_size(struct slabmt_arena *arena, const void *ptr)
{
    return smt_record_find(arena, ptr, VERB_SIZE)->size;
}

/* A block that waits for a grace period is no leak, though only the books lead to it. */
size_t smt_guard_inspect(const void *ptr, bool *shared)
{
    struct record *record = smt_record_find(NULL, ptr, VERB_FREE);
    *shared = !record->ward->alone;
    if (*shared) {
        smt_lock_unseen(&smt_guard_lock);
        record->excused = true;
        smt_unlock_unseen(&smt_guard_lock);
        smt_checker_excuse(ptr);
    }
    return record->size;
}

/* ---- Arenas ---- */

static void scan_ranges(struct slabmt_arena *arena, bool scan)
{
    for (struct range *range = arena->ranges ? &arena->ranges->first : NULL; range;
         range = range_after(range))
        smt_checker_scan(range->start, range->size, scan);
}

struct slabmt_arena *smt_guard_adopt(struct slabmt_arena *arena)
{
    if (!smt_ward_create(arena, NULL)) {
        smt_arena_destroy(arena);
        return fail();
    }
    scan_ranges(arena, true);
    return arena;
}

void smt_guard_add_range(void *memory, size_t size)
{
    smt_checker_scan(memory, size, true);
}

/* Frees the blocks one by one, so that each is checked and poisoned. */
static void empty(struct ward *ward)
{
    struct ward *entered = smt_ward_enter(ward);
    struct site *site = smt_site_here();
    LIST_EACH(struct record, record, &ward->live)
        smt_guard_release(smt_record_claim(ward->arena, body_of(record), VERB_FREE), site);
    smt_ward_flush(ward);
    smt_arena_reset(ward->arena);
    smt_ward_leave(entered);
}

void smt_guard_reset(struct slabmt_arena *arena)
{
    empty(smt_ward_of(arena));
}

void smt_guard_destroy(struct slabmt_arena *arena)
{
    struct ward *ward = smt_ward_of(arena);
    empty(ward);
    smt_ward_close(ward);
    scan_ranges(arena, false);
    smt_arena_destroy(arena);
}

void smt_guard_trim(struct slabmt_arena *arena)
{
    struct ward *ward = smt_ward_of(arena);
    struct ward *entered = smt_ward_enter(ward);
    smt_ward_flush(ward);
    smt_arena_trim(arena);
    smt_ward_leave(entered);
}

int smt_guard_walk(struct slabmt_arena *arena, slabmt_visitor visit, void *context)
{
    struct ward *ward = smt_ward_of(arena);
    struct ward *entered = smt_ward_enter(ward);
    int result = 0;
    for (struct record *record = LIST_FIRST_OF(struct record, &ward->live); record && !result;
         record = LIST_AFTER(record))
        result = visit(body_of(record), record->size, context);
    smt_ward_leave(entered);
    return result;
}

void smt_guard_correct_usage(struct slabmt_arena *arena, slabmt_usage *usage)
{
    struct ward *ward = smt_ward_of(arena);
    smt_lock_unseen(&smt_guard_lock);
    size_t quarantined = min_size(ward->quarantine.bytes, usage->used);
    size_t used = min_size(ward->live_bytes, usage->used - quarantined);
    smt_unlock_unseen(&smt_guard_lock);
    usage->overhead += usage->used - quarantined - used;
    usage->available += quarantined;
    usage->used = used;
}
