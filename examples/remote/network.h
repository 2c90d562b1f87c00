/* Messages between ports of 127.0.0.1, over ZeroMQ. Nothing above relies on their delivery. */
#ifndef NETWORK_H
#define NETWORK_H

#include <stddef.h>

/* Listens on a free port, and returns its number. Call it first. */
unsigned network_listen(void);

/* Never waits: a message that does not fit the queue is lost. */
void network_send(unsigned port, const char *text);

/* Waits up to `milliseconds`, or for ever if that is -1. Returns collected bytes, or null. */
char *network_receive(int milliseconds, size_t *length);

/* Closes the connections on which nothing was sent since the last call. */
void network_close_idle(void);

#endif
