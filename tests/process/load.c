#include "load.h"

#include <dirent.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/resource.h>

enum { MAX_THREADS = 256, TRADED = 1024 };

struct pile {
    size_t size;
    struct pile *next;
    char rest[];
};

static uint64_t tag_of(const struct pile *block)
{
    return ((uintptr_t)block ^ (uintptr_t)block->next ^ block->size << 40) | 1;
}

static struct pile *new_block(size_t size, struct pile *next)
{
    size = size < sizeof(struct pile) ? sizeof(struct pile) : size;
    struct pile *block = malloc(size);
    CHECK(block);
    block->size = size;
    block->next = next;
    stamp(block->rest, size - sizeof *block, tag_of(block));
    return block;
}

void *stamped_block(size_t size)
{
    /* The serial number tells two owners of one address apart. */
    static _Atomic uintptr_t serial;
    return new_block(size, (struct pile *)atomic_fetch_add(&serial, 2));
}

void verify_block(const void *block)
{
    const struct pile *head = block;
    if (head)
        CHECK(head->size >= sizeof *head && head->size <= slabmt_usable_size(head) &&
              stamp_holds(head->rest, head->size - sizeof *head, tag_of(head)));
}

void free_block(void *block)
{
    verify_block(block);
    free(block);
}

void exercise(size_t seed)
{
    struct random random = {seed};
    void *held[128] = {0};
    for (size_t n = 0; n < 4 * COUNT(held); n++) {
        void **place = &held[random_below(&random, COUNT(held))];
        free_block(*place);
        *place = stamped_block(random_size(&random, 2 * MIB));
    }
    for (size_t i = 0; i < COUNT(held); i++)
        free_block(held[i]);
}

struct pile *pile_up(size_t bytes, size_t block_size)
{
    struct pile *pile = NULL;
    for (size_t n = bytes / block_size; n > 0; n--)
        pile = new_block(block_size, pile);
    return pile;
}

void free_pile(struct pile *pile)
{
    while (pile) {
        struct pile *next = pile->next;
        free_block(pile);
        pile = next;
    }
}

pthread_t spawn(void *(*run)(void *), void *argument)
{
    pthread_t thread;
    CHECK_EQ(pthread_create(&thread, NULL, run, argument), 0);
    return thread;
}

void *join(pthread_t thread)
{
    void *result = NULL;
    CHECK_EQ(pthread_join(thread, &result), 0);
    return result;
}

struct job {
    void (*body)(size_t);
    size_t argument;
    sem_t *done; /* set if the thread is to park */
};

static void *run_job(void *argument)
{
    struct job job = *(struct job *)argument;
    job.body(job.argument);
    if (!job.done)
        return NULL;
    sem_post(job.done);
    for (;;)
        pause();
}

void on_threads(size_t count, void (*body)(size_t))
{
    pthread_t threads[MAX_THREADS];
    struct job jobs[MAX_THREADS];
    CHECK(count <= MAX_THREADS);
    for (size_t i = 0; i < count; i++) {
        jobs[i] = (struct job){body, i, NULL};
        threads[i] = spawn(run_job, &jobs[i]);
    }
    for (size_t i = 0; i < count; i++)
        join(threads[i]);
}

void on_parked_thread(void (*body)(size_t), size_t argument)
{
    sem_t done;
    CHECK(sem_init(&done, 0, 0) == 0);
    struct job job = {body, argument, &done};
    spawn(run_job, &job);
    CHECK(sem_wait(&done) == 0);
}

static struct {
    pthread_t threads[MAX_THREADS];
    size_t count;
    void (*step)(struct random *);
    atomic_size_t started;
    atomic_bool stopping;
} crowd;

static void *run_in_crowd(void *seed)
{
    struct random random = {(uintptr_t)seed};
    crowd.step(&random);
    crowd.started++;
    while (!crowd.stopping)
        crowd.step(&random);
    return NULL;
}

