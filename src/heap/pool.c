/* A pool packs items of one size into a short chain of blocks, each about 1.6 times the last.
 * Only the newest block serves allocations, so the older ones drain and go.
 *
 * A block has one bit for each item, 64 to a word. Allocation works on the cursor, a word below
 * which all are full. The other words with a free item are in a set that yields its lowest member
 * in a few steps. Words from the tail on are unused: they hold no item and are never read. */
#include "heap/guard/guard.h"
#include "os/message.h"
#include "page/bits.h"

#include <slabmt/slabmt.h>

#include <errno.h>
#include <string.h>

enum { WORD_BITS = 64, MAX_LEVELS = 7, FIRST_BLOCK_BYTES = 512, FIRST_BLOCK_MIN_ITEMS = 2 };

#define FULL_WORD UINT64_MAX
/* More than an address space holds, and no more items than MAX_LEVELS can index. */
#define MAX_BLOCK_BYTES ((size_t)1 << 48)

/* A set of word numbers. levels[0] has a bit for each; a bit in a higher level says that a word of
 * the level below is not zero. The top level is one word. */
struct word_set {
    unsigned depth;
    uint64_t *levels[MAX_LEVELS];
};

/* In memory, `live` is followed by the levels of `open`, and those by the items. */
struct pool_block {
    char *items;
    size_t capacity;
    size_t count;
    size_t cursor;
    size_t frontier; /* above the cursor; every other word below it is full */
    size_t tail;
    struct pool_block *older;
    struct word_set open; /* words between the cursor and the tail that are not full */
    uint64_t live[];
};

struct slabmt_pool {
    struct pool_block *newest;
    size_t stride;
    size_t alignment;
    uint64_t inverse; /* of the stride's odd part, modulo 2^64 */
    unsigned shift;   /* the stride's trailing zeros */
};

static uint64_t bit_of(size_t index)
{
    return (uint64_t)1 << (index % WORD_BITS);
}

static size_t lowest_bit(uint64_t word)
{
    return (size_t)__builtin_ctzll(word);
}

/* ---- Sets of words ---- */

/* The words of storage that a set of numbers below `bound` needs. */
static size_t set_storage(size_t bound)
{
    size_t total = 0;
    do {
        bound = bits_words(bound);
        total += bound;
    } while (bound > 1);
    return total;
}

static void set_init(struct word_set *set, uint64_t *storage, size_t bound)
{
    memset(storage, 0, set_storage(bound) * sizeof *storage);
    set->depth = 0;
    do {
        bound = bits_words(bound);
        set->levels[set->depth++] = storage;
        storage += bound;
    } while (bound > 1);
}

static bool set_is_empty(const struct word_set *set)
{
    return set->levels[set->depth - 1][0] == 0;
}

static void set_add(struct word_set *set, size_t member)
{
    for (unsigned level = 0; level < set->depth; level++, member /= WORD_BITS) {
        uint64_t *word = &set->levels[level][member / WORD_BITS];
        uint64_t before = *word;
        *word = before | bit_of(member);
        if (before)
            break;
    }
}

static void set_remove(struct word_set *set, size_t member)
{
    for (unsigned level = 0; level < set->depth; level++, member /= WORD_BITS) {
        uint64_t *word = &set->levels[level][member / WORD_BITS];
        *word &= ~bit_of(member);
        if (*word)
            break;
    }
}

static size_t set_take_lowest(struct word_set *set)
{
    size_t member = 0;
    for (unsigned level = set->depth; level-- > 0;)
        member = member * WORD_BITS + lowest_bit(set->levels[level][member]);
    set_remove(set, member);
    return member;
}

/* ---- Blocks ---- */

static void block_clear(const slabmt_pool *pool, struct pool_block *block)
{
    size_t words = bits_words(block->capacity);
    set_init(&block->open, block->live + words, words);
    block->count = 0;
    block->cursor = 0;
    block->frontier = 1;
    block->tail = 1;
    block->live[0] = 0;
    if (guarding())
        smt_guard_close_items(block->items, block->capacity * pool->stride);
}

static struct pool_block *block_create(const slabmt_pool *pool, size_t capacity)
{
    if (capacity > MAX_BLOCK_BYTES / pool->stride) {
        errno = ENOMEM;
        return NULL;
    }
    size_t words = bits_words(capacity);
    size_t alignment = max_size(pool->alignment, _Alignof(max_align_t));
    size_t books = sizeof(struct pool_block) + (words + set_storage(words)) * sizeof(uint64_t);
    size_t offset = round_up(books, alignment);

    struct pool_block *block = smt_default_alloc(offset + capacity * pool->stride, alignment);
    if (!block)
        return NULL;
    block->items = (char *)block + offset;
    block->capacity = capacity;
    block->older = NULL;
    block_clear(pool, block);
    return block;
}

