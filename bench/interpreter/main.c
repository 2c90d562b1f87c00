#include "vm.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

static char *read_file(const char *path) {
    FILE *file = fopen(path, "r");
    char *text = NULL;
    size_t capacity = 0;
    if (!file || (getdelim(&text, &capacity, '\0', file) < 0 && ferror(file)))
        fail("%s: %s", path, strerror(errno));
    bool is_empty = ftell(file) == 0;
    fclose(file);
    return is_empty ? "" : text;
}

int main(int argc, char **argv) {
    char *end = "";
    if (argc == 3)
        vm.size = strtod(argv[2], &end);
    if (argc < 2 || argc > 3 || *end || (argc == 3 && !(vm.size >= 1))) {
        fprintf(stderr, "usage: %s SCRIPT [SIZE], where SIZE is 1 or more\n", argv[0]);
        return 2;
    }
    vm_start();
    run(compile(read_file(argv[1])));
    return 0;
}
