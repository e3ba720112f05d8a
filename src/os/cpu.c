#include "os/cpu.h"

#include "os/rseq.h"
#include "os/simulation.h"
#include "os/system.h"

#include <errno.h>
#include <sched.h>
#include <sys/syscall.h>

/* membarrier's private expedited commands. The next bit up registers for each. */
enum { BARRIER_PLAIN = 1 << 3, BARRIER_RSEQ = 1 << 7 };
enum { MOST_CPUS = 4096 };

unsigned smt_cpu_count;
unsigned smt_cpu_slots;
bool smt_cpu_uses_rseq;
_Atomic(size_t) smt_rseq_restarts;
static _Atomic(bool) has_barrier;

static long membarrier(int command)
{
    if (smt_simulation.refuse && smt_simulation.refuse(OS_BARRIER))
        return -EPERM;
    return SYSCALL(membarrier, command);
}

static void count_cpus(void)
{
    uint64_t allowed[MOST_CPUS / 64] = {0};
    long bytes = SYSCALL(sched_getaffinity, 0, sizeof allowed, allowed);
    unsigned count = 0;
    for (size_t i = 0; i < COUNT_OF(allowed); i++)
        count += (unsigned)__builtin_popcountl(allowed[i]);
    if (smt_simulation.cpus)
        count = smt_simulation.cpus;
    smt_cpu_count = (unsigned)clamp_size(count, 1, MOST_CPUS);
    smt_cpu_slots = (unsigned)max_size(bytes > 0 ? (size_t)bytes * 8 : 64, smt_cpu_count);
}

void smt_cpu_start(void)
{
    count_cpus();
    /* Without the barrier, nobody could empty another CPU's magazines. */
    smt_cpu_uses_rseq = !smt_simulation.cpu && rseq_works() && membarrier(BARRIER_RSEQ << 1) == 0;
    STORE(has_barrier, smt_cpu_uses_rseq || membarrier(BARRIER_PLAIN << 1) == 0);
}

unsigned smt_cpu_current(void)
{
    unsigned cpu;
    if (smt_cpu_uses_rseq) {
        cpu = rseq_cpu();
    } else if (smt_simulation.cpu) {
        cpu = smt_simulation.cpu();
    } else {
        int saved = errno;
        cpu = (unsigned)sched_getcpu();
        errno = saved;
    }
    return likely(cpu < smt_cpu_slots) ? cpu : cpu % smt_cpu_slots;
}

bool smt_cpu_has_barrier(void)
{
    return LOAD(has_barrier);
}

bool smt_cpu_barrier(void)
{
    if (smt_never_threaded())
        return true;
    long result = -EPERM;
    if (LOAD(has_barrier))
        result = membarrier(smt_cpu_uses_rseq ? BARRIER_RSEQ : BARRIER_PLAIN);
    if (result != 0 && result != -ENOMEM)
        STORE(has_barrier, false);
    return result == 0;
}
