/* An intrusive list whose head is one word and empty when zero. */
#pragma once

#include "os/base.h"

struct link {
    struct link *next;
    struct link **back; /* the pointer that leads here */
};

struct list {
    struct link *first;
};

INLINE void list_push(struct list *list, struct link *link)
{
    link->next = list->first;
    link->back = &list->first;
    if (link->next)
        link->next->back = &link->next;
    list->first = link;
}

INLINE void list_remove(struct link *link)
{
    *link->back = link->next;
    if (link->next)
        link->next->back = link->back;
}

/* These take items whose first field is their link, and give NULL at the end. */
#define LIST_FIRST_OF(type, list) ((type *)(list)->first)
#define LIST_AFTER(item) ((__typeof__(item))(item)->link.next)

/* The body may remove or free `item`, but no other. */
/* NOLINTBEGIN(bugprone-macro-parentheses): the arguments form a declaration. */
#define LIST_EACH(type, item, list)                                                                \
    for (type *item = LIST_FIRST_OF(type, list), *item##_next = NULL;                              \
         item && (item##_next = LIST_AFTER(item), true); item = item##_next)
/* NOLINTEND(bugprone-macro-parentheses) */
