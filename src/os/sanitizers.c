/* The sanitizers' functions, or null where they are not in the process. Stable Rust has no weak
 * references. */
#define WEAK __attribute__((weak, visibility("default")))

WEAK void *__asan_get_current_fake_stack(void);
WEAK void *__asan_addr_is_in_fake_stack(void *, void *, void **, void **);
WEAK void __tsan_init(void);
WEAK void AnnotateIgnoreWritesBegin(const char *file, int line);
WEAK void AnnotateIgnoreWritesEnd(const char *file, int line);

void *(*const pinfold_asan_current)(void) = __asan_get_current_fake_stack;
void *(*const pinfold_asan_locate)(void *, void *, void **, void **) = __asan_addr_is_in_fake_stack;
void (*const pinfold_tsan_start)(void) = __tsan_init;
void (*const pinfold_tsan_look_away)(const char *, int) = AnnotateIgnoreWritesBegin;
void (*const pinfold_tsan_look_back)(const char *, int) = AnnotateIgnoreWritesEnd;
