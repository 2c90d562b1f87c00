// Goroutines on small stacks, which call C for lists in its memory while others compute in Go.
// With the tag "boehm" that memory is collected, and otherwise it is malloc's.
package main

/*
#cgo boehm CFLAGS: -DCOLLECTED
#cgo boehm LDFLAGS: -lgc
#include <stdlib.h>
#ifdef COLLECTED
#define GC_THREADS
#include <gc.h>
static void start(void) { GC_INIT(); GC_allow_register_threads(); }
static int enter(void) {
	struct GC_stack_base base;
	GC_get_stack_base(&base);
	return GC_register_my_thread(&base) == GC_SUCCESS;
}
static void leave(int entered) { if (entered) GC_unregister_my_thread(); }
#define allocate GC_malloc
#else
static void start(void) {}
static int enter(void) { return 0; }
static void leave(int entered) {}
#define allocate malloc
#endif

struct cell { struct cell *next; long number; char filler[100]; };

// The list is dropped, or lost.
static long sum_of_list(long length) {
	int entered = enter();
	struct cell *volatile list = NULL;
	for (long number = 1; number <= length; number++) {
		struct cell *cell = allocate(sizeof *cell);
		cell->next = list, cell->number = number;
		list = cell;
	}
	long sum = 0;
	for (struct cell *cell = list; cell; cell = cell->next) sum += cell->number;
	leave(entered);
	return sum;
}
*/
import "C"

import (
	"fmt"
	"os/exec"
	"runtime"
	"strings"
)

func init() {
	// The collector takes the thread that starts it for its own, for good.
	runtime.LockOSThread()
	C.start()
}

// Each level has a frame that a signal delivered on this stack would damage.
func descend(depth int) int {
	var frame [16]int
	for i := range frame {
		frame[i] = depth * i
	}
	sum := 0
	if depth > 0 {
		sum = descend(depth - 1)
	}
	for _, number := range frame {
		sum += number
	}
	return sum
}

func main() {
	results := make(chan int)
	for worker := 0; worker < 64; worker++ {
		go func(worker int) {
			text, sum := C.CString(strings.Repeat("x", worker)), 0
			for round := 0; round < 20; round++ {
				if worker%8 == 0 {
					sum += int(C.sum_of_list(C.long(3000 + round)))
				}
				for i := 0; i < 2000; i++ {
					sum += descend((worker + i) % 8)
				}
				runtime.Gosched()
			}
			results <- sum + strings.Count(C.GoString(text), "x")
		}(worker)
	}
	total := 0
	for worker := 0; worker < 64; worker++ {
		total += <-results
	}
	child, err := exec.Command("echo", "child").Output()
	fmt.Printf("%d %v %s", total, err, child)
}
