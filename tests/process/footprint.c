/* Patterns of use that make allocators hoard memory, or give it back too eagerly. */
#include "load.h"
#include "os/simulation.h"

#include <semaphore.h>
#include <stdatomic.h>

static struct pile *handed_over;

static void consume(size_t unused)
{
    (void)unused;
    free_pile(handed_over);
}

CASE(a_consumer_that_only_frees_does_not_hoard)
{
    set_option("decay", "off");
    size_t before = footprint().resident;
    for (int round = 0; round < 16; round++) {
        handed_over = pile_up(16 * MIB, 200);
        on_parked_thread(consume, 0);
    }
    CHECK_LE(footprint().resident, before + 48 * MIB);
}

static void burst(size_t block_size)
{
    free_pile(pile_up(32 * MIB, block_size));
}

CASE(threads_that_take_turns_at_a_burst_share_one_peak)
{
    set_option("decay", "off");
    size_t before = footprint().resident;
    for (size_t size = 96; size < 2 * MIB; size *= 2)
        on_parked_thread(burst, size);
    CHECK_LE(footprint().resident, before + 96 * MIB);
}

/* With MADV_FREE, the pages would still count. */
CASE(trimmed_memory_leaves_the_resident_set_at_once)
{
    size_t before = footprint().resident;
    burst(100);
    burst(100 * KIB);
    slabmt_trim();
    CHECK_LE(footprint().resident, before + 2 * MIB);
}

CASE(a_steady_load_does_not_fault_its_pages_in_again)
{
    set_option("huge_pages", "off");
    summon_maintenance_thread();
    for (int n = 0; n < 2; n++)
        burst(1000);
    size_t before = page_faults();
    for (int n = 0; n < 30; n++) {
        burst(1000);
        usleep(20000);
    }
    CHECK_LE(page_faults() - before, 32 * MIB / (size_t)sysconf(_SC_PAGESIZE));
}

static _Thread_local bool stalls_in_purge;
static sem_t stalled, resumed;

static bool stall_purges(enum os_call call)
{
    if (call == OS_PURGE && stalls_in_purge) {
        sem_post(&stalled);
        sem_wait(&resumed);
    }
    return false;
}

static atomic_bool trimmed;

static void *trim_slowly(void *unused)
{
    stalls_in_purge = true;
    slabmt_trim();
    stalls_in_purge = false;
    trimmed = true;
    sem_post(&stalled);
    return unused;
}

/* Each purge stands still until this thread has allocated, so one under a lock would hang. */
CASE(allocation_goes_on_during_a_purge)
{
    pin_to_one_cpu();
    set_option("decay", "off");
    void *blocks[4096];
    for (size_t i = 0; i < COUNT(blocks); i++)
        blocks[i] = stamped_block(1000);
    burst(1000);
    for (size_t i = 0; i < COUNT(blocks); i++)
        if (i % 1024 != 0)
            free_block(blocks[i]);

    CHECK(sem_init(&stalled, 0, 0) == 0 && sem_init(&resumed, 0, 0) == 0);
    smt_simulation.refuse = stall_purges;
    pthread_t thread = spawn(trim_slowly, NULL);
    size_t purges = 0;
    for (; sem_wait(&stalled) == 0 && !trimmed; sem_post(&resumed)) {
        if (purges++ < 100) {
            free_pile(pile_up(2 * MIB, 1000));
            free_pile(pile_up(4 * MIB, MIB));
        }
    }
    join(thread);
    CHECK_LE(2, purges);
}
