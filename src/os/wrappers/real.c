#include "real.h"
#include <link.h>
#include <sys/auxv.h>

/* The linker's name for the start of the file that this code is in. */
extern const ElfW(Ehdr) __ehdr_start __attribute__((visibility("hidden")));

/* This code is in the executable, and that asks for no loader. */
bool pinfold_is_static(void) {
    const ElfW(Phdr) *headers = (const void *)((ElfW(Addr))&__ehdr_start + __ehdr_start.e_phoff);
    if (getauxval(AT_PHDR) != (ElfW(Addr))headers) return false;
    for (size_t i = 0; i < __ehdr_start.e_phnum; i++)
        if (headers[i].p_type == PT_INTERP) return false;
    return true;
}

void *pinfold_find(const char *name) {
    if (pinfold_is_static()) return NULL;
    void *found = dlsym(RTLD_NEXT, name);
    /* The C library comes before this one in the search order when this is only a dependency of
     * another. */
    for (const char *const *file = pinfold_c_libraries; !found && *file; file++) {
        void *library = dlopen(*file, RTLD_NOLOAD | RTLD_LAZY);
        found = library ? dlsym(library, name) : NULL;
        if (!found) dlerror();
    }
    void *displaced = pinfold_displaced(name);
    return displaced ? displaced : found;
}
