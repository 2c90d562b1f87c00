/* Three processes. Bob makes boxes, Alice passes them on to Carol, and Bob's collector frees each
 * when no process can reach it any more. Alice starts the other two, and tells the story. */
#include "remote.h"

#include "checked.h"
#include "network.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

struct box {
    uint64_t label;
    void *content;
};

/* What a box can be asked, as the number of a call. */
enum request { LABEL, PUT, MAKE_BOX, COUNT_FREED };

static gc_type box_type;
static uint64_t boxes_made, boxes_freed;

static struct box *new_box(uint64_t label) {
    struct box *box = checked(gc_new(box_type));
    box->label = label;
    return box;
}

static void count_freed(__attribute__((unused)) void *box, __attribute__((unused)) void *data) {
    boxes_freed++;
}

static struct remote_value answer(void *object, struct remote_value argument) {
    struct box *box = object;
    switch (argument.number) {
    case LABEL:
        return (struct remote_value){.number = box->label};
    case PUT:
        gc_write(box, &box->content, argument.object);
        break;
    case MAKE_BOX:
        box = new_box(++boxes_made);
        if (gc_set_finalizer(box, count_freed, NULL, PINFOLD_QUEUED) != 0)
            fail("cannot set a finalizer", gc_last_error());
        return (struct remote_value){.object = box};
    case COUNT_FREED:
        gc_run_finalizers();
        return (struct remote_value){.number = boxes_freed};
    }
    return (struct remote_value){0};
}

/* Makes this process a peer whose root is an empty box, and returns its port. */
static unsigned join(void) {
    box_type = checked_type(PINFOLD_STRUCT(struct box, PINFOLD_POINTER(content)));
    unsigned port = network_listen();
    remote_start(port, new_box(0), answer);
    return port;
}

struct child {
    pid_t pid;
    unsigned port;
    void *root; /* a reference */
};
static struct child bob, carol;

static struct child start_child(void) {
    struct child child = {0};
    pid_t parent = getpid();
    int ends[2];
    if (pipe(ends) != 0 || (child.pid = fork()) < 0)
        fail("cannot start a process", strerror(errno));
    if (child.pid == 0) {
        if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent)
            _exit(1);
        child.port = join();
        if (write(ends[1], &child.port, sizeof child.port) < 0)
            _exit(1);
        for (;;)
            remote_serve();
    }
    close(ends[1]);
    if (read(ends[0], &child.port, sizeof child.port) != sizeof child.port)
        fail("cannot start a process", "it ended before it had a port");
    close(ends[0]);
    return child;
}

static void kill_child(struct child *child) {
    kill(child->pid, SIGKILL);
    waitpid(child->pid, NULL, 0);
}

/* The rest is Alice's. */

static struct remote_value ask(void *box, enum request request, void *object) {
    struct remote_value result;
    if (!remote_call(box, (struct remote_value){request, object}, &result))
        fail("a call failed", remote_error());
    return result;
}

/* Not inlined, so that the reference goes with this function's frame. */
static __attribute__((noinline)) void pass_a_box_to_carol(void) {
    void *box = ask(bob.root, MAKE_BOX, NULL).object;
    printf("Bob makes box %" PRIu64 " for Alice, and keeps no pointer to it.\n",
           ask(box, LABEL, NULL).number);
    ask(carol.root, PUT, box);
    puts("Alice passes her reference on to Carol, and forgets it.");
}

/* Stacks are scanned conservatively, so a word that an old frame left behind could keep a box. */
static __attribute__((noinline)) void wipe_stack(void) {
    char frames[16384];
    explicit_bzero(frames, sizeof frames);
}

static void hand_over_a_box(void) {
    pass_a_box_to_carol();
    wipe_stack();
    while (remote_counts().exits > 2) /* those to the two roots */
        remote_serve();
    printf("Bob now holds it for Carol, and Alice's reference is collected. Boxes freed: %" PRIu64
           ".\n",
           ask(bob.root, COUNT_FREED, NULL).number);
}

static void wait_until_freed(uint64_t count) {
    while (ask(bob.root, COUNT_FREED, NULL).number < count)
        remote_serve();
    printf("Bob's collector frees box %" PRIu64 ".\n\n", count);
}

int main(int argc, __attribute__((unused)) char **argv) {
    if (argc > 1) {
        fputs("usage: remote\nShows three processes that hold each other's objects.\n", stderr);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    bob = start_child();
    carol = start_child();
    unsigned port = join();
    if (!(bob.root = remote_connect(bob.port)) || !(carol.root = remote_connect(carol.port)))
        fail("cannot connect", remote_error());
    printf("Alice is at port %u, Bob at %u, and Carol at %u.\n\n", port, bob.port, carol.port);

    hand_over_a_box();
    puts("Carol drops her reference.");
    ask(carol.root, PUT, NULL);
    wait_until_freed(1);

    hand_over_a_box();
    printf("Carol is killed. The others notice after %d seconds of silence.\n",
           REMOTE_PATIENCE * REMOTE_ROUND_MS / 1000);
    kill_child(&carol);
    wait_until_freed(2);

    struct remote_value result;
    if (remote_call(carol.root, (struct remote_value){.number = LABEL}, &result))
        fail("a call to Carol", "it succeeded after her death");
    printf("Alice calls Carol, and is told: %s.\n", remote_error());
    kill_child(&bob);
    return 0;
}
