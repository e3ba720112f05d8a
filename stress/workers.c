#include "workers.h"

#include "failure.h"
#include "mix.h"
#include "readers.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>

static struct worker {
    _Alignas(64) pthread_t thread;
    struct random random;
    uint64_t steps;
} workers[MAX_THREADS];
static unsigned worker_count;
static cpu_set_t allowed_cpus;

static pthread_barrier_t turn; /* all workers and the main thread, at each resume and pause */
static atomic_bool running;
static bool stopping;

static void *work(void *argument)
{
    struct worker *self = argument;
    readers_join();
    for (;;) {
        pthread_barrier_wait(&turn);
        if (stopping)
            break;
        do {
            mix_step(&self->random);
            self->steps++;
        } while (atomic_load_explicit(&running, memory_order_relaxed));
        pthread_barrier_wait(&turn);
    }
    readers_leave();
    return NULL;
}

static void on_interruption(int number)
{
    (void)number; /* delivery alone aborts a restartable sequence or cuts a wait short */
}

void workers_start(unsigned count, struct random *random)
{
    REQUIRE(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = on_interruption}, NULL) == 0);
    REQUIRE(sched_getaffinity(0, sizeof allowed_cpus, &allowed_cpus) == 0);
    REQUIRE(pthread_barrier_init(&turn, NULL, count + 1) == 0);
    pthread_attr_t attributes;
    REQUIRE(pthread_attr_init(&attributes) == 0);
    REQUIRE(pthread_attr_setstacksize(&attributes, (size_t)2 << 20) == 0);
    worker_count = count;
    for (struct worker *worker = workers; worker < workers + count; worker++) {
        worker->random.state = random_next(random);
        int error = pthread_create(&worker->thread, &attributes, work, worker);
        if (error)
            fail("cannot start %u threads: %s", count, strerror(error));
    }
    pthread_attr_destroy(&attributes);
}

void workers_resume(void)
{
    atomic_store(&running, true);
    pthread_barrier_wait(&turn);
}

uint64_t workers_pause(void)
{
    atomic_store(&running, false);
    pthread_barrier_wait(&turn);
    uint64_t steps = 0;
    for (unsigned i = 0; i < worker_count; i++)
        steps += workers[i].steps;
    return steps;
}

void workers_stop(void)
{
    stopping = true;
    pthread_barrier_wait(&turn);
    for (unsigned i = 0; i < worker_count; i++)
        REQUIRE(pthread_join(workers[i].thread, NULL) == 0);
}

static pthread_t any_worker(struct random *random)
{
    return workers[random_below(random, worker_count)].thread;
}

void step_signals(struct random *random)
{
    REQUIRE(pthread_kill(any_worker(random), SIGUSR1) == 0);
}

/* Narrows a thread to one CPU, which moves it at once, and then lets it run anywhere again. */
void step_migrate(struct random *random)
{
    size_t skip = random_below(random, (size_t)CPU_COUNT(&allowed_cpus));
    size_t cpu = 0;
    while (!CPU_ISSET(cpu, &allowed_cpus) || skip-- > 0)
        cpu++;
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(cpu, &one);
    pthread_t thread = any_worker(random);
    REQUIRE(pthread_setaffinity_np(thread, sizeof one, &one) == 0);
    REQUIRE(pthread_setaffinity_np(thread, sizeof allowed_cpus, &allowed_cpus) == 0);
}
