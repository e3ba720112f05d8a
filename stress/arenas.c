/* The sources of blocks of any size: the default arena, other arenas, and arenas in a buffer. */
#include "failure.h"
#include "footprint.h"
#include "observe.h"
#include "source.h"
#include "stamp.h"

#include <errno.h>
#include <sys/mman.h>

#define BUFFER_SIZE (4 * MIB)
#define BUFFER_GRAIN (64 * KIB) /* a whole number of pages on any machine */

static size_t usable_size(struct source *source, const void *ptr)
{
    return source->arena ? slabmt_arena_usable_size(source->arena, ptr) : slabmt_usable_size(ptr);
}

static void require_fair_refusal(const struct source *source)
{
    REQUIRE(errno == ENOMEM);
    REQUIRE(source->limit || source->buffer);
}

static void accept_block(struct source *source, struct slot *slot, char *ptr, size_t size,
                         struct random *random)
{
    REQUIRE((uintptr_t)ptr % 16 == 0);
    if (source->buffer)
        REQUIRE(ptr >= source->buffer && ptr + size <= source->buffer + BUFFER_SIZE);
    slot_set(slot, ptr, size, usable_size(source, ptr), random);
}

/* With no arena, this takes the plain calls. */
static void *allocate(slabmt_arena *arena, size_t size, struct random *random)
{
    void *ptr = NULL;
    switch (random_below(random, 12)) {
    case 0:
        ptr = arena ? slabmt_arena_calloc(arena, 1, size) : slabmt_calloc(size, 1);
        if (ptr && !stamp_holds(ptr, size, 0))
            fail("calloc gave %zu bytes at %p that are not zero", size, ptr);
        return ptr;
    case 1: {
        size_t alignment = (size_t)8 << random_below(random, one_in(random, 16) ? 18 : 8);
        ptr = arena ? slabmt_arena_aligned_alloc(arena, alignment, size)
                    : slabmt_aligned_alloc(alignment, size);
        REQUIRE((uintptr_t)ptr % alignment == 0);
        return ptr;
    }
    default:
        return arena ? slabmt_arena_alloc(arena, size) : slabmt_malloc(size);
    }
}

static void fill(struct source *source, struct slot *slot, struct random *random)
{
    size_t size = random_size(random, one_in(random, 8) ? source->max_size : 32 * KIB);
    bool binds = source->kind == &arena_kind && !thread_is_exiting && one_in(random, 8);
    if (binds)
        REQUIRE(slabmt_arena_bind(source->arena) == 0 && slabmt_arena_bound() == source->arena);
    errno = 0;
    void *ptr = allocate(binds ? NULL : source->arena, size, random);
    if (ptr)
        accept_block(source, slot, ptr, size, random);
    else
        require_fair_refusal(source);
    if (binds)
        REQUIRE(slabmt_arena_bind(NULL) == 0);
}

static void resize(struct source *source, struct slot *slot, struct random *random)
{
    size_t size = one_in(random, 4)
                      ? random_size(random, source->max_size)
                      : smaller(1 + random_below(random, 2 * slot->size), source->max_size);
    void *ptr = slot->ptr;
    if (source->arena && one_in(random, 3)) {
        int error = slabmt_arena_resize(source->arena, ptr, size);
        REQUIRE(error == 0 || error == ENOMEM);
        if (error)
            return;
    } else {
        errno = 0;
        ptr = source->buffer || (source->arena && one_in(random, 2))
                  ? slabmt_arena_realloc(source->arena, ptr, size)
                  : slabmt_realloc(ptr, size);
        if (!ptr) {
            require_fair_refusal(source);
            return;
        }
    }
    if (!stamp_begins(ptr, slot->usable, slot->tag, smaller(size, slot->size)))
        fail("resizing %p from %zu to %zu bytes lost its contents", slot->ptr, slot->size, size);
    accept_block(source, slot, ptr, size, random);
}

static void change(struct source *source, struct slot *slot, struct random *random)
{
    if (one_in(random, 6)) {
        resize(source, slot, random);
        return;
    }
    if (source->buffer || (source->arena && one_in(random, 2)))
        slabmt_arena_free(source->arena, slot->ptr);
    else if (one_in(random, 4))
        slabmt_free_sized(slot->ptr, slot->size);
    else
        slabmt_free(slot->ptr);
    slot->ptr = NULL;
}

static void ask_too_much(struct source *source, struct random *random)
{
    size_t size = SIZE_MAX - random_size(random, MIB);
    errno = 0;
    REQUIRE(!allocate(source->arena, size, random) && errno == ENOMEM);
}

