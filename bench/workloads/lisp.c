/* The Lisp interpreter of examples/lisp, unchanged, running program.lisp. */
#include "../../examples/lisp/lisp.h"
#include "bench.h"

/* The assembler finds the file through the Makefile's -I. */
extern const char program[];
__asm__(".pushsection .rodata\n"
        "program: .incbin \"program.lisp\"\n"
        ".byte 0\n"
        ".popsection");

static value peak(const value *arguments, int count) {
    (void)arguments, (void)count;
    bench_peak();
    return TRUE;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long rounds = bench_option("rounds", 8000, 150);
    bench_start();
    lisp_start();
    static const struct primitive extra = {PRIMITIVE, "peak", 0, 0, peak};
    define_primitives(&extra, 1);
    define_global(intern("rounds", 6), from_integer(rounds));
    return bench_finish(as_integer(lisp_run("program.lisp", program)));
}
