/* Serves clients, each on its own thread. */
#pragma once

#include "protocol.h"

/* Prepares for up to `max_clients` at once. Returns 0 or an errno value. */
int connections_start(const struct tenant *tenants, size_t max_clients);
/* Takes over the socket. A client over the maximum is told BUSY and dropped. */
void connections_add(int client);
/* Hangs up on every client, and waits until none is being served. */
void connections_stop(void);
