/* Uses the prefixed API beside libc's malloc, and prints the library's version. */
#undef NDEBUG
#include <assert.h>
#include <slabmt/rcu.h>
#include <slabmt/slabmt.h>
#include <stdio.h>
#include <stdlib.h>

static uint64_t live_blocks(void)
{
    slabmt_stats stats = SLABMT_STATS_INIT;
    int error = slabmt_process_stats(&stats);
    assert(!error);
    return stats.live_blocks;
}

int main(void)
{
    uint64_t before = live_blocks();
    void *ours = slabmt_malloc(100);
    void *volatile theirs = malloc(100);
    uint64_t after = live_blocks();
    assert(slabmt_usable_size(ours) >= 100 && after == before + 1);
    slabmt_free(ours);
    free(theirs);
    return puts(slabmt_version()) < 0;
}
