/* A key-value server on loopback, with a memory limit for each tenant. protocol.h lists its
 * requests. It prints its address, and serves until SIGINT or SIGTERM.
 *
 *     kv-server 7000 alice=1048576 bob=67108864
 */
#include "connection.h"

#include <urcu/urcu-memb.h>

#include <err.h>
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/signalfd.h>
#include <sys/socket.h>

enum { MAX_CLIENTS = 64, MAX_TENANTS = 64, EXIT_USAGE = 2 };

static size_t parse_number(const char *text, size_t most)
{
    char *end;
    errno = 0;
    size_t number = strtoul(text, &end, 10);
    if (*text < '0' || *text > '9' || *end || errno || number > most)
        errx(EXIT_USAGE, "'%s' is not a number from 0 to %zu", text, most);
    return number;
}

static struct tenant create_tenant(char *argument)
{
    struct tenant tenant = {.name = strsep(&argument, "=")};
    if (!argument)
        errx(EXIT_USAGE, "tenant '%s' needs a limit, as in %s=1048576", tenant.name, tenant.name);
    tenant.store = store_create(tenant.name, parse_number(argument, SIZE_MAX));
    if (!tenant.store)
        err(EXIT_FAILURE, "tenant '%s'", tenant.name);
    return tenant;
}

/* Call this before any thread starts, so that all of them block the signals. */
static int watch_stop_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    int watcher = signalfd(-1, &signals, 0);
    if (watcher < 0)
        err(EXIT_FAILURE, "signalfd");
    return watcher;
}

static int listen_on_loopback(uint16_t port)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons(port),
        .sin_addr.s_addr = htonl(INADDR_LOOPBACK),
    };
    socklen_t length = sizeof address;
    int on = 1;
    int listener = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    if (listener < 0 || setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) ||
        setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) ||
        bind(listener, (struct sockaddr *)&address, length) || listen(listener, SOMAXCONN) ||
        getsockname(listener, (struct sockaddr *)&address, &length))
        err(EXIT_FAILURE, "port %u", port);
    printf("listening on 127.0.0.1:%u\n", ntohs(address.sin_port));
    fflush(stdout);
    return listener;
}

static void accept_until_stopped(int listener, int stop)
{
    struct pollfd events[] = {{.fd = stop, .events = POLLIN}, {.fd = listener, .events = POLLIN}};
    while (poll(events, 2, -1) > 0 && !events[0].revents) {
        int client = accept(listener, NULL, NULL);
        if (client >= 0)
            connections_add(client);
    }
}

int main(int argc, char **argv)
{
    static struct tenant tenants[MAX_TENANTS + 1];
    if (argc < 3 || argc - 2 > MAX_TENANTS)
        errx(EXIT_USAGE, "usage: kv-server PORT TENANT=BYTES... (port 0 takes a free one)");
    uint16_t port = parse_number(argv[1], UINT16_MAX);
    int stop = watch_stop_signals();

    urcu_memb_register_thread();
    for (int i = 2; i < argc; i++)
        tenants[i - 2] = create_tenant(argv[i]);
    errno = connections_start(tenants, MAX_CLIENTS);
    if (errno)
        err(EXIT_FAILURE, "connections");

    accept_until_stopped(listen_on_loopback(port), stop);

    connections_stop();
    for (struct tenant *tenant = tenants; tenant->name; tenant++)
        store_destroy(tenant->store);
    urcu_memb_unregister_thread();
    return 0;
}
