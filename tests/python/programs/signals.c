/* Prints its process id, then the number of each signal that it receives, until SIGTERM. */
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

int main(void) {
    sigset_t awaited;
    sigfillset(&awaited);
    sigdelset(&awaited, SIGTSTP);
    sigprocmask(SIG_SETMASK, &awaited, NULL);
    dprintf(STDOUT_FILENO, "%d\n", getpid());
    for (int received = 0; received != SIGTERM;) {
        received = sigwaitinfo(&awaited, NULL);
        if (received > 0) dprintf(STDOUT_FILENO, "%d\n", received);
    }
    return 42;
}
