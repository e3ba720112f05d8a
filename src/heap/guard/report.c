/* What guarded mode prints: mistakes, whose first line is the default mode's, and leaks at exit.
 * Printing a trace takes the loader's lock, so what is needed is copied out from under ours. */
#include "heap/guard/books.h"
#include "heap/process.h"
#include "heap/ranges.h"
#include "os/message.h"

#include <stdlib.h>

enum { MOST_LEAKS_LISTED = 32, LONGEST_CHAIN = 32 };

static const char *kind_of(const struct ward *ward)
{
    return ward->cache ? "cache" : "arena";
}

static const char *plural(size_t count)
{
    return count == 1 ? "" : "s";
}

static void print_site(const char *event, const struct site *site)
{
    if (!site)
        return;
    smt_message("  %s at:", event);
    smt_trace_print(&site->trace);
}

/* ---- Mistakes ---- */

static REPORT finish(const struct record *record)
{
    if (record && smt_debugging) {
        smt_message("  block %p of %zu byte%s in %s \"%s\"", (void *)body_of(record), record->size,
                    plural(record->size), kind_of(record->ward), record->ward->name);
        print_site("allocated", record->allocated);
        print_site("freed", record->freed);
    } else if (record && !record->home) {
        smt_checker_describe(body_of(record));
    }
    print_site("noticed", smt_site_here());
    abort();
}

void smt_report_block(const char *what, const struct record *record, const char *byte)
{
    const char *body = body_of(record);
    smt_message("%s: %p", what, (const void *)body);
    if (byte)
        smt_message("  the first changed byte is at offset %s%zu", byte < body ? "-" : "",
                    (size_t)labs(byte - body));
    finish(record);
}

void smt_report_two_threads(const struct ward *ward)
{
    smt_message("two threads inside the SLABMT_LOCK_NONE %s \"%s\"", kind_of(ward), ward->name);
    finish(NULL);
}

/* The smallest, as an arena may lie in a block. */
static struct record *live_block_around(const void *ptr) REQUIRES(smt_guard_lock)
{
    struct record *found = NULL;
    LIST_EACH(struct ward, ward, &smt_wards)
        LIST_EACH(struct record, record, &ward->live)
            if (span_holds((struct span){body_of(record), record->size}, ptr) &&
                (!found || record->size < found->size))
                found = record;
    return found;
}

/* Of a pointer with no record: whether it may be a body that has left the quarantine. */
static bool is_in_heap(const void *ptr)
{
    struct segment *segment = map_segment(ptr);
    return segment == SEGMENT_GONE || (segment && segment->heap != BOOKS_HEAP) ||
           smt_ranges_hold(ptr);
}

void smt_report_pointer(bool owner_is_cache, const void *ptr, enum verb verb)
{
    smt_lock_unseen(&smt_guard_lock);
    struct record *found = smt_record_lookup(ptr);
    bool interior = !found && (found = live_block_around(ptr));
    struct record record = found ? *found : (struct record){0};
    if (found)
        record.ward->holders++;
    smt_unlock_unseen(&smt_guard_lock);

    enum fault fault = interior ? FAULT_INTERIOR : record.live ? FAULT_WRONG_ARENA : FAULT_FREED;
    if (!found && !is_in_heap(ptr))
        fault = FAULT_FOREIGN;
    bool wrong_cache = fault == FAULT_WRONG_ARENA && owner_is_cache && !record.ward->in_ranges;
    smt_message("%s: %p", wrong_cache ? "free to the wrong cache" : smt_wording(verb, fault), ptr);
    finish(found ? &record : NULL);
}

/* ---- Leaks ---- */

struct leak {
    const struct site *site;
    const char *kind;
    char name[NAME_SIZE];
    size_t blocks, bytes;
};

struct leaks {
    size_t blocks, bytes, places;
    struct leak largest[MOST_LEAKS_LISTED + 1]; /* in order; the last is scratch */
};

