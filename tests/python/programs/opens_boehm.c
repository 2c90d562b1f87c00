/* Opens the library that its argument names, as a language's runtime opens Boehm's, and collects
 * through it. Prints the file that served it, and fails if the process holds another collector. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <link.h>
#include <stdio.h>
#include <string.h>

static int is_boehm(struct dl_phdr_info *file, size_t size, void *data) {
    (void)size, (void)data;
    return strstr(file->dlpi_name, "/libgc.so") != NULL;
}

int main(int count, char **arguments) {
    int flags = RTLD_NOW | (count > 2 ? RTLD_DEEPBIND : 0);
    void *library = dlopen(arguments[1], flags);
    /* The collector must outlast a handle. */
    if (library && dlclose(library) == 0) library = dlopen(arguments[1], flags);
    if (!library) return fprintf(stderr, "%s\n", dlerror()), 1;
    void *(*allocate)(size_t) = dlsym(library, "GC_malloc");
    void (*collect)(void) = dlsym(library, "GC_gcollect");
    unsigned long *collections = dlsym(library, "GC_gc_no");
    char *text = strcpy(allocate(8), "kept");
    unsigned long before = *collections;
    collect();
    if (*collections == before || strcmp(text, "kept") != 0) return 2;
    Dl_info info;
    if (!dladdr(allocate, &info)) return 3;
    puts(info.dli_fname);
    return dl_iterate_phdr(is_boehm, NULL) ? 4 : 0;
}
