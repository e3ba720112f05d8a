/* Statistics and profiles, read while the heap changes under them. */
#include "observe.h"

#include "failure.h"
#include "footprint.h"
#include "mix.h"

#include <errno.h>
#include <string.h>

/* Allocates, as a writer that collects its text would. */
static int count_bytes(const char *text, size_t length, void *total)
{
    char *copy = slabmt_malloc(length);
    REQUIRE(copy && !memchr(memcpy(copy, text, length), '\0', length));
    slabmt_free(copy);
    *(size_t *)total += length;
    return 0;
}

static void require_sum(const slabmt_stats *stats)
{
    REQUIRE(stats->mapped_bytes == stats->live_bytes + stats->cached_bytes + stats->free_bytes +
                                       stats->overhead_bytes + stats->retained_bytes +
                                       stats->returned_bytes);
}

void require_stats_add_up(slabmt_arena *arena, slabmt_cache *cache)
{
    slabmt_stats stats = SLABMT_STATS_INIT;
    REQUIRE((cache ? slabmt_cache_stats(cache, &stats) : slabmt_arena_stats(arena, &stats)) == 0);
    require_sum(&stats);
}

static void read_figures(struct random *random)
{
    slabmt_stats stats = SLABMT_STATS_INIT;
    REQUIRE(slabmt_process_stats(&stats) == 0);
    require_sum(&stats);
    int error = slabmt_class_stats(NULL, random_below(random, 64), &stats);
    REQUIRE(error == 0 || error == ENOENT);
    require_sum(&stats);
    require_stats_add_up(NULL, NULL);
}

void step_observe(struct random *random)
{
    size_t written = 0;
    switch (random_below(random, 5)) {
    case 0:
        REQUIRE(slabmt_stats_write((slabmt_stats_format)random_below(random, 3), count_bytes,
                                   &written) == 0);
        REQUIRE(written > 0);
        break;
    case 1:
        REQUIRE(slabmt_profile_start(64 * KIB << random_below(random, 6)) == 0);
        break;
    case 2:
        REQUIRE(slabmt_profile_write(count_bytes, &written) == 0 && written > 0);
        break;
    case 3:
        slabmt_profile_stop();
        break;
    default:
        read_figures(random);
    }
}
