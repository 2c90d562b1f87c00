/* One PULL socket takes all that arrives, and each port that is written to has a PUSH socket. */
#include "network.h"

#include "checked.h"

#include <errno.h>
#include <stdbool.h>
#include <string.h>
#include <zmq.h>

struct connection {
    struct connection *next;
    unsigned port;
    void *socket;
    bool used;
};

static void *context, *inbox;
static struct connection *connections;

static void require(bool succeeded, const char *what) {
    if (!succeeded)
        fail(what, zmq_strerror(errno));
}

unsigned network_listen(void) {
    /* ZeroMQ's threads never see a collected object, so collections need not stop them. */
    int was = gc_leave_new_threads_alone(1);
    context = zmq_ctx_new();
    require(context && (inbox = zmq_socket(context, ZMQ_PULL)), "cannot start ZeroMQ");
    gc_leave_new_threads_alone(was);

    char address[64];
    size_t size = sizeof address;
    require(zmq_bind(inbox, "tcp://127.0.0.1:*") == 0 &&
                zmq_getsockopt(inbox, ZMQ_LAST_ENDPOINT, address, &size) == 0,
            "cannot listen on 127.0.0.1");
    return strtoul(strrchr(address, ':') + 1, NULL, 10);
}

static struct connection *connection_to(unsigned port) {
    for (struct connection *known = connections; known; known = known->next)
        if (known->port == port)
            return known;
    char address[64];
    snprintf(address, sizeof address, "tcp://127.0.0.1:%u", port);
    void *socket = zmq_socket(context, ZMQ_PUSH);
    require(socket && zmq_setsockopt(socket, ZMQ_LINGER, &(int){0}, sizeof(int)) == 0 &&
                zmq_connect(socket, address) == 0,
            address);
    struct connection *connection = checked(gc_alloc(sizeof *connection));
    *connection = (struct connection){.next = connections, .port = port, .socket = socket};
    return connections = connection;
}

void network_send(unsigned port, const char *text) {
    struct connection *connection = connection_to(port);
    connection->used = true;
    if (zmq_send(connection->socket, text, strlen(text), ZMQ_DONTWAIT) < 0)
        require(errno == EAGAIN || errno == EINTR, "cannot send");
}

char *network_receive(int milliseconds, size_t *length) {
    zmq_msg_t message;
    zmq_msg_init(&message);
    require(zmq_setsockopt(inbox, ZMQ_RCVTIMEO, &milliseconds, sizeof milliseconds) == 0,
            "cannot set a timeout");
    char *bytes = NULL;
    if (zmq_msg_recv(&message, inbox, 0) < 0) {
        require(errno == EAGAIN || errno == EINTR, "cannot receive");
    } else {
        *length = zmq_msg_size(&message);
        bytes = memcpy(checked(gc_alloc_atomic(*length)), zmq_msg_data(&message), *length);
    }
    zmq_msg_close(&message);
    return bytes;
}

void network_close_idle(void) {
    for (struct connection **link = &connections, *connection; (connection = *link);) {
        if (connection->used) {
            connection->used = false;
            link = &connection->next;
        } else {
            zmq_close(connection->socket);
            *link = connection->next;
        }
    }
}