/* Excuses the blocks that can be reached from `span`. */
static void excuse_from(struct span span, size_t depth) REQUIRES(smt_guard_lock)
{
    for (size_t at = -(uintptr_t)span.start % sizeof(void *); at + sizeof(void *) <= span.size;
         at += sizeof(void *)) {
        struct record *record = smt_record_lookup(*(void *const *)(span.start + at));
        if (!record || !record->live || record->excused || record->ward->in_ranges)
            continue;
        record->excused = true;
        if (depth < LONGEST_CHAIN)
            excuse_from((struct span){body_of(record), record->size}, depth + 1);
    }
}

/* libc, the loader and the C++ library never free their buffers, and the program cannot. */
static void excuse_runtime(void)
{
    struct span data[] = {smt_library_span("libc.so", false), smt_library_span("ld-", false),
                          smt_library_span("libstdc++.so", false)};
    struct span loader = smt_library_span("ld-linux", true);
    smt_lock_unseen(&smt_guard_lock);
    for (size_t i = 0; i < COUNT_OF(data); i++)
        excuse_from(data[i], 0);
    LIST_EACH(struct record, record, &smt_ward_of(&smt_default_arena)->live)
        if (record->allocated && span_holds(loader, (void *)record->allocated->trace.frames[0]))
            record->excused = true;
    smt_unlock_unseen(&smt_guard_lock);
}

static void add_leak(struct leaks *leaks, const struct ward *ward, const struct site *site)
{
    size_t i = min_size(leaks->places++, MOST_LEAKS_LISTED);
    for (; i && leaks->largest[i - 1].bytes < site->bytes; i--)
        leaks->largest[i] = leaks->largest[i - 1];
    leaks->largest[i] = (struct leak){site, kind_of(ward), "", site->blocks, site->bytes};
    smt_copy_name(leaks->largest[i].name, ward->name);
    leaks->blocks += site->blocks;
    leaks->bytes += site->bytes;
}

static void count_leaks(struct leaks *leaks, const struct ward *ward) REQUIRES(smt_guard_lock)
{
    static struct site unknown;
    LIST_EACH(struct record, record, &ward->live) {
        struct site *site = record->allocated ? record->allocated : &unknown;
        site->blocks += !record->excused;
        site->bytes += record->excused ? 0 : record->size;
    }
    LIST_EACH(struct record, record, &ward->live) {
        struct site *site = record->allocated ? record->allocated : &unknown;
        if (site->blocks)
            add_leak(leaks, ward, site);
        site->blocks = site->bytes = 0;
    }
}

static void list_leaks(void)
{
    static struct leaks leaks; /* too large for a small stack */
    if (painting())
        excuse_runtime();
    smt_lock_unseen(&smt_guard_lock);
    LIST_EACH(struct ward, ward, &smt_wards)
        count_leaks(&leaks, ward);
    smt_unlock_unseen(&smt_guard_lock);
    if (!leaks.blocks)
        return;
    smt_message("leaks at exit: %zu byte%s in %zu block%s", leaks.bytes, plural(leaks.bytes),
                leaks.blocks, plural(leaks.blocks));
    for (size_t i = 0; i < min_size(leaks.places, MOST_LEAKS_LISTED); i++) {
        const struct leak *leak = &leaks.largest[i];
        smt_message("  %zu byte%s in %zu block%s of %s \"%s\", allocated at:", leak->bytes,
                    plural(leak->bytes), leak->blocks, plural(leak->blocks), leak->kind,
                    leak->name);
        smt_trace_print(&leak->site->trace);
    }
    if (leaks.places > MOST_LEAKS_LISTED)
        smt_message("  smaller leaks not listed: %zu", leaks.places - MOST_LEAKS_LISTED);
}

/* The caller's memory may be gone by now, so its blocks are left out. */
static void check_live_blocks(void)
{
    struct record damaged = {0};
    smt_lock_unseen(&smt_guard_lock);
    LIST_EACH(struct ward, ward, &smt_wards)
        LIST_EACH(struct record, record, &ward->live)
            if (!ward->in_ranges && smt_body_damage(record))
                damaged = *record;
    smt_unlock_unseen(&smt_guard_lock);
    if (damaged.ward)
        smt_body_check(&damaged);
}

/* The lowest priority runs last, after the program's own destructors. */
__attribute__((destructor(101))) static void on_unload(void)
{
    if (!has_started() || !smt_debugging)
        return;
    smt_guard_flush();
    check_live_blocks();
    list_leaks();
}
