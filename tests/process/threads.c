/* The beginnings and ends of threads and of the process. */
#include "heap/check.h"
#include "load.h"

#include <errno.h>
#include <limits.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/resource.h>

static pthread_key_t key;

/* Keeps itself alive until the last round, and only then allocates. */
static void allocate_in_last_round(void *rounds_left)
{
    if ((uintptr_t)rounds_left > 1) {
        CHECK_EQ(pthread_setspecific(key, (void *)((uintptr_t)rounds_left - 1)), 0);
        return;
    }
    for (size_t n = 0; n < 40; n++)
        free_block(stamped_block(100 + n % 2 * 2000));
}

static void *allocate_late(void *allocates_early)
{
    /* glibc allocates the text for an unknown error, and frees it after all destructors. */
    if (allocates_early)
        CHECK(*strerror(-12345));
    CHECK_EQ(pthread_setspecific(key, (void *)PTHREAD_DESTRUCTOR_ITERATIONS), 0);
    return NULL;
}

static void check_late_calls_leave_no_growth(bool allocates_early)
{
    pin_to_one_cpu(); /* waking another CPU for each thread would take most of the time */
    free_block(stamped_block(1));
    CHECK_EQ(pthread_key_create(&key, allocate_in_last_round), 0);
    size_t before = 0;
    for (size_t n = 0; n < 50000; n++) {
        join(spawn(allocate_late, (void *)allocates_early));
        if (n == 1000)
            before = footprint().resident;
    }
    CHECK_LE(footprint().resident, before + MIB);
    slabmt_trim();
    smt_heap_check();
}

CASE(threads_that_allocate_after_their_destructors_leave_no_growth)
{
    check_late_calls_leave_no_growth(true);
}

CASE(threads_whose_first_call_is_in_the_last_destructor_round_leave_no_growth)
{
    check_late_calls_leave_no_growth(false);
}

static int discard(const char *text, size_t length, void *context)
{
    return !text || !length || context ? EINVAL : 0;
}

static void *take_slow_paths(void *unused)
{
    CHECK_EQ(slabmt_profile_start(0), 0);
    free_pile(pile_up(32 * MIB, 48));
    exercise(1);
    struct random random = {1};
    for (int n = 0; n < 100; n++)
        use_everything(&random);
    CHECK(!malloc(opaque_size(SIZE_MAX / 4)));
    slabmt_trim();
    CHECK_EQ(slabmt_stats_write(SLABMT_STATS_JSON, discard, NULL), 0);
    CHECK_EQ(slabmt_profile_write(discard, NULL), 0);
    return unused;
}

static void run_with_stack(size_t size, void *(*run)(void *))
{
    pthread_attr_t attributes;
    pthread_t thread;
    CHECK_EQ(pthread_attr_init(&attributes), 0);
    CHECK_EQ(pthread_attr_setstacksize(&attributes, size), 0);
    CHECK_EQ(pthread_create(&thread, &attributes, run, NULL), 0);
    join(thread);
}

/* With no maintenance thread, it falls to the caller to age the heap and to write reports. */
static void do_all_work_inside_calls(void)
{
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", memfd_create("reports", 0));
    set_option("background_thread", "off");
    set_option("decay", "1ms");
    set_option("stats_file", path);
    set_option("profile_file", path);
    set_option("report_interval", "20ms");
}

CASE(the_smallest_stack_is_enough)
{
    do_all_work_inside_calls();
    /* musl's minimum is 2 KiB, which its own printf overflows. glibc's is 16 KiB. */
    size_t least = (size_t)sysconf(_SC_THREAD_STACK_MIN);
    run_with_stack(least > 16 * KIB ? least : 16 * KIB, take_slow_paths);
}

static void *do_nothing(void *unused)
{
    return unused;
}

/* glibc frees a thread's TLS table under the lock of its stack cache, when that cache overflows.
 * The heap grows beforehand, so that the maintenance thread is due at those very calls. */
CASE(free_under_the_lock_that_pthread_create_takes_does_not_deadlock)
{
    set_option("thread_cache", "0");
    set_option("decay", "1ms");
    struct pile *pile = pile_up(32 * MIB, 300);
    for (size_t n = 0; n < 200; n++)
        run_with_stack((41 + n) * MIB, do_nothing);
    free_pile(pile);
}

static bool destructor_allocates;

static void allocate_at_exit(void)
{
    exercise(2);
    on_threads(1, exercise);
}

/* The lowest priority runs last, after any destructor of slabmt's. */
__attribute__((destructor(101))) static void allocate_in_destructor(void)
{
    if (destructor_allocates) {
        allocate_at_exit();
        _exit(0);
    }
}

static void exit_amid_a_crowd(size_t delay)
{
    destructor_allocates = true;
    CHECK(atexit(allocate_at_exit) == 0);
    set_option("decay", "1ms");
    crowd_start(4, use_everything);
    usleep((useconds_t)delay);
    exit(1); /* the destructor turns this into 0 */
}

CASE(exit_handlers_and_destructors_allocate_while_other_threads_do)
{
    for (size_t n = 0; n < 10; n++)
        CHECK_EQ(in_child(exit_amid_a_crowd, n * 1000), 0);
}

static slabmt_arena *contended;

static void contend(struct random *random)
{
    void *blocks[200];
    size_t size = one_in(random, 2) ? 4 * KIB : 100 * KIB;
    for (size_t i = 0; i < COUNT(blocks); i++)
        CHECK((blocks[i] = slabmt_arena_alloc(contended, size)));
    for (size_t i = 0; i < COUNT(blocks); i++)
        slabmt_arena_free(contended, blocks[i]);
    if (one_in(random, 8))
        use_everything(random);
}

CASE(a_real_time_thread_lets_a_preempted_lock_holder_finish)
{
    pin_to_one_cpu();
    CHECK((contended = slabmt_arena_create("contended", SLABMT_LOCK_SPIN, NULL)));
    crowd_start(2, contend);
    /* The kernel kills a real-time thread that runs for this many microseconds without sleeping. */
    CHECK(setrlimit(RLIMIT_RTTIME, &(struct rlimit){500000, 500000}) == 0);
    if (pthread_setschedparam(pthread_self(), SCHED_FIFO,
                              &(struct sched_param){.sched_priority = 1}) != 0)
        skip("no right to real-time scheduling");
    struct random random = {7};
    for (int n = 0; n < 1000; n++) {
        usleep(200);
        contend(&random);
    }
    crowd_stop();
}

static atomic_bool survived;

static void *work_with_cancellation_pending(void *unused)
{
    CHECK_EQ(pthread_cancel(pthread_self()), 0);
    take_slow_paths(unused);
    /* This one writes a warning. */
    slabmt_cache *cache = slabmt_cache_create("in use", 64, SLABMT_LOCK_MUTEX, NULL);
    void *object = slabmt_cache_alloc(cache);
    slabmt_cache_destroy(cache);
    slabmt_free(object);
    survived = true;
    pthread_testcancel();
    return unused;
}

CASE(no_call_is_a_cancellation_point)
{
    do_all_work_inside_calls();
    crowd_start(3, use_everything); /* so that it has to wait for locks */
    CHECK(join(spawn(work_with_cancellation_pending, NULL)) == PTHREAD_CANCELED);
    CHECK(survived);
    crowd_stop();
}
