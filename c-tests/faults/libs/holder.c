// A library with a global and a thread-local, for the tests to open.
static void *global;
static __thread void *thread_local;

void **global_slot(void) { return &global; }
void **thread_local_slot(void) { return &thread_local; }
