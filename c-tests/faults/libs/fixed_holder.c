// A library whose thread-local must lie at a fixed distance from the thread pointer.
static __thread void *slots[32] __attribute__((tls_model("initial-exec")));

void **first_slot(void) { return &slots[0]; }
void **last_slot(void) { return &slots[31]; }
