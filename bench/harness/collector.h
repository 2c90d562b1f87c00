/* What the harness asks of each collector: on_pinfold.c, on_boehm.c and on_bump.c. */
#ifndef COLLECTOR_H
#define COLLECTOR_H

void collector_prepare(void); /* before the clock starts; may read options */
void collector_start(void);
void collector_start_thread(void);
double collector_live_bytes(void);
void collector_report(void);

#endif
