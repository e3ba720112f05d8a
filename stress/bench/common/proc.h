/* Reads this process's resident memory without allocating. Each call gives -1 on failure. */
#pragma once

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static inline long proc_number(const char *path, const char *label)
{
    char text[4096];
    int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return -1;
    ssize_t length = read(file, text, sizeof text - 1);
    close(file);
    text[length > 0 ? length : 0] = '\0';
    const char *found = strstr(text, label);
    return found ? strtol(found + strlen(label), NULL, 10) : -1;
}

/* Counted from the page tables, so it is exact. */
static inline long resident_kib(void)
{
    return proc_number("/proc/self/smaps_rollup", "\nRss:");
}

/* This starts afresh at exec, whereas ru_maxrss carries over the parent's memory. */
static inline long peak_resident_kib(void)
{
    return proc_number("/proc/self/status", "\nVmHWM:");
}
