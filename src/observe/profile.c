#include "observe/profile.h"

#include "heap/process.h"
#include "heap/sample.h"
#include "observe/output.h"
#include "observe/report.h"
#include "observe/samples.h"
#include "os/message.h"
#include "os/settings.h"
#include "os/system.h"
#include "os/unwind/unwind.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/syscall.h>

static _Atomic(uint64_t) chosen_rate; /* 0 to follow the setting */
static _Atomic(uint64_t) generator;

/* ---- Sampling ---- */

/* A thread's state is the rate of its last draw, which is what its next sample is weighted by. */
uint64_t smt_profile_draw(uint64_t *state)
{
    uint64_t rate = LOAD(chosen_rate);
    *state = rate ? rate : setting(SETTING_PROFILE_RATE);
    return smt_poisson_distance(hash_mix(FETCH_ADD(generator, GOLDEN_RATIO)), *state);
}

bool smt_profile_record(const void *owner, void *block, size_t size)
{
    uintptr_t pcs[DEEPEST_STACK];
    size_t depth = smt_unwind(pcs, DEEPEST_STACK);
    struct weight weight = smt_poisson_weight(size, smt_thread->sample_state);
    return smt_samples_add(owner, block, weight, pcs, depth);
}

int slabmt_profile_start(size_t sample_bytes)
{
    ensure_started();
    smt_report_attach();
    if (!smt_can_unwind())
        smt_message("the profile will have no call stacks: link with -Wl,--eh-frame-hdr");
    FETCH_ADD(generator, smt_random_seed());
    STORE(chosen_rate, sample_bytes);
    smt_sample_enable(true);
    return 0;
}

void slabmt_profile_stop(void)
{
    ensure_started();
    smt_sample_enable(false);
}

/* ---- The text format of gperftools' heap profiler ---- */

static void put_tally(struct output *out, struct tally tally)
{
    smt_print(out, "%zu: %zu [%zu: %zu] @", (tally.live.blocks + WHOLE_BLOCK / 2) / WHOLE_BLOCK,
              tally.live.bytes, (tally.ever.blocks + WHOLE_BLOCK / 2) / WHOLE_BLOCK,
              tally.ever.bytes);
}

static void put_site(struct output *out, const struct site *site)
{
    put_tally(out, smt_samples_tally(site));
    /* pprof moves each return address back into its call, but one version skips the first. */
    for (size_t i = 0; i < site->depth; i++)
        smt_print(out, " 0x%zx", site->pcs[i] - (i == 0));
    smt_print(out, "\n");
}

static void put_mappings(struct output *out)
{
    smt_print(out, "\nMAPPED_LIBRARIES:\n");
    /* The process's own file is empty once the main thread has ended. */
    long file = SYSCALL(openat, AT_FDCWD, "/proc/thread-self/maps", O_RDONLY | O_CLOEXEC);
    if (file < 0)
        file = SYSCALL(openat, AT_FDCWD, "/proc/self/maps", O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return;
    char text[512] = {0};
    for (long got; !out->error && (got = SYSCALL(read, file, text, sizeof text)) > 0;)
        smt_put(out, text, (size_t)got);
    SYSCALL(close, file);
}

int slabmt_profile_write(slabmt_writer write, void *context)
{
    if (!write)
        return EINVAL;
    ensure_started();
    struct output out = {.write = write, .context = context};
    struct tally total;
    const struct site *site = smt_samples_sites(&total);
    /* "heapprofile" says that the figures need no scaling, so samples of any rates can mix. */
    smt_print(&out, "heap profile: ");
    put_tally(&out, total);
    smt_print(&out, " heapprofile\n");
    for (; site && !out.error; site = site->older)
        put_site(&out, site);
    put_mappings(&out);
    return smt_output_finish(&out);
}
