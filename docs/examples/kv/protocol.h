/* Each request is a line, and gets a line back.
 *
 *     SET tenant key value     OK, or FULL at the tenant's limit
 *     GET tenant key           VALUE value, or MISSING
 *     DEL tenant key           OK, or MISSING
 *     USAGE tenant             USAGE used total limit
 *
 * Anything else gets ERROR and a reason. A value is the rest of its line, spaces included. */
#pragma once

#include "store.h"

enum { MAX_LINE = 16384 }; /* bytes of a request or a reply, with the newline */

/* Lists of tenants end with a NULL name. */
struct tenant {
    const char *name;
    struct store *store;
};

/* Carries out `request`, which it cuts up. `reply` has room for MAX_LINE bytes, and gets a string
 * with no newline. */
void answer(const struct tenant *tenants, char *request, char *reply);
