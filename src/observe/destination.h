/* Turns a path setting into the file to write: it fixes a relative path when that is set, puts in
 * the process id, and says when the file cannot be written. */
#pragma once

#include "observe/file.h"
#include "os/settings.h"

struct destination {
    enum setting setting;
    const char *key;
    _Atomic(struct origin *) origin; /* made when the setting first has a value */
    _Atomic(int) error;              /* the last one, so that each is told once */
};

/* Notes the setting's value. Returns whether that is a new path. */
bool smt_destination_update(struct destination *destination);
/* Does nothing if the path is not set, or belongs to the process that forked this one. */
void smt_destination_write(struct destination *destination, producer *(*choose)(const char *path));

void smt_destination_visit_locks(lock_visitor *visit);
