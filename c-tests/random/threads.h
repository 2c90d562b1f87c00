// Steps that start a thread, or keep one out of the collector's sight.
#ifndef PINFOLD_TEST_THREADS_H
#define PINFOLD_TEST_THREADS_H

#include "worker.h"
#include <poll.h>

static struct twin *twin_of(void *object) {
    return (struct twin *)(((uintptr_t *)object)[1] ^ UINTPTR_MAX);
}

static void *wrap_argument(void *argument) {
    if (chosen.private_nurseries)
        succeeded(gc_private_nursery(1) == 0);
    struct reference wrapper = allocate(STRUCT, 0, 0);
    initialise(wrapper, 0, verified((struct reference){argument, twin_of(argument)}));
    return wrapper.object;
}

static void use_short_thread(struct worker *self) {
    struct reference argument = allocate(STRUCT, 0, 0);
    initialise(argument, 0, pick(self));
    if (!argument.twin)
        return;
    pthread_t thread = start_thread(wrap_argument, argument.object);
    make_garbage(self);
    void *result = join_thread(thread);
    if (result)
        put(self, verified((struct reference){result, twin_of(result)}));
}

// A stop would end the sleep early.
static void sleep_undisturbed(void) { CHECK_EQ(poll(NULL, 0, 1), 0); }

static void *wrap_after_a_sleep(void *handle) {
    sleep_undisturbed();
    void *wrapper = wrap_argument(gc_handle_get((gc_handle)handle));
    gc_handle result = wrapper ? gc_handle_new(wrapper) : 0;
    succeeded(result != 0);
    return (void *)result;
}

static void use_thread_left_alone(struct worker *self) {
    struct reference argument = allocate(STRUCT, 0, 0);
    initialise(argument, 0, pick(self));
    gc_handle handle = argument.twin ? gc_handle_new(argument.object) : 0;
    if (!succeeded(handle != 0))
        return;
    CHECK_EQ(gc_leave_new_threads_alone(1), 0);
    pthread_t thread = start_thread(wrap_after_a_sleep, (void *)handle);
    CHECK_EQ(gc_leave_new_threads_alone(0), 1);
    make_garbage(self);
    gc_handle result = (gc_handle)join_thread(thread);
    void *wrapper = result ? gc_handle_get(result) : NULL;
    gc_handle_free(handle);
    gc_handle_free(result);
    if (wrapper)
        put(self, verified((struct reference){wrapper, twin_of(wrapper)}));
}

// Half of the time it ends its blocking region early.
static void *sleep_beside(void *object) {
    struct twin *twin = twin_of(object);
    sleep_undisturbed();
    CHECK(twin_of(object) == twin && *(uintptr_t *)object == stamp(twin));
    return (uintptr_t)twin / 64 % 2 ? wrap_argument(object) : object;
}

static void block(struct worker *self) {
    struct reference held = pick(self), argument = allocate(STRUCT, 0, 0);
    initialise(argument, 0, pick(self));
    void *result = argument.twin ? gc_blocking(sleep_beside, argument.object) : NULL;
    verified(held);
    if (result)
        put(self, verified((struct reference){result, twin_of(result)}));
}

#endif
