#include "observe/report.h"

#include "heap/sample.h"
#include "observe/destination.h"
#include "observe/profile.h"
#include "observe/samples.h"
#include "os/system.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { LONGEST_WAIT_MS = 5000, SPARE_DESCRIPTOR = 200 };

static struct destination stats_file = {.setting = SETTING_STATS_FILE, .key = "stats_file"};
static struct destination profile_file = {.setting = SETTING_PROFILE_FILE, .key = "profile_file"};

/* ---- The files ---- */

static int write_table(slabmt_writer write, void *context)
{
    return slabmt_stats_write(SLABMT_STATS_TABLE, write, context);
}

static int write_json(slabmt_writer write, void *context)
{
    return slabmt_stats_write(SLABMT_STATS_JSON, write, context);
}

static int write_prometheus(slabmt_writer write, void *context)
{
    return slabmt_stats_write(SLABMT_STATS_PROMETHEUS, write, context);
}

static producer *stats_producer(const char *path)
{
    const char *suffix = strrchr(path, '.');
    return suffix && strcmp(suffix, ".prom") == 0 ? write_prometheus : write_json;
}

static producer *profile_producer(const char *path)
{
    (void)path;
    return slabmt_profile_write;
}

static void write_files(void)
{
    smt_destination_write(&stats_file, stats_producer);
    smt_destination_write(&profile_file, profile_producer);
}

/* The thread that is writing the files. Exit waits for it, or an older report could replace the
 * last one, or be left half-written under its temporary name. This is no lock, since fork must not
 * wait for a disk: a child finds that the thread is not one of its own. */
static _Atomic(pid_t) writer;

static bool try_to_be_writer(void)
{
    pid_t other = LOAD(writer);
    return !(other && smt_thread_exists(other)) &&
           atomic_compare_exchange_strong(&writer, &other, smt_thread_id());
}

static bool has_files(void)
{
    return setting(SETTING_STATS_FILE) || setting(SETTING_PROFILE_FILE);
}

static void report(void)
{
    if (!has_files() || !try_to_be_writer())
        return;
    write_files();
    atomic_store(&writer, 0);
}

/* ---- The table on stderr ---- */

/* Many programs close stderr on their way out, so a copy is kept while stats_at_exit is on. */
static struct {
    _Atomic(bool) taken;
    _Atomic(int) descriptor;
    dev_t device;
    ino_t inode;
} spare;

static void keep_stderr(void)
{
    struct stat file = {0};
    if (atomic_exchange(&spare.taken, true) || SYSCALL(fstat, STDERR_FILENO, &file) != 0)
        return;
    spare.device = file.st_dev;
    spare.inode = file.st_ino;
    atomic_store(&spare.descriptor,
                 (int)SYSCALL(fcntl, STDERR_FILENO, F_DUPFD_CLOEXEC, SPARE_DESCRIPTOR));
}

static int find_stderr(void)
{
    struct stat file = {0};
    int copy = atomic_load(&spare.descriptor);
    bool use_copy = copy > 0 && SYSCALL(fcntl, STDERR_FILENO, F_GETFD) < 0 &&
                    SYSCALL(fstat, copy, &file) == 0 && file.st_dev == spare.device &&
                    file.st_ino == spare.inode;
    return use_copy ? copy : STDERR_FILENO;
}

/* ---- Start-up and exit ---- */

static void follow_settings(void)
{
    smt_destination_update(&stats_file);
    if (smt_destination_update(&profile_file) && !sampling())
        slabmt_profile_start(0);
    if (setting(SETTING_STATS_AT_EXIT))
        keep_stderr();
}

static void visit_locks(lock_visitor *visit)
{
    smt_destination_visit_locks(visit);
    smt_samples_visit_locks(visit);
}

void smt_report_attach(void)
{
    static const struct observer observer = {
        .draw = smt_profile_draw,
        .record = smt_profile_record,
        .forget = smt_samples_forget,
        .forget_all = smt_samples_forget_all,
        .report = report,
        .settings_changed = follow_settings,
        .visit_locks = visit_locks,
    };
    STORE(smt_observer, &observer);
}

void smt_report_start(void)
{
    smt_report_attach();
    follow_settings();
}

void smt_report_at_exit(void)
{
    if (has_files()) {
        uint64_t start = smt_now_ms();
        while (LOAD(writer) != smt_thread_id() && !try_to_be_writer() &&
               smt_now_ms() - start < LONGEST_WAIT_MS)
            smt_pause();
        write_files();
    }
    if (setting(SETTING_STATS_AT_EXIT))
        smt_file_write(find_stderr(), write_table);
}
