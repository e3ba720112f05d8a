#include "heap/process.h"
#include <errno.h>
int slabmt_process_stats(slabmt_stats *stats)
{
    (void)stats;
    return ENOSYS;
}
int slabmt_stats_write(slabmt_stats_format format, slabmt_writer write, void *context)
{
    (void)format;
    (void)write;
    (void)context;
    return ENOSYS;
}