static void disturb_arena(struct source *source, struct random *random)
{
    slabmt_usage usage = SLABMT_USAGE_INIT;
    if (one_in(random, 8))
        slabmt_arena_trim(source->arena);
    else if (one_in(random, 16))
        ask_too_much(source, random);
    else if (one_in(random, 16))
        require_stats_add_up(source->arena, NULL);
    else if (source->limit)
        REQUIRE(slabmt_arena_set_limit(source->arena, source->limit >> one_in(random, 4)) == 0);
    else
        REQUIRE(slabmt_arena_usage(source->arena, &usage) == 0);
}

struct tally {
    size_t count;
    size_t bytes;
};

static int add_to_tally(void *start, size_t size, void *context)
{
    struct tally *tally = context;
    tally->count++;
    tally->bytes += size;
    return start == NULL;
}

static void audit_arena(struct source *source, size_t blocks, size_t bytes)
{
    slabmt_usage usage = SLABMT_USAGE_INIT;
    REQUIRE(slabmt_arena_usage(source->arena, &usage) == 0);
    if (usage.used != bytes)
        fail("an arena counts %zu live bytes, but %zu are held", usage.used, bytes);
    REQUIRE(usage.total == usage.used + usage.available + usage.overhead);
    REQUIRE(!source->limit || usage.total <= source->limit);

    struct tally live = {0};
    REQUIRE(slabmt_arena_walk_blocks(source->arena, add_to_tally, &live) == 0);
    REQUIRE(live.count == blocks && live.bytes == bytes);
    struct tally segments = {0};
    REQUIRE(slabmt_arena_walk_segments(source->arena, add_to_tally, &segments) == 0);
    REQUIRE(segments.bytes >= bytes);
}

/* Other activities use the default arena too, so only the blocks themselves can be measured. */
static void audit_malloc(struct source *source, size_t blocks, size_t bytes)
{
    for (const struct slot *slot = source->slots; slot < source->slots + SLOTS; slot++) {
        blocks -= slot->ptr != NULL;
        bytes -= slabmt_usable_size(slot->ptr);
    }
    REQUIRE(blocks == 0 && bytes == 0);
}

static void create_malloc(struct source *source, struct random *random)
{
    source->max_size = 128 * KIB << random_below(random, 8);
}

static void create_arena(struct source *source, struct random *random)
{
    slabmt_arena_options options = SLABMT_ARENA_OPTIONS_INIT;
    options.limit = source->limit = one_in(random, 2) ? (2 + random_below(random, 8)) * MIB : 0;
    options.max_empty_slabs = random_below(random, 4);
    options.release_slabs = random_below(random, options.max_empty_slabs + 1);
    source->max_size = 4 * MIB;
    source->arena = slabmt_arena_create("stress", source->mode, &options);
    REQUIRE(source->arena);
}

static void create_in_buffer(struct source *source, struct random *random)
{
    source->max_size = MIB;
    source->buffer =
        mmap(NULL, BUFFER_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(source->buffer != MAP_FAILED);
    stamp(source->buffer, BUFFER_SIZE, random_next(random)); /* the caller's memory is not zero */
    size_t first = BUFFER_GRAIN * (1 + random_below(random, BUFFER_SIZE / BUFFER_GRAIN - 1));
    source->arena = slabmt_arena_create_in("stress buffer", source->mode, source->buffer, first);
    REQUIRE(source->arena);
    if (!one_in(random, 4))
        REQUIRE(slabmt_arena_add_memory(source->arena, source->buffer + first,
                                        BUFFER_SIZE - first) == 0);
}

static void forget_blocks(struct source *source)
{
    for (struct slot *slot = source->slots; slot < source->slots + SLOTS; slot++)
        slot->ptr = NULL;
}

static void destroy_arena(struct source *source, struct random *random)
{
    if (one_in(random, 2)) {
        slabmt_arena_reset(source->arena);
        forget_blocks(source);
        source_work(source, random);
        source_audit(source);
    }
    slabmt_arena_destroy(source->arena);
    forget_blocks(source);
    if (source->buffer)
        REQUIRE(munmap(source->buffer, BUFFER_SIZE) == 0);
}

const struct source_kind malloc_kind = {create_malloc, fill,         change,
                                        ask_too_much,  audit_malloc, source_drain};
const struct source_kind arena_kind = {create_arena,  fill,        change,
                                       disturb_arena, audit_arena, destroy_arena};
const struct source_kind buffer_kind = {create_in_buffer, fill,        change,
                                        disturb_arena,    audit_arena, destroy_arena};
