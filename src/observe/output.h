/* Buffered text for a slabmt_writer. It uses neither stdio nor the heap. */
#pragma once

#include "os/base.h"

#include <slabmt/slabmt.h>

struct output {
    slabmt_writer write;
    void *context;
    int error; /* the first; nothing is written after it */
    size_t length;
    char buffer[1024];
};

void smt_put(struct output *out, const char *text, size_t length);
/* The format knows %s, %zu and %zx. */
void smt_print(struct output *out, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* Writes what is buffered, and returns 0 or the writer's error. */
int smt_output_finish(struct output *out);

enum quoting { QUOTE_FOR_TERMINAL, QUOTE_FOR_JSON, QUOTE_FOR_PROMETHEUS };

/* Writes a name, which may hold any bytes, as valid UTF-8 that stays between double quotes. */
void smt_put_name(struct output *out, const char *name, enum quoting quoting);
