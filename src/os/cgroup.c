#include "os/cgroup.h"

#include "os/system.h"

#include <string.h>

/* v1 writes "no limit" as a number near 2^63. */
#define UNLIMITED ((size_t)1 << 60)

static char groups[8192];
static char path[4096];

static size_t read_limit(void)
{
    char text[32];
    if (!smt_read_system_file(path, text, sizeof text))
        return SIZE_MAX;
    size_t limit = 0;
    for (const char *digit = text; *digit >= '0' && *digit <= '9' && limit < UNLIMITED; digit++)
        limit = limit * 10 + (size_t)(*digit - '0');
    return limit && limit < UNLIMITED ? limit : SIZE_MAX;
}

/* In a container the group's path may not exist under the mount, whose root is then the group. */
static size_t lowest_on_path(const char *mount, const char *group, const char *file)
{
    size_t root = strlen(mount);
    size_t length = root + strlen(group);
    if (length + strlen(file) >= sizeof path)
        return SIZE_MAX;
    memcpy(stpcpy(path, mount), group, length - root);
    size_t lowest = SIZE_MAX;
    for (;;) {
        memcpy(path + length, file, strlen(file) + 1);
        lowest = min_size(lowest, read_limit());
        if (length == root)
            return lowest;
        do
            length--;
        while (length > root && path[length] != '/');
    }
}

static bool names_memory(char *controllers)
{
    for (const char *name; (name = strsep(&controllers, ","));)
        if (strcmp(name, "memory") == 0)
            return true;
    return false;
}

size_t smt_cgroup_limit(void)
{
    size_t lowest = SIZE_MAX;
    if (!smt_read_system_file("/proc/self/cgroup", groups, sizeof groups))
        return lowest;
    /* Each line is "id:controllers:group", with no controllers for v2. */
    for (char *rest = groups, *line; (line = strsep(&rest, "\n"));) {
        strsep(&line, ":");
        char *controllers = strsep(&line, ":");
        if (!line)
            continue;
        if (!*controllers) {
            lowest = min_size(lowest, lowest_on_path("/sys/fs/cgroup", line, "/memory.max"));
            lowest = min_size(lowest, lowest_on_path("/sys/fs/cgroup", line, "/memory.high"));
        } else if (names_memory(controllers)) {
            lowest = min_size(
                lowest, lowest_on_path("/sys/fs/cgroup/memory", line, "/memory.limit_in_bytes"));
        }
    }
    return lowest;
}