static void destroy_chain(struct pool_block *block)
{
    while (block) {
        struct pool_block *older = block->older;
        slabmt_free(block);
        block = older;
    }
}

/* The item's index, or a number past the capacity unless `item` starts an item of this block.
 * Multiplying by the inverse divides exact multiples, and sends all else above 2^64 / stride. */
static size_t index_in(const slabmt_pool *pool, const struct pool_block *block, const void *item)
{
    uint64_t product = ((uintptr_t)item - (uintptr_t)block->items) * pool->inverse;
    return (product >> pool->shift) | (product << (-pool->shift % WORD_BITS));
}

/* Takes the lowest free item of a block whose cursor word has one. */
static void *take_at_cursor(const slabmt_pool *pool, struct pool_block *block)
{
    size_t cursor = block->cursor;
    uint64_t word = block->live[cursor];
    block->live[cursor] = word | (word + 1);
    block->count++;
    return block->items + (cursor * WORD_BITS + lowest_bit(~word)) * pool->stride;
}

/* Moves the cursor from a full word to the lowest with a free item, which the block must have. */
static void advance_cursor(struct pool_block *block)
{
    if (set_is_empty(&block->open)) {
        block->cursor = block->tail++;
        block->live[block->cursor] = 0;
    } else {
        block->cursor = set_take_lowest(&block->open);
    }
    block->frontier = block->cursor + 1;
}

static void trim_tail(struct pool_block *block)
{
    while (block->tail - 1 > block->cursor && block->live[block->tail - 1] == 0)
        set_remove(&block->open, --block->tail);
}

/* For a word that is no longer full: the lower of it and the cursor becomes the cursor. */
static NOINLINE void open_word(struct pool_block *block, size_t word)
{
    size_t higher = max_size(word, block->cursor);
    block->cursor = min_size(word, block->cursor);
    block->frontier = min_size(block->frontier, higher);
    set_add(&block->open, higher);
    trim_tail(block);
}

INLINE void release_item(struct pool_block *block, size_t index, const void *item)
{
    size_t word = index / WORD_BITS;
    if (word >= block->tail || !bits_test(block->live, index))
        smt_mistake("double free", item);
    uint64_t before = block->live[word];
    block->live[word] = before & ~bit_of(index);
    block->count--;

    if (word == block->cursor)
        return;
    if (word < block->frontier && block->live[block->cursor] == FULL_WORD)
        block->cursor = word; /* a steady population needs no more than this */
    else if (before == FULL_WORD)
        open_word(block, word);
    else if (before == bit_of(index))
        trim_tail(block);
}

/* The first live item at `index` or later, or NULL. */
static void *first_live(const slabmt_pool *pool, const struct pool_block *block, size_t index)
{
    size_t end = block->tail * WORD_BITS;
    index = bits_find(block->live, index, end, true);
    return index < end ? block->items + index * pool->stride : NULL;
}

/* ---- Guarded mode ---- */

/* There the chain starts with a decoy, a block of no items, so that both fast paths miss. A call
 * that may lengthen the chain lifts the decoy off meanwhile. */
static bool has_decoy(const slabmt_pool *pool)
{
    return unlikely(!pool->newest->capacity);
}

static struct pool_block *serving_block(const slabmt_pool *pool)
{
    return has_decoy(pool) ? pool->newest->older : pool->newest;
}

static struct pool_block *lift_decoy(slabmt_pool *pool)
{
    struct pool_block *decoy = pool->newest;
    pool->newest = decoy->older;
    return decoy;
}

static void lay_decoy(slabmt_pool *pool, struct pool_block *decoy)
{
    decoy->older = pool->newest;
    pool->newest = decoy;
}

static slabmt_pool *add_decoy(slabmt_pool *pool)
{
    struct pool_block *decoy = smt_default_alloc(sizeof *decoy, _Alignof(struct pool_block));
    if (!decoy) {
        slabmt_pool_destroy(pool);
        return NULL;
    }
    *decoy = (struct pool_block){0};
    lay_decoy(pool, decoy);
    return pool;
}

static COLD void *alloc_guarded(slabmt_pool *pool)
{
    struct pool_block *decoy = lift_decoy(pool);
    void *item = slabmt_pool_alloc(pool);
    lay_decoy(pool, decoy);
    if (item)
        smt_guard_open_item(item, pool->stride);
    return item;
}

/* ---- The chain of blocks ---- */

/* Starts a new block with room for `count` items or more. */
static bool grow(slabmt_pool *pool, size_t count)
{
    struct pool_block *last = pool->newest;
    size_t capacity = (last->capacity * 8 + 4) / 5;
    struct pool_block *block = block_create(pool, max_size(capacity, count));
    if (!block)
        return false;
    pool->newest = block;
    block->older = last;
    if (last->count == 0) {
        block->older = last->older;
        slabmt_free(last);
    }
    return true;
}

