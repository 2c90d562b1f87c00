/* Many small coroutines with a hand-written switch, each known to the collector as a fiber. */
#ifndef TASKS_H
#define TASKS_H

/* Maps the stacks and touches the top of each. Call it before bench_start: those page faults are
 * the same on every collector, and would hide the rest. */
void tasks_reserve(long count);

/* Runs `body(index)` as task `index` until it first waits. The body never returns. */
void task_spawn(long index, void (*body)(long index));

/* Runs a task until it waits again. Only the thread's own stack calls this. */
void task_resume(long index);
void task_wait(void);

#endif
