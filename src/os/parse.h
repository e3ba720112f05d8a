/* Reads and writes switches, sizes and times as people type them. Allocates nothing. */
#pragma once

#include "os/base.h"

struct text {
    const char *start;
    size_t length;
};

/* Drops white space, and then a pair of quotes around the whole, from both ends. */
struct text smt_text_strip(struct text text);
/* Cuts `*rest` at the first of `separators` outside a quoted value, and returns what came before.
 * Without a separator that is everything, and rest->start becomes NULL. */
struct text smt_text_cut(struct text *rest, const char *separators);
/* Compares with a lower-case word, ignoring case and taking '-' for '_'. */
bool smt_text_is(struct text text, const char *word);

enum quantity { QUANTITY_BYTES, QUANTITY_MS };

bool smt_parse_switch(struct text text, bool *on);
/* Takes "512M", "1.5 GiB", "500ms". A bare number is bytes; a time needs its unit unless it is 0.
 */
bool smt_parse_quantity(struct text text, enum quantity kind, uint64_t *value);
/* Writes `value` in the largest unit that divides it. `out` has QUANTITY_TEXT_MAX bytes. */
#define QUANTITY_TEXT_MAX 32
void smt_format_quantity(char *out, enum quantity kind, uint64_t value);
