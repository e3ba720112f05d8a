#include "source.h"

#include "failure.h"
#include "stamp.h"

enum { MAX_STRETCH = 256 };

void slot_set(struct slot *slot, void *ptr, size_t size, size_t usable, struct random *random)
{
    REQUIRE(usable >= size);
    slot->ptr = ptr;
    slot->size = size;
    slot->usable = usable;
    slot->tag = random_next(random) | 1;
    stamp(ptr, usable, slot->tag);
}

void slot_verify(const struct slot *slot)
{
    if (!stamp_holds(slot->ptr, slot->usable, slot->tag))
        fail("the live block of %zu bytes at %p was overwritten", slot->size, slot->ptr);
}

void source_work(struct source *source, struct random *random)
{
    /* Stretches that only fill or only free make magazines run empty and overflow. */
    enum { FILLS = 1, CHANGES = 2 };
    size_t does = 1 + random_below(random, FILLS | CHANGES);
    size_t first = random_below(random, SLOTS);
    for (size_t n = random_below(random, MAX_STRETCH); n > 0; n--) {
        struct slot *slot = &source->slots[(first + n) % SLOTS];
        if (!slot_take(slot))
            continue;
        if (slot->ptr && (does & CHANGES)) {
            slot_verify(slot);
            source->kind->change(source, slot, random);
        }
        if (!slot->ptr && (does & FILLS))
            source->kind->fill(source, slot, random);
        slot_release(slot);
    }
    if (one_in(random, 8))
        source->kind->disturb(source, random);
}

void source_audit(struct source *source)
{
    size_t blocks = 0;
    size_t bytes = 0;
    for (const struct slot *slot = source->slots; slot < source->slots + SLOTS; slot++) {
        if (slot->ptr) {
            slot_verify(slot);
            blocks++;
            bytes += slot->usable;
        }
    }
    source->kind->audit(source, blocks, bytes);
}

void source_drain(struct source *source, struct random *random)
{
    for (struct slot *slot = source->slots; slot < source->slots + SLOTS; slot++)
        while (slot->ptr)
            source->kind->change(source, slot, random);
}
