/* Resource limits, and kernels that refuse. */
#include "heap/check.h"
#include "load.h"
#include "os/cpu.h"
#include "sandbox.h"

#include <errno.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>

static void limit_address_space(void)
{
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){256 * MIB, 256 * MIB}) == 0);
}

/* Adds to a list threaded through the blocks, until malloc fails. Returns the bytes added. */
static size_t exhaust(void **list, size_t size)
{
    size_t bytes = 0;
    errno = 0;
    for (void **block; (block = malloc(size)); bytes += size) {
        *block = *list;
        *list = block;
    }
    CHECK_EQ(errno, ENOMEM);
    return bytes;
}

static void free_list(void **list)
{
    while (*list) {
        void **block = *list;
        *list = *block;
        free(block);
    }
}

CASE(most_of_a_small_address_space_is_usable_by_each_size_in_turn)
{
    static const size_t sizes[] = {MIB, 256, 16 * MIB, 20 * KIB, 100 * KIB, 200 * MIB};
    restart_after(limit_address_space);
    for (size_t i = 0; i < COUNT(sizes); i++) {
        void *list = NULL;
        CHECK_LE(200 * MIB, exhaust(&list, sizes[i]));
        free_list(&list);
    }
    exercise(0);
    smt_heap_check();
}

static pthread_barrier_t stage;

static void *make_first_call_without_memory(void *unused)
{
    pthread_barrier_wait(&stage);
    errno = 0;
    CHECK(!malloc(3000) && errno == ENOMEM);
    pthread_barrier_wait(&stage);
    pthread_barrier_wait(&stage);
    exercise(0);
    return unused;
}

CASE(a_threads_first_call_fails_cleanly_without_memory_and_works_later)
{
    restart_after(limit_address_space);
    CHECK_EQ(pthread_barrier_init(&stage, NULL, 2), 0);
    pthread_t thread = spawn(make_first_call_without_memory, NULL);
    void *list = NULL;
    while (exhaust(&list, MIB) + exhaust(&list, 3000) + exhaust(&list, 16) > 0)
        continue;
    pthread_barrier_wait(&stage);
    pthread_barrier_wait(&stage);
    free_list(&list);
    pthread_barrier_wait(&stage);
    join(thread);
    smt_heap_check();
}

CASE(nothing_huge_is_reserved_up_front)
{
    free_block(stamped_block(100));
    CHECK_LE(footprint().mapped, 64 * MIB);
}

static size_t count_mappings(void)
{
    int maps = open("/proc/self/maps", O_RDONLY);
    CHECK(maps >= 0);
    size_t lines = 0;
    char text[4096];
    for (ssize_t length; (length = read(maps, text, sizeof text)) > 0;)
        while (length > 0)
            lines += text[--length] == '\n';
    close(maps);
    return lines;
}

CASE(many_medium_blocks_with_holes_between_take_few_mappings)
{
    static void *blocks[140000];
    set_option("huge_pages", "off"); /* or the kernel would back all 5 GiB */
    for (size_t i = 0; i < COUNT(blocks); i++)
        CHECK((blocks[i] = malloc(36 * KIB)));
    for (size_t i = 0; i < COUNT(blocks); i += 2)
        free(blocks[i]);
    slabmt_trim();
    CHECK_LE(count_mappings(), 2000); /* the kernel's default limit is 65530 */
}

/* Leaves a few live blocks among the freed ones, or a trim would unmap them all. */
static void dirty_some_memory(size_t bytes, size_t size)
{
    struct pile *piles[8];
    for (size_t i = 0; i < COUNT(piles); i++) {
        piles[i] = pile_up(bytes / COUNT(piles), size);
        stamped_block(40 * KIB);
    }
    for (size_t i = 0; i < COUNT(piles); i++)
        free_pile(piles[i]);
}

static void check_calloc_zeroes_after_trim(size_t bytes)
{
    for (size_t size = 100; size <= MIB; size *= 6) {
        dirty_some_memory(bytes, size);
        slabmt_trim();
        void *list = NULL;
        for (size_t n = bytes / size; n > 0; n--) {
            void **block = calloc(1, size);
            CHECK(block && block[0] == NULL && memcmp(block, block + 1, size - sizeof *block) == 0);
            *block = list;
            list = block;
        }
        free_list(&list);
    }
    smt_heap_check();
}

CASE(calloc_gives_zeros_when_locked_memory_cannot_be_purged)
{
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_MEMLOCK, &limit) == 0);
    if ((geteuid() != 0 && limit.rlim_cur < 256 * MIB) || mlockall(MCL_CURRENT | MCL_FUTURE) != 0)
        skip("no right to lock this much memory");
    check_calloc_zeroes_after_trim(8 * MIB);
}

static void refuse_optional_calls(void)
{
    refuse_calls((const int[]){SYS_membarrier, SYS_madvise, SYS_mremap, END_OF_CALLS});
}

