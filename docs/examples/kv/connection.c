/* Connections come from an object cache. Their buffers stay attached while they are free, so a new
 * client costs one cache allocation, and the cache's maximum count is the limit on clients. */
#include "connection.h"

#include <urcu/urcu-memb.h>

#include <errno.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/queue.h>
#include <sys/socket.h>
#include <unistd.h>

struct connection {
    char *input; /* these two last as long as the object stays constructed */
    char *reply;
    int socket;
    LIST_ENTRY(connection) link;
};

static const struct tenant *all_tenants;
static slabmt_cache *cache;

static pthread_mutex_t open_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t one_closed = PTHREAD_COND_INITIALIZER;
static LIST_HEAD(, connection) open_connections;

static int construct(void *object, void *context)
{
    (void)context;
    struct connection *connection = object;
    connection->input = malloc(2 * MAX_LINE);
    if (!connection->input)
        return ENOMEM;
    connection->reply = connection->input + MAX_LINE;
    return 0;
}

static void destruct(void *object, void *context)
{
    (void)context;
    free(((struct connection *)object)->input);
}

static bool send_all(int client, const char *text, size_t length)
{
    while (length > 0) {
        ssize_t sent = send(client, text, length, MSG_NOSIGNAL);
        if (sent < 0)
            return false;
        text += sent;
        length -= sent;
    }
    return true;
}

static bool respond(struct connection *connection, char *request)
{
    answer(all_tenants, request, connection->reply);
    size_t length = strlen(connection->reply);
    connection->reply[length] = '\n';
    return send_all(connection->socket, connection->reply, length + 1);
}

/* Returns when the client leaves, or sends a line that is too long. */
static void converse(struct connection *connection)
{
    for (size_t held = 0; held < MAX_LINE;) {
        ssize_t got = recv(connection->socket, connection->input + held, MAX_LINE - held, 0);
        if (got <= 0)
            return;
        char *line = connection->input;
        char *end = line + held + got;
        for (char *newline; (newline = memchr(line, '\n', end - line)); line = newline + 1) {
            *newline = '\0';
            if (!respond(connection, line))
                return;
        }
        held = end - line;
        memmove(connection->input, line, held);
    }
}

static void hang_up(struct connection *connection)
{
    int client = connection->socket;
    pthread_mutex_lock(&open_lock);
    LIST_REMOVE(connection, link);
    slabmt_cache_free(cache, connection);
    pthread_cond_signal(&one_closed);
    pthread_mutex_unlock(&open_lock);
    close(client);
}

static void *serve(void *connection)
{
    urcu_memb_register_thread();
    converse(connection);
    urcu_memb_unregister_thread();
    hang_up(connection);
    return NULL;
}

int connections_start(const struct tenant *tenants, size_t max_clients)
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.construct = construct;
    options.destruct = destruct;
    options.max_count = max_clients;
    all_tenants = tenants;
    cache =
        slabmt_cache_create("connections", sizeof(struct connection), SLABMT_LOCK_MUTEX, &options);
    return cache ? 0 : errno;
}

void connections_add(int client)
{
    struct connection *connection = slabmt_cache_alloc(cache);
    if (!connection) {
        send_all(client, "BUSY\n", strlen("BUSY\n"));
        close(client);
        return;
    }
    connection->socket = client;
    pthread_mutex_lock(&open_lock);
    LIST_INSERT_HEAD(&open_connections, connection, link);
    pthread_mutex_unlock(&open_lock);

    pthread_t thread;
    if (pthread_create(&thread, NULL, serve, connection) == 0)
        pthread_detach(thread);
    else
        hang_up(connection);
}

void connections_stop(void)
{
    pthread_mutex_lock(&open_lock);
    for (struct connection *each = LIST_FIRST(&open_connections); each;
         each = LIST_NEXT(each, link))
        shutdown(each->socket, SHUT_RDWR);
    while (!LIST_EMPTY(&open_connections))
        pthread_cond_wait(&one_closed, &open_lock);
    pthread_mutex_unlock(&open_lock);
    slabmt_cache_destroy(cache);
}
