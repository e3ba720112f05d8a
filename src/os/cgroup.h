/* The memory limit that control groups, v1 or v2, put on this process. */
#pragma once

#include "os/base.h"

/* The lowest limit from the process's own group up to the root, or SIZE_MAX. It reads files into
 * static buffers, so one thread calls it at a time. */
size_t smt_cgroup_limit(void);