static void refuse_membarrier(void)
{
    refuse_calls((const int[]){SYS_membarrier, END_OF_CALLS});
}

static void refuse_rseq_too(void)
{
    refuse_optional_calls();
    refuse_calls((const int[]){SYS_rseq, END_OF_CALLS});
}

/* A crowd is at work. */
static void check_all_works(void)
{
    struct random random = {99};
    for (int n = 0; n < 300; n++)
        use_everything(&random);
    char *block = stamped_block(8 * MIB);
    char *copy = memcpy(stamped_block(8 * MIB), block, 8 * MIB);
    CHECK((block = realloc(block, 64 * MIB)) && memcmp(block, copy, 8 * MIB) == 0);
    free(block);
    free(copy);
    crowd_stop();
    check_calloc_zeroes_after_trim(8 * MIB);
}

CASE(rseq_membarrier_madvise_and_mremap_may_be_refused_from_the_start)
{
    restart_after(refuse_rseq_too);
    set_option("decay", "1ms");
    crowd_start(4, use_everything);
    CHECK(!smt_cpu_uses_rseq);
    check_all_works();
}

CASE(membarrier_alone_may_be_refused_from_the_start)
{
    restart_after(refuse_membarrier);
    set_option("decay", "1ms");
    crowd_start(4, use_everything);
    check_all_works();
}

CASE(membarrier_madvise_and_mremap_may_be_refused_later)
{
    set_option("decay", "1ms");
    summon_maintenance_thread();
    crowd_start(4, use_everything);
    usleep(50000);
    refuse_optional_calls();
    check_all_works();
    CHECK(!smt_cpu_has_barrier()); /* so the drains did ask the kernel for one */
}

static void refuse_mremap_in_a_small_address_space(void)
{
    limit_address_space();
    refuse_calls((const int[]){SYS_mremap, END_OF_CALLS});
}

CASE(a_refused_mremap_loses_no_address_space)
{
    restart_after(refuse_mremap_in_a_small_address_space);
    for (int n = 0; n < 4; n++) {
        void *block = realloc(opaque(malloc(40 * MIB)), 100 * MIB);
        CHECK(block);
        free(block);
    }
    CHECK(opaque(malloc(200 * MIB)));
}

/* Keep this list and the one in docs/safety.md alike. Under a filter, mincore is not called. */
static const int documented_calls[] = {
    SYS_mmap, SYS_munmap, SYS_mremap, SYS_madvise, SYS_futex, SYS_membarrier, SYS_getpid,
    SYS_gettid, SYS_tgkill, SYS_getcpu, SYS_clock_gettime, SYS_openat, SYS_read, SYS_close,
    SYS_newfstatat, SYS_write, SYS_pread64,
    /* The maintenance thread, and libc's part in starting any thread. */
    SYS_prctl, SYS_clone, SYS_clone3, SYS_mprotect, SYS_rt_sigprocmask, SYS_rt_sigaction,
    SYS_set_robust_list, SYS_rseq, SYS_exit,
    /* The test's own. */
    SYS_clock_nanosleep, SYS_nanosleep, SYS_exit_group, END_OF_CALLS};

CASE(only_the_documented_system_calls_are_made)
{
    allow_only_calls(documented_calls);
    set_option("decay", "1ms");
    crowd_start(4, use_everything);
    free_pile(pile_up(32 * MIB, 1000));
    free_pile(pile_up(128 * MIB, MIB));
    slabmt_stats stats = SLABMT_STATS_INIT;
    CHECK_EQ(slabmt_process_stats(&stats), 0);
    check_all_works();
    _exit(0);
}

CASE(statistics_do_not_risk_mincore_under_a_filter_when_descriptors_run_out)
{
    free(opaque(malloc(100)));
    forbid_calls((const int[]){SYS_mincore, END_OF_CALLS});
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}) == 0);
    slabmt_stats stats = SLABMT_STATS_INIT;
    CHECK_EQ(slabmt_process_stats(&stats), 0);
    CHECK_EQ(stats.resident_bytes, stats.mapped_bytes);
    _exit(0);
}

static void use_any_cpu(size_t seed)
{
    cpu_set_t all;
    memset(&all, 0xff, sizeof all);
    CHECK(sched_setaffinity(0, sizeof all, &all) == 0);
    cpu_set_t allowed;
    CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
    for (size_t cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        cpu_set_t one;
        CPU_ZERO(&one);
        CPU_SET(cpu, &one);
        if (CPU_ISSET(cpu, &allowed) && sched_setaffinity(0, sizeof one, &one) == 0)
            for (struct random random = {seed}; !one_in(&random, 200);)
                trade_blocks(&random);
    }
}

CASE(affinity_may_widen_after_the_start)
{
    restart_after(pin_to_one_cpu);
    set_option("thread_cache", "0");
    exercise(0);
    on_threads(8, use_any_cpu);
    free_traded_blocks();
    slabmt_trim();
    smt_heap_check();
}
