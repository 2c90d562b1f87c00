/* The command line. */
#include "lisp.h"

#include "../common/report.h"
#include "../common/text.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static const char usage[] = "usage: lisp [--stats] [--load IMAGE] [--save IMAGE] FILE...\n"
                            "Runs each FILE in turn; - is standard input.\n"
                            "  --stats       say at the end what the collector did\n"
                            "  --load IMAGE  start with the definitions in IMAGE\n"
                            "  --save IMAGE  write all definitions to IMAGE at the end\n";

int main(int argc, char **argv) {
    if (argc == 2 && strcmp(argv[1], "--help") == 0)
        return fputs(usage, stdout) == EOF;
    const char *load = NULL, *save = NULL;
    bool stats = false;
    int first = 1;
    for (; first + 1 < argc; first++) {
        if (strcmp(argv[first], "--stats") == 0)
            stats = true;
        else if (strcmp(argv[first], "--load") == 0)
            load = argv[++first];
        else if (strcmp(argv[first], "--save") == 0)
            save = argv[++first];
        else
            break;
    }
    if (first == argc || strncmp(argv[first], "--", 2) == 0) {
        fputs(usage, stderr);
        return 2;
    }

    if (load) {
        lisp_start_bare();
        load_image(load);
    } else {
        lisp_start();
    }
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
    if (save)
        save_image(save);
    if (stats)
        report_collector();
    return 0;
}
