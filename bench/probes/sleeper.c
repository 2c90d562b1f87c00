/* How often a sleeping thread is interrupted while another makes garbage and shares one tree in a
 * thousand. The kernel never restarts poll after a signal handler, so each stop shows as EINTR. */
#include "tree.h"

#include <errno.h>
#include <poll.h>
#include <unistd.h>

enum { BOARD_SIZE = 256, SHARE_EVERY = 1000 };

static long rounds;
static bool private;
static int finished[2];
static struct tree **board;

static uint64_t sleep_until_finished(void) {
    struct tree *held = new_tree(4);
    long interruptions = 0;
    while (poll(&(struct pollfd){.fd = finished[0], .events = POLLIN}, 1, -1) < 0 && errno == EINTR)
        interruptions++;
    bench_report("interruptions", interruptions);
    return count_nodes(held);
}

static uint64_t make_garbage(void) {
    if (private && gc_private_nursery(1) != 0)
        bench_fail(gc_last_error());
    uint64_t sum = 0;
    for (long i = 0; i < rounds; i++) {
        struct tree *tree = new_tree(6);
        sum = mix(sum, count_nodes(tree));
        if (i % SHARE_EVERY == 0)
            gc_write(board, &board[i / SHARE_EVERY % BOARD_SIZE], tree);
    }
    close(finished[1]);
    return sum;
}

static uint64_t work(long index) { return index == 0 ? sleep_until_finished() : make_garbage(); }

int main(int argc, char **argv) {
    bench_init(argc, argv);
    rounds = bench_option("rounds", 600000, 4000);
    private = bench_option("private", 0, 0);
    bench_start();
    define_tree();
    board = bench_new_table(BOARD_SIZE);
    if (pipe(finished) != 0)
        bench_fail("cannot make a pipe");
    uint64_t sum = bench_on_threads(2, work);
    return bench_finish(mix(sum, count_nodes(board[0])));
}
