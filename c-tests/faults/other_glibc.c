// glibc describes a layout that the library does not know. The program's symbols stand in for its.
// each: flags="-rdynamic" except="musl,static,old-glibc: there is no description to replace"
// run: libc=public | flags="-DMORE_KEYS" | flags="-DID_ELSEWHERE" | flags="-DKEYS_ELSEWHERE"
#include "probe.h"
#include <dlfcn.h>

// Bits, elements and offset.
#if defined MORE_KEYS
const uint32_t _thread_db_pthread_specific[3] = {64 * 64, 1, 1296};
#elif defined KEYS_ELSEWHERE
const uint32_t _thread_db_pthread_specific[3] = {32 * 64, 1, 64};
#elif defined ID_ELSEWHERE
const uint32_t _thread_db_pthread_tid[3] = {32, 1, 64};
#endif

// Only on the public way does the library ask for the values of keys.
static void *(*real_getspecific)(pthread_key_t);
static int asked;

void *pthread_getspecific(pthread_key_t key) {
    __atomic_store_n(&asked, 1, __ATOMIC_RELAXED);
    return real_getspecific(key);
}

static pthread_key_t key;

static void hold_in_key(void) {
    CHECK_EQ(pthread_setspecific(key, reveal(probe.hidden)), 0);
    hold_until_released();
}

static void check_a_key(void) {
    real_getspecific = dlsym(RTLD_NEXT, "pthread_getspecific");
    for (int i = 0; i <= 40; i++)
        CHECK_EQ(pthread_key_create(&key, NULL), 0);
    check_holder(hold_in_key);
}

TEST(an_unknown_layout_gets_the_public_way) {
    check_a_key();
    CHECK(asked);
}

// run: plain
TEST(the_systems_layout_is_known) {
    check_a_key();
    CHECK(!asked);
}
