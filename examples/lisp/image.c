/* Saves the interpreter's state, and starts from a saved one. All of it hangs from the symbols:
 * their global values reach every closure, its compiled code and its variables. */
#include "lisp.h"

void save_image(const char *path) {
    if (gc_image_save(path, (void *)export_symbols()) != 0)
        fail("%s", gc_last_error());
}

/* The types are defined and the primitives named by now. */
void load_image(const char *path) {
    value state = (value)gc_image_load(path);
    if (!state)
        fail("%s", *gc_last_error() ? gc_last_error() : "the image is empty");
    import_symbols(state);
    start_compiler(); /* Its keywords must be the image's symbols. */
}