static NOINLINE void *alloc_past_cursor(slabmt_pool *pool)
{
    if (has_decoy(pool))
        return alloc_guarded(pool);
    if (pool->newest->count < pool->newest->capacity)
        advance_cursor(pool->newest);
    else if (!grow(pool, 1))
        return NULL;
    return take_at_cursor(pool, pool->newest);
}

static _Noreturn void reject_free(const slabmt_pool *pool, const void *item)
{
    for (const struct pool_block *block = pool->newest; block; block = block->older) {
        if ((uintptr_t)item - (uintptr_t)block->items < block->capacity * pool->stride)
            smt_mistake("free of an interior pointer", item);
    }
    smt_mistake("free to the wrong pool", item);
}

static NOINLINE void free_to_older_block(slabmt_pool *pool, void *item)
{
    if (!item)
        return;
    const struct pool_block *kept = serving_block(pool);
    for (struct pool_block **link = &pool->newest->older; *link; link = &(*link)->older) {
        struct pool_block *block = *link;
        size_t index = index_in(pool, block, item);
        if (index >= block->capacity)
            continue;
        release_item(block, index, item);
        if (guarding())
            smt_guard_close_items(item, pool->stride);
        if (block->count == 0 && block != kept) {
            *link = block->older;
            slabmt_free(block);
        }
        return;
    }
    reject_free(pool, item);
}

/* Newton's method: an odd number is its own inverse in 3 bits, and each step doubles them. */
static uint64_t inverse_of(uint64_t odd)
{
    uint64_t inverse = odd;
    for (unsigned bits = 3; bits < WORD_BITS; bits *= 2)
        inverse *= 2 - odd * inverse;
    return inverse;
}

slabmt_pool *slabmt_pool_create(size_t item_size, size_t alignment)
{
    if (item_size == 0 || !is_power_of_two(alignment)) {
        errno = EINVAL;
        return NULL;
    }
    if (item_size > MAX_BLOCK_BYTES || alignment > MAX_BLOCK_BYTES) {
        errno = ENOMEM;
        return NULL;
    }
    slabmt_pool *pool = smt_default_alloc(sizeof *pool, _Alignof(slabmt_pool));
    if (!pool)
        return NULL;
    pool->stride = round_up(item_size, alignment);
    pool->alignment = alignment;
    pool->shift = (unsigned)lowest_bit(pool->stride);
    pool->inverse = inverse_of(pool->stride >> pool->shift);

    size_t items = FIRST_BLOCK_BYTES / pool->stride;
    pool->newest = block_create(pool, max_size(items, FIRST_BLOCK_MIN_ITEMS));
    if (!pool->newest) {
        slabmt_free(pool);
        return NULL;
    }
    return guarding() ? add_decoy(pool) : pool;
}

void slabmt_pool_destroy(slabmt_pool *pool)
{
    if (!pool)
        return;
    destroy_chain(pool->newest);
    slabmt_free(pool);
}

void *slabmt_pool_alloc(slabmt_pool *pool)
{
    struct pool_block *block = pool->newest;
    if (block->count == block->capacity || block->live[block->cursor] == FULL_WORD)
        return alloc_past_cursor(pool);
    return take_at_cursor(pool, block);
}

void slabmt_pool_free(slabmt_pool *pool, void *item)
{
    struct pool_block *block = pool->newest;
    size_t index = index_in(pool, block, item);
    if (index < block->capacity)
        release_item(block, index, item);
    else
        free_to_older_block(pool, item);
}

int slabmt_pool_reserve(slabmt_pool *pool, size_t count)
{
    struct pool_block *decoy = has_decoy(pool) ? lift_decoy(pool) : NULL;
    /* The newest block must hold them all, since an item freed from an older one makes no room. */
    bool has_room = count <= pool->newest->capacity || grow(pool, count);
    if (decoy)
        lay_decoy(pool, decoy);
    return has_room ? 0 : ENOMEM;
}

void slabmt_pool_clear(slabmt_pool *pool)
{
    struct pool_block *kept = serving_block(pool);
    destroy_chain(kept->older);
    kept->older = NULL;
    block_clear(pool, kept);
}

size_t slabmt_pool_count(const slabmt_pool *pool)
{
    size_t count = 0;
    for (const struct pool_block *block = pool->newest; block; block = block->older)
        count += block->count;
    return count;
}

void *slabmt_pool_next(const slabmt_pool *pool, const void *item)
{
    const struct pool_block *block = pool->newest;
    size_t index = 0;
    if (item) {
        while (block && (index = index_in(pool, block, item)) >= block->capacity)
            block = block->older;
        if (!block)
            smt_mistake("iteration from an item that is not in the pool", item);
        index++;
    }
    for (; block; block = block->older, index = 0) {
        void *next = first_live(pool, block, index);
        if (next)
            return next;
    }
    return NULL;
}
