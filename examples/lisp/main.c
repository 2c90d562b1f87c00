/* The command line. */
#include "lisp.h"

#include "../common/report.h"
#include "../common/text.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static const char usage[] = "usage: lisp [--stats] FILE...\n"
                            "Runs each FILE in turn; - is standard input.\n"
                            "  --stats  say at the end what the collector did\n";

int main(int argc, char **argv) {
    if (argc == 2 && strcmp(argv[1], "--help") == 0)
        return fputs(usage, stdout) == EOF;
    bool stats = argc > 1 && strcmp(argv[1], "--stats") == 0;
    int first = 1 + stats;
    if (first == argc || strncmp(argv[first], "--", 2) == 0) {
        fputs(usage, stderr);
        return 2;
    }

    lisp_start();
    start_profile();
    for (int i = first; i < argc; i++) {
        char error[512];
        char *source = text_load(argv[i], error, sizeof error);
        if (!source)
            fail("%s", error);
        lisp_run(argv[i], source);
        free(source);
    }
    if (fflush(stdout) != 0 || ferror(stdout))
        fail("cannot write the output: %s", strerror(errno));
    if (stats)
        report_collector();
    return 0;
}
