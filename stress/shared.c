#include "shared.h"

#include "failure.h"
#include "mix.h"
#include "source.h"

enum { MODES = 3, MALLOCS = 4, ARENAS = 3 * MODES, CACHES = 3 * MODES };
enum { SOURCES = MALLOCS + ARENAS + CACHES };

static struct source sources[SOURCES];

void shared_create(struct random *random)
{
    for (size_t i = 0; i < SOURCES; i++) {
        struct source *source = &sources[i];
        source->mode = i < MALLOCS ? SLABMT_LOCK_SPIN : (slabmt_lock_mode)(i % MODES);
        source->kind = i < MALLOCS            ? &malloc_kind
                       : i < MALLOCS + MODES  ? &buffer_kind
                       : i < MALLOCS + ARENAS ? &arena_kind
                                              : &cache_kind;
        REQUIRE(gate_close(&source->gate));
        source->kind->create(source, random);
        gate_open(&source->gate);
    }
}

void shared_close(void)
{
    for (struct source *source = sources; source < sources + SOURCES; source++) {
        REQUIRE(gate_close(&source->gate));
        source_audit(source);
    }
}

void shared_open(void)
{
    for (struct source *source = sources; source < sources + SOURCES; source++)
        gate_open(&source->gate);
}

void shared_destroy(struct random *random)
{
    for (struct source *source = sources; source < sources + SOURCES; source++)
        source->kind->destroy(source, random);
}

/* A SLABMT_LOCK_NONE source goes from thread to thread, to one at a time. */
static void work_on_one_of(size_t first, size_t count, struct random *random)
{
    struct source *source = &sources[first + random_below(random, count)];
    bool alone = source->mode == SLABMT_LOCK_NONE;
    if (!(alone ? gate_close : gate_enter)(&source->gate))
        return;
    source_work(source, random);
    (alone ? gate_open : gate_leave)(&source->gate);
}

void shared_work(struct random *random)
{
    work_on_one_of(0, SOURCES, random);
}

void step_malloc(struct random *random)
{
    work_on_one_of(0, MALLOCS, random);
}

void step_arenas(struct random *random)
{
    work_on_one_of(MALLOCS, ARENAS, random);
}

void step_caches(struct random *random)
{
    work_on_one_of(MALLOCS + ARENAS, CACHES, random);
}

/* Other threads still have the old source's objects in their magazines. */
void step_renew(struct random *random)
{
    struct source *source = &sources[random_below(random, SOURCES)];
    if (!gate_close(&source->gate))
        return;
    source_audit(source);
    source->kind->destroy(source, random);
    source->kind->create(source, random);
    gate_open(&source->gate);
}
