/* The allocator's own thread must do its work without the program ever noticing it. */
#include "load.h"
#include "sandbox.h"

#include <sched.h>
#include <signal.h>

static void rise_and_fall(size_t bytes)
{
    free_pile(pile_up(bytes, 1000));
}

CASE(a_single_threaded_program_stays_single_threaded)
{
    set_option("decay", "1ms");
    for (int n = 0; n < 3; n++)
        rise_and_fall(32 * MIB);
    CHECK_EQ(thread_status(getpid(), "Threads:", 10), 1);
}

CASE(a_small_threaded_program_gets_no_extra_thread)
{
    on_parked_thread(rise_and_fall, 256 * KIB);
    rise_and_fall(256 * KIB);
    CHECK_EQ(thread_status(getpid(), "Threads:", 10), 2);
}

CASE(the_maintenance_thread_can_be_switched_off)
{
    set_option("background_thread", "off");
    on_parked_thread(rise_and_fall, 32 * MIB);
    rise_and_fall(32 * MIB);
    CHECK_EQ(thread_status(getpid(), "Threads:", 10), 2);
}

CASE(the_maintenance_thread_blocks_every_signal_and_its_starter_none)
{
    sigset_t none;
    sigemptyset(&none);
    CHECK_EQ(pthread_sigmask(SIG_SETMASK, &none, NULL), 0);
    uint64_t blocked = thread_status(summon_maintenance_thread(), "SigBlk:", 16);
    for (int number = 1; number <= SIGRTMAX; number++) {
        bool libc_owns_it = number > SIGSYS && number < SIGRTMIN;
        if (number != SIGKILL && number != SIGSTOP && !libc_owns_it)
            CHECK(blocked >> (number - 1) & 1);
    }
    CHECK_EQ(thread_status(getpid(), "SigBlk:", 16), 0);
}

static void check_idle_memory_goes_back(size_t bytes)
{
    size_t before = footprint().resident;
    on_parked_thread(rise_and_fall, bytes);
    WAIT_UNTIL(footprint().resident <= before + bytes / 16);
}

CASE(memory_goes_back_while_every_thread_is_blocked)
{
    set_option("decay", "20ms");
    check_idle_memory_goes_back(128 * MIB);
    /* The second fall finds the maintenance thread asleep. */
    usleep(200000);
    check_idle_memory_goes_back(128 * MIB);
}

static bool sleeps_through_many_periods(int thread)
{
    uint64_t before = thread_status(thread, "\nvoluntary_ctxt_switches:", 10);
    usleep(200000);
    return thread_status(thread, "\nvoluntary_ctxt_switches:", 10) == before;
}

CASE(the_maintenance_thread_does_not_wake_with_nothing_to_do)
{
    set_option("decay", "5ms");
    int thread = summon_maintenance_thread();
    for (int tries = 0; !sleeps_through_many_periods(thread); tries++)
        CHECK_LE(tries, 25);
}

static void check_thread_comes_back(size_t bytes)
{
    rise_and_fall(bytes);
    CHECK_EQ(thread_status(getpid(), "Threads:", 10), 1);
    slabmt_trim();
    check_idle_memory_goes_back(bytes);
    CHECK(maintenance_thread());
}

CASE(after_fork_the_maintenance_thread_comes_back_once_the_child_has_threads)
{
    set_option("decay", "20ms");
    summon_maintenance_thread();
    CHECK_EQ(in_child(check_thread_comes_back, 64 * MIB), 0);
}

static void *outlive_main(void *main_thread)
{
    join(*(pthread_t *)main_thread);
    rise_and_fall(32 * MIB);
    return NULL;
}

static void *wait_for_maintenance_thread(void *unused)
{
    rise_and_fall(32 * MIB);
    WAIT_UNTIL(maintenance_thread());
    return unused;
}

static void *never_allocate(void *unused)
{
    usleep(300000);
    return unused;
}

static void end_main_with_pthread_exit(size_t last)
{
    static pthread_t main_thread;
    main_thread = pthread_self();
    /* Every signal may be blocked in the threads that are left, so the deadline must be SIGKILL. */
    timer_t deadline;
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL};
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &deadline) == 0);
    CHECK(timer_settime(deadline, 0, &(struct itimerspec){.it_value.tv_sec = 15}, NULL) == 0);
    join(spawn(wait_for_maintenance_thread, NULL));
    if (last > 0)
        spawn(last == 1 ? outlive_main : never_allocate, &main_thread);
    pthread_exit(NULL);
}

CASE(the_process_ends_with_its_last_thread_when_main_calls_pthread_exit)
{
    for (size_t last = 0; last < 3; last++)
        CHECK_EQ(in_child(end_main_with_pthread_exit, last), 0);
}

CASE(allocation_goes_on_when_the_maintenance_thread_cannot_start)
{
    set_option("decay", "1ms");
    on_parked_thread(rise_and_fall, 0);
    refuse_calls((const int[]){SYS_clone, SYS_clone3, END_OF_CALLS});
    size_t before = footprint().resident;
    rise_and_fall(64 * MIB);
    CHECK_EQ(thread_status(getpid(), "Threads:", 10), 2);
    /* Decay falls back on the slow paths. */
    WAIT_UNTIL((exercise(0), footprint().resident <= before + 24 * MIB));
}
