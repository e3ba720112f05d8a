#include "observe/file.h"

#include "os/memory.h"
#include "os/message.h"
#include "os/system.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { MOST_LINKS = 40, TEMPORARY_NAME_MAX = 32 };

/* Too large for a small stack. */
struct paths {
    char target[PATH_MAX];
    char temporary[PATH_MAX + TEMPORARY_NAME_MAX];
};

static int write_all(const char *text, size_t length, void *descriptor)
{
    while (length) {
        long written = SYSCALL(write, *(int *)descriptor, text, length);
        if (written == -EINTR)
            continue;
        if (written <= 0)
            return written ? (int)-written : EIO;
        text += written;
        length -= (size_t)written;
    }
    return 0;
}

/* A closed pipe or the limit on file size also raises a signal, which would end the program. */
int smt_file_write(int descriptor, producer *produce)
{
    const uint64_t fatal = 1 << (SIGPIPE - 1) | 1 << (SIGXFSZ - 1);
    uint64_t before = 0;
    SYSCALL(rt_sigprocmask, SIG_BLOCK, &fatal, &before, sizeof fatal);
    int error = produce(write_all, &descriptor);
    if (error == EPIPE || error == EFBIG) {
        uint64_t raised = 1 << ((error == EPIPE ? SIGPIPE : SIGXFSZ) - 1);
        SYSCALL(rt_sigtimedwait, &raised, NULL, &(struct timespec){0}, sizeof raised);
    }
    SYSCALL(rt_sigprocmask, SIG_SETMASK, &before, NULL, sizeof before);
    return error;
}

static int write_and_close(long descriptor, producer *produce)
{
    int error = smt_file_write((int)descriptor, produce);
    long closed = SYSCALL(close, descriptor);
    return error || closed == -EINTR ? error : (int)-closed;
}

static int write_in_place(const char *path, producer *produce)
{
    /* O_NONBLOCK makes a pipe that nobody reads an error, where it would hang the program. */
    long descriptor =
        SYSCALL(openat, AT_FDCWD, path, O_WRONLY | O_APPEND | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (descriptor < 0)
        return (int)-descriptor;
    SYSCALL(fcntl, descriptor, F_SETFL, O_APPEND);
    return write_and_close(descriptor, produce);
}

static char *name_in(char *path)
{
    char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

static const char *after(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

/* The N of "/proc/self/fd/N" or "/dev/fd/N", where /dev/stderr and its like lead, or -1. */
static int descriptor_named(const char *path)
{
    const char *name = after(path, "/proc/self/fd/");
    name = name ? name : after(path, "/dev/fd/");
    size_t digits = name ? strspn(name, "0123456789") : 0;
    if (!digits || digits > 9 || name[digits])
        return -1;
    int descriptor = 0;
    for (; *name; name++)
        descriptor = descriptor * 10 + (*name - '0');
    return descriptor;
}

/* Renaming over a symbolic link would replace the link, and not the file that it names. */
static int follow_links(struct paths *paths)
{
    for (size_t links = 0; links < MOST_LINKS; links++) {
        char *link = paths->temporary;
        long length = SYSCALL(readlinkat, AT_FDCWD, paths->target, link, PATH_MAX);
        if (length < 0 || descriptor_named(paths->target) >= 0)
            return 0;
        char *at = *link == '/' ? paths->target : name_in(paths->target);
        if (at - paths->target + length >= PATH_MAX)
            return ENAMETOOLONG;
        memcpy(at, link, (size_t)length);
        at[length] = '\0';
    }
    return ELOOP;
}

/* The temporary name is hidden and has no suffix, so that collectors of *.prom pass over it. */
static int replace(struct paths *paths, const struct stat *old, producer *produce)
{
    char digits[17] = {0};
    uint64_t unique = smt_random_seed() + (uint64_t)smt_thread_id();
    stpcpy(paths->temporary, paths->target);
    stpcpy(stpcpy(name_in(paths->temporary), ".slabmt-"), smt_digits(digits + 16, unique, 16));
    long descriptor = SYSCALL(openat, AT_FDCWD, paths->temporary,
                              O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, old ? 0600 : 0666);
    if (descriptor < 0)
        return (int)-descriptor;
    if (old)
        SYSCALL(fchmod, descriptor, old->st_mode & 0777);
    int error = write_and_close(descriptor, produce);
    if (!error)
        error = (int)-SYSCALL(renameat, AT_FDCWD, paths->temporary, AT_FDCWD, paths->target);
    if (error)
        SYSCALL(unlinkat, AT_FDCWD, paths->temporary, 0);
    return error;
}

static int write_to(struct paths *paths, producer *produce)
{
    /* This also lets the kernel refuse a link that it would not follow (fs.protected_symlinks). */
    struct stat old = {0};
    long missing = SYSCALL(newfstatat, AT_FDCWD, paths->target, &old, 0);
    int error = missing && missing != -ENOENT ? (int)-missing : follow_links(paths);
    if (error)
        return error;
    if (descriptor_named(paths->target) >= 0)
        return smt_file_write(descriptor_named(paths->target), produce);
    if (!missing && !S_ISREG(old.st_mode))
        return write_in_place(paths->target, produce);
    return replace(paths, missing ? NULL : &old, produce);
}

int smt_file_replace(const char *path, producer *produce)
{
    if (strlen(path) >= PATH_MAX)
        return ENAMETOOLONG;
    size_t size = round_up(sizeof(struct paths), smt_os_page);
    struct paths *paths = smt_os_map(size, 0);
    if (!paths)
        return ENOMEM;
    stpcpy(paths->target, path);
    int error = write_to(paths, produce);
    smt_os_unmap(paths, size);
    return error;
}

int smt_file_probe(char *path)
{
    if (SYSCALL(faccessat, AT_FDCWD, path, F_OK) == 0)
        return 0;
    char *name = name_in(path);
    char first = *name;
    *name = '\0';
    long result = SYSCALL(faccessat, AT_FDCWD, *path ? path : ".", W_OK);
    *name = first;
    return (int)-result;
}

const char *smt_file_error(int error)
{
    static const struct {
        int error;
        char text[28];
    } known[] = {
        {ENOENT, "no such directory"},       {ENOTDIR, "not a directory"},
        {EISDIR, "it is a directory"},       {EACCES, "permission denied"},
        {EPERM, "operation not permitted"},  {EROFS, "read-only file system"},
        {ENOSPC, "no space left on device"}, {EDQUOT, "disk quota exceeded"},
        {EFBIG, "file too large"},           {ENAMETOOLONG, "name too long"},
        {ELOOP, "too many symbolic links"},  {EMFILE, "too many open files"},
        {EBADF, "not open for writing"},     {EPIPE, "nobody is reading it"},
        {ENXIO, "nobody is reading it"},     {ENOMEM, "out of memory"},
    };
    for (size_t i = 0; i < COUNT_OF(known); i++)
        if (known[i].error == error)
            return known[i].text;
    return "system error";
}
