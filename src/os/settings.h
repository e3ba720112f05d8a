/* The settings: one table of keys that serves SLABMT_OPTIONS, the calls and the help text. */
#pragma once

#include "os/lock.h"

enum setting {
    SETTING_DECAY,
    SETTING_BACKGROUND_THREAD,
    SETTING_HUGE_PAGES,
    SETTING_SOFT_LIMIT,
    SETTING_HARD_LIMIT,
    SETTING_THREAD_CACHE,
    SETTING_DEBUG,
    SETTING_SANITIZER,
    SETTING_STATS_AT_EXIT,
    SETTING_STATS_FILE,
    SETTING_PROFILE_FILE,
    SETTING_PROFILE_RATE,
    SETTING_REPORT_INTERVAL,
    SETTING_COUNT
};

/* Switches are 0 or 1, sizes are bytes, times are milliseconds, and paths are their length.
 * "off" is 0 for a switch or a path, and SETTING_OFF for a size or a time. */
#define SETTING_OFF UINT64_MAX
#define SETTING_AUTO (UINT64_MAX - 1)
#define SETTING_PATH_MAX 1024

extern HIDDEN _Atomic(uint64_t) smt_settings[SETTING_COUNT];

INLINE uint64_t setting(enum setting which)
{
    return LOAD(smt_settings[which]);
}

/* Copies a path setting to `path`, which has SETTING_PATH_MAX bytes. False if it is not set. */
bool smt_setting_path(enum setting which, char *path);

/* Sets the defaults, then applies "key=value,key=value". `text` may be NULL. Each bad item gets a
 * message and is skipped. */
void smt_settings_load(const char *text);

/* As slabmt_option_set, _get and _help. */
int smt_setting_set(const char *key, const char *value);
int smt_setting_get(const char *key, char *value, size_t size);
int smt_settings_help(int (*write)(const char *, size_t, void *), void *context);

void smt_settings_visit_locks(lock_visitor *visit);
