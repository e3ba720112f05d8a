/* The process's memory as the kernel sees it. Reading it allocates nothing. */
#pragma once

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)

struct footprint {
    size_t mapped; /* bytes; both are 0 without /proc */
    size_t resident;
};

static inline struct footprint footprint(void)
{
    struct footprint bytes = {0, 0};
    char text[128] = "";
    int file = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return bytes;
    if (read(file, text, sizeof text - 1) > 0) {
        size_t page = (size_t)sysconf(_SC_PAGESIZE);
        char *rest = text;
        bytes.mapped = strtoul(rest, &rest, 10) * page;
        bytes.resident = strtoul(rest, &rest, 10) * page;
    }
    close(file);
    return bytes;
}
