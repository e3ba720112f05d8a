#include "protocol.h"

#include <stdio.h>
#include <string.h>

static struct store *find_store(const struct tenant *tenants, const char *name)
{
    for (; name && tenants->name; tenants++) {
        if (strcmp(tenants->name, name) == 0)
            return tenants->store;
    }
    return NULL;
}

static void say(char *reply, const char *text)
{
    snprintf(reply, MAX_LINE, "%s", text);
}

static void answer_get(struct store *store, const char *key, char *reply)
{
    say(reply, "VALUE ");
    size_t length = strlen(reply);
    if (store_get(store, key, reply + length, MAX_LINE - length) != 0)
        say(reply, "MISSING");
}

static void answer_usage(struct store *store, char *reply)
{
    slabmt_usage usage = store_usage(store);
    snprintf(reply, MAX_LINE, "USAGE %zu %zu %zu", usage.used, usage.total, usage.limit);
}

void answer(const struct tenant *tenants, char *request, char *reply)
{
    const char *verb = strsep(&request, " ");
    struct store *store = find_store(tenants, strsep(&request, " "));
    const char *key = strsep(&request, " ");
    const char *value = request;

    if (!store)
        say(reply, "ERROR unknown tenant");
    else if (strcmp(verb, "SET") == 0 && value)
        say(reply, store_set(store, key, value) == 0 ? "OK" : "FULL");
    else if (strcmp(verb, "GET") == 0 && key && !value)
        answer_get(store, key, reply);
    else if (strcmp(verb, "DEL") == 0 && key && !value)
        say(reply, store_delete(store, key) == 0 ? "OK" : "MISSING");
    else if (strcmp(verb, "USAGE") == 0 && !key)
        answer_usage(store, reply);
    else
        say(reply, "ERROR bad request");
}
