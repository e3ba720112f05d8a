/* Memory for slabmt's own records. It comes from depots with no magazines, in a page heap that the
 * program never sees. Any lock above the page heaps' may be held. */
#pragma once

#include "os/lock.h"

void smt_books_start(void);

/* Aligned to a cache line, and not zeroed. NULL if there is no memory. */
void *smt_books_alloc(size_t size);
void *smt_books_zalloc(size_t size);
/* Takes NULL, or a record with the size that it was asked for with. */
void smt_books_free(void *record, size_t size);

/* As smt_holes_punch, and also releases empty slabs. The purge lock must not be held. */
bool smt_books_age(bool everything);

void smt_books_check(void);
void smt_books_visit_locks(lock_visitor *visit);
