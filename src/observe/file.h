/* Writes reports to files. This may run inside malloc, so it makes raw system calls: no stdio, no
 * cancellation point, and errno is kept. */
#pragma once

#include "os/base.h"

#include <slabmt/slabmt.h>

typedef int producer(slabmt_writer write, void *context);

/* Replaces the file at `path` atomically with what `produce` writes. A pipe, a device, or
 * /dev/stderr and its like, is written in place. Returns 0 or an errno
 * value. */
int smt_file_replace(const char *path, producer *produce);
/* Returns an errno value if the file is missing and its folder would not take it. `path` is changed
 * meanwhile. */
int smt_file_probe(char *path);
int smt_file_write(int descriptor, producer *produce);

/* The text for an errno value, from a constant: strerror may allocate. */
const char *smt_file_error(int error);
