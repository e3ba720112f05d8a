#include "program.h"

#include "fail.h"

#include <elf.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

/* The kernel's limits on a "#!" line, and on scripts that are run by scripts. */
enum { SCRIPT_LINE_MAX = 256, SCRIPT_DEPTH_MAX = 4 };

/* This command's own header, which the linker provides. */
extern const Elf64_Ehdr __ehdr_start;

static bool is_executable(const char *path)
{
    struct stat status;
    return stat(path, &status) == 0 && S_ISREG(status.st_mode) && access(path, X_OK) == 0;
}

/* Returns the file that execvp would run, which the caller frees, or NULL. */
static char *search_path(const char *name)
{
    if (strchr(name, '/'))
        return format("%s", name);
    const char *entry = getenv("PATH");
    for (entry = entry ? entry : "/bin:/usr/bin";; entry++) {
        int length = (int)strcspn(entry, ":");
        char *path = format("%.*s%s%s", length, entry, length ? "/" : "", name);
        if (is_executable(path))
            return path;
        free(path);
        entry += length;
        if (!*entry)
            return NULL;
    }
}

/* Returns the interpreter of a script, which the caller frees, or NULL for any other file. */
static char *script_interpreter(int file)
{
    char line[SCRIPT_LINE_MAX + 1] = "";
    if (pread(file, line, SCRIPT_LINE_MAX, 0) < 2 || strncmp(line, "#!", 2) != 0)
        return NULL;
    const char *start = line + 2 + strspn(line + 2, " \t");
    return format("%.*s", (int)strcspn(start, " \t\n"), start);
}

static const char *elf_obstacle(int file)
{
    Elf64_Ehdr header;
    if (pread(file, &header, sizeof header, 0) != sizeof header ||
        memcmp(header.e_ident, ELFMAG, SELFMAG) != 0)
        return NULL;
    if (header.e_ident[EI_CLASS] != ELFCLASS64 || header.e_machine != __ehdr_start.e_machine)
        return "is built for another architecture";

    for (size_t i = 0; i < header.e_phnum; i++) {
        Elf64_Phdr segment;
        off_t offset = (off_t)(header.e_phoff + i * sizeof segment);
        if (pread(file, &segment, sizeof segment, offset) != sizeof segment ||
            segment.p_type == PT_INTERP)
            return NULL;
    }
    return "is statically linked";
}

/* The loader ignores LD_PRELOAD in a program that gains privileges as it starts. */
static const char *privilege_obstacle(const char *path)
{
    struct stat status;
    struct statvfs mount;
    if (stat(path, &status) != 0 || (statvfs(path, &mount) == 0 && mount.f_flag & ST_NOSUID) ||
        prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) == 1)
        return NULL;
    if (status.st_mode & S_ISUID && status.st_uid != getuid())
        return "is setuid";
    if (status.st_mode & S_ISGID && status.st_mode & S_IXGRP && status.st_gid != getgid())
        return "is setgid";
    if (getuid() != 0 && getxattr(path, "security.capability", NULL, 0) > 0)
        return "has file capabilities";
    return NULL;
}

/* Warns about the file at `path`, unless it is a script: then returns its interpreter. */
static char *inspect(const char *path)
{
    char *interpreter = NULL;
    const char *obstacle = NULL;
    int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file >= 0) {
        interpreter = script_interpreter(file);
        obstacle = elf_obstacle(file);
        close(file);
    }
    if (!interpreter && !obstacle)
        obstacle = privilege_obstacle(path);
    if (obstacle)
        fprintf(stderr, "slabmt: cannot preload: %s %s, so it runs without slabmt\n", path,
                obstacle);
    return interpreter;
}

void program_warn_if_not_preloadable(const char *name)
{
    char *path = search_path(name);
    for (int depth = 0; path && is_executable(path) && depth <= SCRIPT_DEPTH_MAX; depth++) {
        char *interpreter = inspect(path);
        free(path);
        path = interpreter;
    }
    free(path);
}
