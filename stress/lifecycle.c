/* Activities in which threads and processes begin and end. */
#include "failure.h"
#include "mix.h"
#include "readers.h"
#include "shared.h"
#include "source.h"

#include <errno.h>
#include <limits.h>
#include <pthread.h>
#include <semaphore.h>
#include <string.h>
#include <sys/wait.h>

enum { MAX_GUESTS = 3, CHILD_STEPS = 50, CHILD_SECONDS = 60 };

struct guest {
    pthread_t thread;
    struct random random;
    unsigned rounds; /* of destructors still to come */
    struct source *source;
    sem_t *done;
};

_Thread_local bool thread_is_exiting;
static pthread_key_t farewell_key;

static void start(struct guest *guest, void *(*run)(void *), struct random *random)
{
    guest->random.state = random_next(random);
    int error = pthread_create(&guest->thread, NULL, run, guest);
    if (error)
        fail("cannot start a thread: %s", strerror(error));
}

static void farewell(void *argument)
{
    struct guest *guest = argument;
    thread_is_exiting = true;
    shared_work(&guest->random);
    if (--guest->rounds > 0)
        REQUIRE(pthread_setspecific(farewell_key, guest) == 0);
}

__attribute__((constructor)) static void create_farewell_key(void)
{
    REQUIRE(pthread_key_create(&farewell_key, farewell) == 0);
}

static void *visit(void *argument)
{
    struct guest *guest = argument;
    /* Sanitizers drop their own state of the thread in the last round, and slabmt's destructor
     * may come a round after the last of these. */
    guest->rounds = PTHREAD_DESTRUCTOR_ITERATIONS - (BUILT_WITH_TSAN || BUILT_WITH_ASAN ? 2 : 0);
    REQUIRE(pthread_setspecific(farewell_key, guest) == 0);
    for (size_t n = random_below(&guest->random, 4); n > 0; n--)
        shared_work(&guest->random);
#if STRESS_RCU
    if (one_in(&guest->random, 4)) {
        readers_join();
        step_rcu(&guest->random);
        readers_leave();
    }
#endif
    return NULL;
}

void step_churn(struct random *random)
{
    struct guest guests[MAX_GUESTS];
    size_t count = 1 + random_below(random, MAX_GUESTS);
    for (size_t i = 0; i < count; i++)
        start(&guests[i], visit, random);
    for (size_t i = 0; i < count; i++)
        REQUIRE(pthread_join(guests[i].thread, NULL) == 0);
}

static void *use_and_exit(void *argument)
{
    struct guest *guest = argument;
    for (int n = 0; n < 4; n++)
        source_work(guest->source, &guest->random);
    if (guest->source->kind == &arena_kind && guest->source->mode != SLABMT_LOCK_NONE)
        REQUIRE(slabmt_arena_bind(guest->source->arena) == 0);
    REQUIRE(sem_post(guest->done) == 0);
    return NULL;
}

/* The guests exit with full magazines, just as their source is destroyed and the next one made. */
void step_teardown(struct random *random)
{
    static const struct source_kind *const kinds[] = {&arena_kind, &cache_kind, &buffer_kind};
    struct source *source = slabmt_calloc(1, sizeof *source);
    REQUIRE(source && gate_close(&source->gate));
    source->kind = kinds[random_below(random, one_in(random, 4) ? 3 : 2)];
    source->mode = (slabmt_lock_mode)random_below(random, 3);
    source->kind->create(source, random);

    sem_t done;
    REQUIRE(sem_init(&done, 0, 0) == 0);
    struct guest guests[MAX_GUESTS];
    size_t count = source->mode == SLABMT_LOCK_NONE ? 1 : MAX_GUESTS;
    for (size_t i = 0; i < count; i++) {
        guests[i] = (struct guest){.source = source, .done = &done};
        start(&guests[i], use_and_exit, random);
    }
    for (size_t waiting = count; waiting > 0;)
        waiting -= sem_wait(&done) == 0;

    source->kind->destroy(source, random);
    source->kind->create(source, random);
    source_work(source, random);
    for (size_t i = 0; i < count; i++)
        REQUIRE(pthread_join(guests[i].thread, NULL) == 0);
    source_audit(source);
    source->kind->destroy(source, random);
    REQUIRE(sem_destroy(&done) == 0);
    slabmt_free(source);
}

/* Slots and sources that a vanished thread had taken stay taken, so the child passes them by. */
static void *work_in_child(void *argument)
{
    struct guest *guest = argument;
    for (int n = 0; n < CHILD_STEPS; n++)
        shared_work(&guest->random);
    step_burst(&guest->random);
    return NULL;
}

static _Noreturn void run_child(struct random *random)
{
    alarm(CHILD_SECONDS);
    /* AddressSanitizer's own locks, which a new thread needs, do not survive a fork. */
    struct guest guest = {0};
    if (!BUILT_WITH_ASAN)
        start(&guest, work_in_child, random);
    work_in_child(&(struct guest){.random = *random});
    slabmt_trim();
    if (!BUILT_WITH_ASAN)
        REQUIRE(pthread_join(guest.thread, NULL) == 0);
    _exit(0);
}

void step_fork(struct random *random)
{
    pid_t child = fork();
    REQUIRE(child >= 0);
    if (child == 0)
        run_child(random);
    int status = 0;
    while (waitpid(child, &status, 0) < 0)
        REQUIRE(errno == EINTR);
    if (status != 0)
        fail("a forked child ended with wait status %#x", (unsigned)status);
}
