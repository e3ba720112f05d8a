/* A copy of all the statistics, to be written out under no lock. It lies in a mapping of its own,
 * so that it is not part of what it describes. */
#pragma once

#include "heap/registry.h"
#include "observe/output.h"

enum scope { SCOPE_PROCESS, SCOPE_ARENA, SCOPE_CLASS, SCOPE_CACHE, SCOPES };

struct row {
    slabmt_stats stats;
    enum scope scope;
    bool callers_memory;
    /* A class has the id and the name of its arena. */
    uint64_t id;
    char name[NAME_SIZE];
    size_t classes;    /* an arena's, in the rows that follow it */
    const void *owner; /* only to compare: it may be gone */
};

/* The process, then each arena with its classes, then the object caches. */
struct snapshot {
    struct row *rows;
    size_t count;
    struct row **scratch; /* room for more than `count` pointers, for a format to use */
};

#define EACH_ROW(row, snapshot)                                                                    \
    for (struct row * (row) = (snapshot)->rows; (row) < (snapshot)->rows + (snapshot)->count;      \
         (row)++)

/* A figure that JSON and Prometheus show. Its name is the one in slabmt_stats. */
struct field {
    const char *name;
    size_t offset;
    unsigned scopes; /* a bit for each that has it */
    bool counter;    /* never falls */
    const char *help;
};

/* Ends with a NULL name. */
extern HIDDEN const struct field smt_fields[];

INLINE uint64_t field_value(const struct field *field, const struct row *row)
{
    return *(const uint64_t *)((const char *)&row->stats + field->offset);
}

INLINE bool field_applies(const struct field *field, enum scope scope)
{
    return field->scopes >> scope & 1;
}

INLINE const char *cpu_path_name(const struct snapshot *snapshot)
{
    return snapshot->rows->stats.cpu_path == SLABMT_CPU_PATH_RSEQ ? "rseq" : "lock";
}

void smt_write_table(struct output *out, const struct snapshot *snapshot);
void smt_write_json(struct output *out, const struct snapshot *snapshot);
void smt_write_prometheus(struct output *out, const struct snapshot *snapshot);
