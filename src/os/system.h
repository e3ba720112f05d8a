/* Clock, sleep, threads and files. Nothing here changes errno or is a cancellation point, and
 * only smt_spawn allocates. */
#pragma once

#include "os/base.h"

#include <sys/types.h>

#define FOREVER UINT64_MAX

/* From the kernel's headers, which musl does not ship. */
enum { FUTEX_WAIT_PRIVATE = 128, FUTEX_WAKE_PRIVATE = 129 };

/* Makes a system call. Returns its result, or minus the error number. */
long smt_syscall(long number, long a, long b, long c, long d, long e, long f);
#define SYSCALL(name, ...) SYSCALL_PADDED(SYS_##name, ##__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0)
#define SYSCALL_PADDED(number, a, b, c, d, e, f, ...)                                              \
    smt_syscall(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f))

/* A coarse monotonic clock. */
uint64_t smt_now_ms(void);
uint64_t smt_random_seed(void);

/* Sleeps while the 32-bit `word` holds `value`, for `ms` at most. May return early. */
void smt_futex_wait(void *word, unsigned value, uint64_t ms);
void smt_futex_wake(void *word);
/* Lets other threads run for a moment, whatever their priority. */
void smt_pause(void);

pid_t smt_process_id(void);
pid_t smt_thread_id(void);
/* False only when the thread is known to be gone. */
bool smt_thread_exists(pid_t thread);
/* True only when libc knows that the process has never had a second thread. */
bool smt_never_threaded(void);
/* The threads in the process, or 0 if /proc does not say. */
size_t smt_count_threads(void);
/* Starts a detached thread that has all signals blocked. */
bool smt_spawn(void *(*run)(void *));
void smt_name_thread(const char *name);

/* glibc's fork takes the lock on its list of streams after the fork handlers have run, and a holder
 * of that lock may be waiting for malloc. So the handlers take it first. */
void smt_streams_lock(void);
void smt_streams_unlock(bool in_child);

/* Reads the start of a file under /proc or /sys as a string. */
bool smt_read_system_file(const char *path, char *text, size_t size);

/* Whether `code` lies in a shared libc or in the loader. False until smt_find_libc has run, which
 * takes the loader's lock and so stays off the allocation path. */
bool smt_in_libc(const void *code);
void smt_find_libc(void);