void crowd_start(size_t threads, void (*step)(struct random *))
{
    CHECK(threads <= MAX_THREADS);
    crowd.step = step;
    crowd.count = threads;
    crowd.started = 0;
    crowd.stopping = false;
    for (size_t i = 0; i < threads; i++)
        crowd.threads[i] = spawn(run_in_crowd, (void *)i);
    WAIT_UNTIL(crowd.started == threads);
}

void crowd_stop(void)
{
    crowd.stopping = true;
    for (size_t i = 0; i < crowd.count; i++)
        join(crowd.threads[i]);
}

static void *_Atomic traded[TRADED];

void trade_blocks(struct random *random)
{
    for (int n = 0; n < 64; n++) {
        void *block = stamped_block(random_size(random, 256 * KIB));
        free_block(atomic_exchange(&traded[random_below(random, TRADED)], block));
    }
}

void free_traded_blocks(void)
{
    for (size_t i = 0; i < TRADED; i++)
        free_block(atomic_exchange(&traded[i], NULL));
}

void use_everything(struct random *random)
{
    slabmt_lock_mode mode = one_in(random, 2) ? SLABMT_LOCK_SPIN : SLABMT_LOCK_MUTEX;
    trade_blocks(random);
    if (one_in(random, 16)) {
        slabmt_trim();
    } else if (one_in(random, 4)) {
        slabmt_arena *arena = slabmt_arena_create("load", mode, NULL);
        CHECK(arena && slabmt_arena_alloc(arena, random_size(random, MIB)));
        slabmt_arena_destroy(arena);
    } else if (one_in(random, 4)) {
        slabmt_cache *cache = slabmt_cache_create("load", random_size(random, MIB), mode, NULL);
        void *object = cache ? slabmt_cache_alloc(cache) : NULL;
        CHECK(object);
        slabmt_cache_free(cache, object);
        slabmt_cache_destroy(cache);
    }
}

void set_option(const char *key, const char *value)
{
    CHECK_EQ(slabmt_option_set(key, value), 0);
}

void pin_to_one_cpu(void)
{
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
}

size_t page_faults(void)
{
    struct rusage usage;
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0);
    return (size_t)usage.ru_minflt;
}

size_t resident_pages(const void *start, size_t size)
{
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    size_t count = 0;
    for (uintptr_t at = ((uintptr_t)start + page - 1) & -page; at + page <= (uintptr_t)start + size;
         at += page) {
        unsigned char state = 0;
        count += mincore((void *)at, page, &state) == 0 && (state & 1);
    }
    return count;
}

/* False if the thread has ended. */
static bool read_thread_file(int thread, const char *name, char *text, size_t size)
{
    snprintf(text, size, "/proc/self/task/%d/%s", thread, name);
    int file = open(text, O_RDONLY);
    if (file < 0)
        return false;
    ssize_t length = read(file, text, size - 1);
    close(file);
    text[length > 0 ? length : 0] = '\0';
    return length > 0;
}

int maintenance_thread(void)
{
    DIR *tasks = opendir("/proc/self/task");
    CHECK(tasks);
    int found = 0;
    for (struct dirent *task; !found && (task = readdir(tasks));) {
        int thread = (int)strtol(task->d_name, NULL, 10);
        char name[64];
        if (read_thread_file(thread, "comm", name, sizeof name) && strcmp(name, "slabmt\n") == 0)
            found = thread;
    }
    closedir(tasks);
    return found;
}

int summon_maintenance_thread(void)
{
    on_parked_thread(exercise, 0);
    free_pile(pile_up(32 * MIB, 1000));
    WAIT_UNTIL(maintenance_thread());
    return maintenance_thread();
}

uint64_t thread_status(int thread, const char *field, int base)
{
    char text[4096];
    CHECK(read_thread_file(thread, "status", text, sizeof text));
    const char *line = strstr(text, field);
    CHECK(line);
    return strtoull(line + strlen(field), NULL, base);
}
