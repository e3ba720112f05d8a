/* A pool's whole life in one step. Its blocks come from the heap that other threads are using. */
#include "failure.h"
#include "mix.h"
#include "source.h"

enum { ITEMS = 512, MAX_ITEM_SIZE = 2048 };

static void audit(const slabmt_pool *pool, const struct slot *held)
{
    size_t count = 0;
    uintptr_t sum = 0;
    for (const struct slot *slot = held; slot < held + ITEMS; slot++) {
        if (slot->ptr) {
            slot_verify(slot);
            count++;
            sum += (uintptr_t)slot->ptr;
        }
    }
    REQUIRE(slabmt_pool_count(pool) == count);
    for (void *item = NULL; (item = slabmt_pool_next(pool, item));) {
        REQUIRE(count-- > 0);
        sum -= (uintptr_t)item;
    }
    REQUIRE(count == 0 && sum == 0);
}

void step_pools(struct random *random)
{
    struct slot held[ITEMS] = {0};
    size_t size = random_size(random, MAX_ITEM_SIZE);
    size_t alignment = (size_t)1 << random_below(random, 8);
    slabmt_pool *pool = slabmt_pool_create(size, alignment);
    REQUIRE(pool);
    if (one_in(random, 4))
        REQUIRE(slabmt_pool_reserve(pool, random_below(random, ITEMS)) == 0);
    for (size_t n = random_below(random, (size_t)4 * ITEMS); n > 0; n--) {
        struct slot *slot = &held[random_below(random, ITEMS)];
        if (slot->ptr) {
            slot_verify(slot);
            slabmt_pool_free(pool, slot->ptr);
            slot->ptr = NULL;
        } else {
            void *item = slabmt_pool_alloc(pool);
            REQUIRE(item && (uintptr_t)item % alignment == 0);
            slot_set(slot, item, size, size, random);
        }
    }
    audit(pool, held);
    if (one_in(random, 2)) {
        slabmt_pool_clear(pool);
        REQUIRE(slabmt_pool_count(pool) == 0 && !slabmt_pool_next(pool, NULL));
    }
    slabmt_pool_destroy(pool);
}
