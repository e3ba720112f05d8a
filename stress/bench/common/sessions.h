/* A server's sessions: tables of blocks that wait in a queue. A thread takes the oldest, works on
 * it for a turn and puts it back, so threads inherit and free each other's blocks. */
#pragma once

#include "common/blocks.h"
#include "common/exchange.h"

struct sessions {
    struct exchange *waiting;
    size_t count;
    size_t slots; /* in each table */
};

/* Two empty sessions for each thread, so that no thread waits for one. */
static inline struct sessions sessions_open(unsigned threads, size_t slots)
{
    size_t count = 2 * (size_t)threads;
    struct sessions sessions = {exchange_new(count), count, slots};
    void **memory = table_new(count * slots).slots;
    for (size_t i = 0; i < count; i++)
        exchange_put(sessions.waiting, memory + i * slots);
    return sessions;
}

/* Replaces `steps` blocks in each of `turns` sessions, and returns the sum of the stamps read. */
ALWAYS_INLINE uint64_t sessions_serve(const struct sessions *sessions, struct rng *rng,
                                      struct sizes sizes, size_t turns, size_t steps)
{
    uint64_t sum = 0;
    for (size_t turn = 0; turn < turns; turn++) {
        struct table table = {exchange_take(sessions->waiting), sessions->slots};
        sum += table_churn(table, rng, sizes, steps);
        exchange_put(sessions->waiting, table.slots);
    }
    return sum;
}

static inline uint64_t sessions_close(const struct sessions *sessions)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < sessions->count; i++)
        sum += table_clear((struct table){exchange_take(sessions->waiting), sessions->slots});
    return sum;
}
