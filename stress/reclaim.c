/* Activities that give reclaim work to do, and make it run. */
#include "failure.h"
#include "footprint.h"
#include "mix.h"
#include "source.h"
#include "stamp.h"

enum { MAX_BURST = 1024, SURVIVOR_ODDS = 32 };

static void free_slot(struct slot *slot)
{
    slot_verify(slot);
    slabmt_free(slot->ptr);
    slot->ptr = NULL;
}

/* The survivors sit among free pages while those are purged. */
void step_burst(struct random *random)
{
    struct slot held[MAX_BURST];
    size_t size = random_size(random, 256 * KIB);
    size_t count = random_below(random, smaller(MAX_BURST, 2 * MIB / size));
    for (size_t i = 0; i < count; i++) {
        void *ptr = slabmt_malloc(size);
        REQUIRE(ptr);
        slot_set(&held[i], ptr, size, size, random);
    }
    for (size_t i = 0; i < count; i++)
        if (!one_in(random, SURVIVOR_ODDS))
            free_slot(&held[i]);
    if (one_in(random, 16))
        usleep(3000); /* long enough for this thread's magazines to be drained from outside */
    for (size_t i = 0; i < count; i++)
        if (held[i].ptr)
            free_slot(&held[i]);
}

void step_trim(struct random *random)
{
    if (one_in(random, 2)) {
        slabmt_trim();
        return;
    }
    REQUIRE(slabmt_option_set("soft_limit", "1M") == 0);
    step_burst(random);
    REQUIRE(slabmt_option_set("soft_limit", "auto") == 0);
}
