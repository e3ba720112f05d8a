#include "observe/destination.h"

#include "os/memory.h"
#include "os/message.h"
#include "os/system.h"
#include "slab/books.h"

#include <errno.h>
#include <limits.h>
#include <string.h>
#include <sys/syscall.h>

/* A path, and who set it where. */
struct origin {
    pid_t process;
    char given[SETTING_PATH_MAX];
    char latest[SETTING_PATH_MAX]; /* room to compare the setting in */
    char folder[PATH_MAX];         /* empty if it is unknown */
};

/* The folder, a slash, and a path that is all "%p". */
#define EXPANDED_MAX (PATH_MAX + 1 + SETTING_PATH_MAX / 2 * 10)

static struct lock lock; /* guards the origins */

static void expand(const struct origin *origin, char *path)
{
    char digits[11] = {0};
    const char *id = smt_digits(digits + 10, (uint32_t)smt_process_id(), 10);
    if (*origin->given != '/' && *origin->folder)
        path = stpcpy(stpcpy(path, origin->folder), origin->folder[1] ? "/" : "");
    for (const char *at = origin->given; *at; at++) {
        if (at[0] == '%' && at[1] == 'p') {
            path = stpcpy(path, id);
            at++;
        } else {
            *path++ = *at;
        }
    }
    *path = '\0';
}

/* A worker must not replace its parent's file, but a daemon takes it over. */
static bool is_ours(const struct origin *origin)
{
    return origin->process == smt_process_id() || strstr(origin->given, "%p") ||
           SYSCALL(kill, origin->process, 0) == -ESRCH;
}

static void tell(struct destination *destination, const char *path, int error)
{
    if (atomic_exchange_explicit(&destination->error, error, memory_order_relaxed) == error ||
        !error)
        return;
    smt_message("cannot write %s \"%s\": %s (errno %zu)", destination->key, path,
                smt_file_error(error), (size_t)error);
}

/* With no `choose`, it only looks at whether the file could be written. */
static void visit_file(struct destination *destination, producer *(*choose)(const char *path))
{
    size_t size = round_up(EXPANDED_MAX, smt_os_page);
    char *path = smt_os_map(size, 0);
    smt_lock(&lock);
    const struct origin *origin = LOAD(destination->origin);
    bool has_memory = path && origin;
    if (has_memory && *origin->given && is_ours(origin))
        expand(origin, path);
    smt_unlock(&lock);
    if (!has_memory) {
        tell(destination, "", ENOMEM);
    } else if (*path) {
        tell(destination, path,
             choose ? smt_file_replace(path, choose(path)) : smt_file_probe(path));
    }
    if (path)
        smt_os_unmap(path, size);
}

static bool note_path(struct destination *destination) REQUIRES(lock)
{
    if (!LOAD(destination->origin))
        STORE(destination->origin, smt_books_zalloc(sizeof(struct origin)));
    struct origin *origin = LOAD(destination->origin);
    if (!origin)
        return false;
    bool is_set = smt_setting_path(destination->setting, origin->latest);
    if (strcmp(origin->latest, origin->given) == 0)
        return false;
    stpcpy(origin->given, origin->latest);
    origin->process = smt_process_id();
    if (SYSCALL(getcwd, origin->folder, sizeof origin->folder) < 0 || *origin->folder != '/')
        *origin->folder = '\0';
    STORE(destination->error, 0);
    return is_set;
}

bool smt_destination_update(struct destination *destination)
{
    if (!setting(destination->setting) && !LOAD(destination->origin))
        return false;
    smt_lock(&lock);
    bool is_new = note_path(destination);
    smt_unlock(&lock);
    /* By exit, the run that was to be measured is over, and stderr may be closed. */
    if (is_new)
        visit_file(destination, NULL);
    return is_new;
}

void smt_destination_write(struct destination *destination, producer *(*choose)(const char *path))
{
    if (setting(destination->setting))
        visit_file(destination, choose);
}

void smt_destination_visit_locks(lock_visitor *visit)
{
    visit(&lock);
}
