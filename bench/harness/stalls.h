/* Stalls as the program sees them: the time between two readings of its own clock, so that assists
 * and page faults count as well as pauses. */
#ifndef STALLS_H
#define STALLS_H

void stalls_start(void);
void stalls_tick(void); /* after each request */

/* Reports the longest interval, the 99.9th percentile of all of them, and the least share of any
 * 10 ms that was not spent in an interval long enough to be a stall. */
void stalls_report(void);

#endif
