#include "os/system.h"

#include "os/simulation.h"

#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#if __has_include(<sys/single_threaded.h>)
#include <sys/single_threaded.h>
#define NEVER_THREADED __libc_single_threaded
#else
#define NEVER_THREADED false
#endif

__attribute__((weak)) struct simulation smt_simulation;

long smt_syscall(long number, long a, long b, long c, long d, long e, long f)
{
    int saved = errno;
    long result = syscall(number, a, b, c, d, e, f);
    if (result == -1)
        result = -errno;
    errno = saved;
    return result;
}

uint64_t smt_now_ms(void)
{
    if (unlikely(smt_simulation.now_ms))
        return smt_simulation.now_ms();
    struct timespec now = {0};
    int saved = errno;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    errno = saved;
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

uint64_t smt_random_seed(void)
{
    uint64_t seed = 0;
    if (SYSCALL(getrandom, &seed, sizeof seed, GRND_NONBLOCK) == sizeof seed)
        return seed;
    return ((uintptr_t)&seed ^ (uintptr_t)&smt_simulation << 20 ^ smt_now_ms()) *
           0x9e3779b97f4a7c15;
}

void smt_futex_wait(void *word, unsigned value, uint64_t ms)
{
    struct timespec timeout = {(time_t)(ms / 1000), (long)(ms % 1000) * 1000000};
    SYSCALL(futex, word, FUTEX_WAIT_PRIVATE, value, ms == FOREVER ? NULL : &timeout);
}

void smt_futex_wake(void *word)
{
    SYSCALL(futex, word, FUTEX_WAKE_PRIVATE, 1);
}

void smt_pause(void)
{
    unsigned word = 0;
    struct timespec timeout = {0, 50000};
    SYSCALL(futex, &word, FUTEX_WAIT_PRIVATE, 0, &timeout);
}

pid_t smt_process_id(void)
{
    return (pid_t)SYSCALL(getpid);
}

pid_t smt_thread_id(void)
{
    return (pid_t)SYSCALL(gettid);
}

bool smt_thread_exists(pid_t thread)
{
    return SYSCALL(tgkill, smt_process_id(), thread, 0) != -ESRCH;
}

bool smt_never_threaded(void)
{
    return NEVER_THREADED;
}

size_t smt_count_threads(void)
{
    struct stat tasks = {0};
    if (SYSCALL(newfstatat, AT_FDCWD, "/proc/self/task", &tasks, 0) != 0)
        return 0;
    return excess(tasks.st_nlink, 2);
}

bool smt_spawn(void *(*run)(void *))
{
    int saved = errno;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    /* Without a stack size, glibc takes a lock that it may hold while it calls malloc. The size
     * has to cover the program's static TLS, or the result is EINVAL. */
    int error = EINVAL;
    for (size_t stack = MIB; error == EINVAL && stack <= GIB; stack *= 8) {
        pthread_t thread;
        pthread_attr_setstacksize(&attributes, stack);
        error = pthread_create(&thread, &attributes, run, NULL);
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    errno = saved;
    return error == 0;
}

void smt_name_thread(const char *name)
{
    SYSCALL(prctl, PR_SET_NAME, name);
}

void streams_lock(void) __asm__("_IO_list_lock") __attribute__((weak));
void streams_unlock(void) __asm__("_IO_list_unlock") __attribute__((weak));
void streams_reset(void) __asm__("_IO_list_resetlock") __attribute__((weak));

void smt_streams_lock(void)
{
    if (streams_lock)
        streams_lock();
}

void smt_streams_unlock(bool in_child)
{
    if (streams_lock)
        (in_child ? streams_reset : streams_unlock)();
}

bool smt_read_system_file(const char *path, char *text, size_t size)
{
    long directory = AT_FDCWD;
    if (smt_simulation.root) {
        directory = SYSCALL(openat, AT_FDCWD, smt_simulation.root, O_PATH | O_CLOEXEC);
        path++;
    }
    long file = SYSCALL(openat, directory, path, O_RDONLY | O_CLOEXEC);
    if (directory >= 0)
        SYSCALL(close, directory);
    if (file < 0)
        return false;
    size_t length = 0;
    for (long got; (got = SYSCALL(read, file, text + length, size - 1 - length)) > 0;)
        length += (size_t)got;
    SYSCALL(close, file);
    text[length] = '\0';
    return length > 0;
}

static struct {
    _Atomic(uintptr_t) start, size;
} libc_code[2];

static int note_if_libc(struct dl_phdr_info *object, size_t size, void *unused)
{
    (void)size, (void)unused;
    const char *slash = strrchr(object->dlpi_name, '/');
    bool loader = object->dlpi_addr && object->dlpi_addr == getauxval(AT_BASE);
    if (!loader && strncmp(slash ? slash + 1 : object->dlpi_name, "libc.so", 7) != 0)
        return 0;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *part = &object->dlpi_phdr[i];
        if (part->p_type == PT_LOAD && (part->p_flags & PF_X)) {
            STORE(libc_code[loader].start, object->dlpi_addr + part->p_vaddr);
            STORE(libc_code[loader].size, part->p_memsz);
        }
    }
    return 0;
}

static void search_for_libc(void)
{
    int saved = errno;
    dl_iterate_phdr(note_if_libc, NULL);
    errno = saved;
}

void smt_find_libc(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, search_for_libc);
}

bool smt_in_libc(const void *code)
{
    for (size_t i = 0; i < COUNT_OF(libc_code); i++)
        if ((uintptr_t)code - LOAD(libc_code[i].start) < LOAD(libc_code[i].size))
            return true;
    return false;
}
