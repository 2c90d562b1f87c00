// Settings as people type them.
#include "heap.h"

// run: PINFOLD_MAX_HEAP=512M | PINFOLD_MAX_HEAP=512m | PINFOLD_MAX_HEAP=512MB
// run: PINFOLD_MAX_HEAP="512 MiB" | PINFOLD_MAX_HEAP=0.5G | PINFOLD_MAX_HEAP=536870912
// run: PINFOLD_MAX_HEAP=" 524288 kb " | api=boehm PINFOLD_MAX_HEAP="512 MiB"
// run: api=boehm GC_MAXIMUM_HEAP_SIZE=512M | api=boehm GC_MAXIMUM_HEAP_SIZE=512m
// run: api=boehm GC_MAXIMUM_HEAP_SIZE=512MB | api=boehm GC_MAXIMUM_HEAP_SIZE="512 MiB"
// run: api=boehm GC_MAXIMUM_HEAP_SIZE=0.5G | api=boehm GC_MAXIMUM_HEAP_SIZE=536870912
TEST(one_size) {
    // The limit on objects leaves out the side tables. 512 million bytes would be below this.
    CHECK_GE(stats().limit_bytes, 490 * MIB);
    CHECK_LE(stats().limit_bytes, 512 * MIB);
}

// run: PINFOLD_LOG=1 | PINFOLD_LOG=on | PINFOLD_LOG=true | PINFOLD_LOG=yes | PINFOLD_LOG=ON
// run: PINFOLD_LOG=True | PINFOLD_LOG=yEs
// each: stderr="\A(pinfold: .*\n)+\Z" stderr=minor stderr=major
TEST(one_switch) {
    keep(new_node(0));
    gc_collect_minor();
    gc_collect();
}

// run: api=boehm PINFOLD_LOG=Yes | api=boehm GC_PRINT_STATS=1 | api=boehm GC_PRINT_STATS=ON
// run: api=boehm GC_PRINT_STATS=true | api=boehm GC_PRINT_STATS=yEs
// each: stderr="\Apinfold: "
TEST(one_switch_for_programs_built_for_boehm) { gc_collect(); }

// The runner fails a test for any line from the library that it does not expect.
// run: PINFOLD_LOG=0 | PINFOLD_LOG=off | PINFOLD_LOG=FALSE | PINFOLD_LOG=No
// run: PINFOLD_LOG= PINFOLD_MAX_HEAP= PINFOLD_THREADS= PINFOLD_PAUSE_MS= PINFOLD_CHECK=
// run: PINFOLD_STRESS= PINFOLD_STATS= PINFOLD_TRACE= | api=boehm PINFOLD_LOG=Off PINFOLD_MAX_HEAP=
// run: api=boehm GC_MAXIMUM_HEAP_SIZE= GC_MARKERS= GC_LOG_FILE=
TEST(off_or_empty) {
    collect_every_way();
    CHECK_EQ(stats().concurrent_cycles, 0);
}

// run: PINFOLD_MAX_HEAP=lots stderr="PINFOLD_MAX_HEAP.*lots.*512M"
// run: PINFOLD_MAX_HEAP=-5M stderr="PINFOLD_MAX_HEAP.*-5M"
// run: PINFOLD_MAX_HEAP=12Q stderr="PINFOLD_MAX_HEAP.*12Q"
// run: PINFOLD_MAX_HEAP=99999999999999999999G stderr="PINFOLD_MAX_HEAP.*9999G"
// run: PINFOLD_LOG=maybe stderr="PINFOLD_LOG.*maybe.*on"
// run: PINFOLD_CHECK=2x stderr="PINFOLD_CHECK.*2x"
// run: PINFOLD_THREADS=0 stderr="PINFOLD_THREADS.*0.*1"
// run: PINFOLD_THREADS=two stderr="PINFOLD_THREADS.*two"
// run: PINFOLD_PAUSE_MS=soon stderr="PINFOLD_PAUSE_MS.*soon"
// run: PINFOLD_PAUSE_MS=nan stderr="PINFOLD_PAUSE_MS.*nan"
// run: PINFOLD_MAXHEAP=1G stderr="PINFOLD_MAXHEAP.*1G.*PINFOLD_MAX_HEAP"
// run: api=boehm PINFOLD_LOG=maybe stderr="PINFOLD_LOG.*maybe.*on"
// run: api=boehm PINFOLD_MAXHEAP=1G stderr="PINFOLD_MAXHEAP.*1G.*PINFOLD_MAX_HEAP"
// run: api=boehm GC_MAXIMUM_HEAP_SIZE=lots stderr="GC_MAXIMUM_HEAP_SIZE.*lots.*512M"
// run: api=boehm GC_MARKERS=two stderr="GC_MARKERS.*two.*1"
// each: stderr="\Apinfold: .*(expected|there are) .*\n\Z"
TEST(anything_else_gets_one_line_and_the_default) {
    struct node *list = make_list(10000);
    collect_every_way();
    check_list(list, 10000);
}

// run: PINFOLD_THREADS=1 args=1 | PINFOLD_THREADS=3 args=3
TEST(threads) {
    struct node *tree = make_tree(18);
    gc_collect();
    check_tree(tree, 18);
    CHECK_EQ(stats().workers, atoi(test_argv[2]));
    CHECK_EQ(process_status("Threads"), atoi(test_argv[2]));
}

// run: stress
TEST(stress_collects_very_often) {
    check_list(make_list(20000), 20000);
    CHECK_GE(stats().collections, 5);
}
