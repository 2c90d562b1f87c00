/* Shows the script's procedures in the collector's allocation profile. */
#include "lisp.h"

/* The names lie in objects that move, but `frames` is on the stack, which pins them. */
static size_t name_calls(__attribute__((unused)) void *data, gc_profile_frame *frames,
                         size_t most) {
    size_t count = 0;
    for (const struct call *call = current_call; call && count < most; call = call->outer)
        if (call->procedure)
            frames[count++] = (gc_profile_frame){.function = call->procedure->name->text};
    return count;
}

void start_profile(void) { records_calls = gc_profile_frames(name_calls, NULL); }
