/* Loading an image against reading its file, each in a fresh process with the file in the page cache.
 * The image is a runtime's library: a tree of definitions, each with a name, a vector that points at
 * random others, and for one in eight an atomic buffer. */
#include "bench.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum { ROUNDS = 5, BYTES_PER_DEFINITION = 120, BUFFER = 256 << 10 };

struct definition {
    struct definition *left, *right, **uses;
    char *name, *code;
    uint64_t number;
};

static gc_type definition_type, uses_type, name_type;
static char path[256];
static long megabytes;
static struct {
    double milliseconds, file_bytes;
    uint64_t checksum;
} *shared;

static void define_types(void) {
    definition_type = PINFOLD_STRUCT(struct definition, PINFOLD_POINTER(left, right, uses, name, code));
    uses_type = PINFOLD_ARRAY(struct definition *, PINFOLD_POINTER());
    name_type = PINFOLD_ARRAY(char);
}

static uint64_t sum_of(const struct definition *it) {
    if (!it)
        return 0;
    uint64_t sum = mix(mix(it->number, it->name[0]), it->code ? it->code[63] : 0);
    for (size_t i = 0; i < gc_array_length(it->uses); i++)
        sum = mix(sum, it->uses[i]->number);
    return mix(mix(sum, sum_of(it->left)), sum_of(it->right));
}

static void end_timing(uint64_t start) { shared->milliseconds = (bench_now_ns() - start) / 1e6; }

static void save(void) {
    size_t count = (megabytes << 20) / BYTES_PER_DEFINITION;
    uint64_t seed = 1;
    define_types();
    struct definition **all = bench_new_table(count);
    for (size_t i = 0; i < count; i++) {
        size_t length = 8 + random_below(&seed, 24), uses = 1 + random_below(&seed, 5);
        struct definition *it = NEW(definition_type);
        it->number = i;
        it->name = memset(NEW_ARRAY(name_type, length), 'a' + i % 26, length);
        it->code = i % 8 ? NULL : memset(bench_checked(gc_alloc_atomic(64)), i % 101, 64);
        it->uses = NEW_ARRAY(uses_type, uses);
        gc_write(all, &all[i], it);
        for (size_t use = 0; use < uses; use++)
            gc_write(it->uses, &it->uses[use], all[random_below(&seed, i + 1)]);
        struct definition *parent = i ? all[(i - 1) / 2] : NULL;
        if (parent)
            gc_write(parent, i % 2 ? &parent->left : &parent->right, it);
    }
    shared->checksum = sum_of(all[0]);
    uint64_t start = bench_now_ns();
    struct stat status;
    if (gc_image_save(path, all[0]) != 0 || stat(path, &status) != 0)
        bench_fail(gc_last_error());
    end_timing(start);
    shared->file_bytes = status.st_size;
}

static void load(void) {
    define_types();
    uint64_t start = bench_now_ns();
    struct definition *root = gc_image_load(path);
    end_timing(start);
    if (!root || sum_of(root) != shared->checksum)
        bench_fail(root ? "the loaded objects differ" : gc_last_error());
}

/* Into new memory that keeps all of it, or through one small buffer that keeps nothing. */
static void read_plainly(bool keeps) {
    uint64_t start = bench_now_ns();
    size_t left = shared->file_bytes;
    char *into = bench_checked(malloc(keeps ? left : BUFFER));
    int file = open(path, O_RDONLY);
    for (ssize_t got; left > 0; left -= got, into += keeps ? got : 0)
        if ((got = read(file, into, keeps ? left : BUFFER)) <= 0)
            bench_fail("cannot read the image");
    end_timing(start);
}

static void read_whole(void) { read_plainly(true); }
static void read_through(void) { read_plainly(false); }

static double in_a_process(void (*work)(void)) {
    int status = -1;
    pid_t child = fork();
    if (child == 0) {
        work();
        _exit(0);
    }
    if (child < 0 || waitpid(child, &status, 0) != child || status != 0) {
        unlink(path);
        bench_fail("a measurement has failed");
    }
    return shared->milliseconds;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    megabytes = bench_option("megabytes", 100, 1);
    bench_start();
    const char *directory = getenv("TMPDIR");
    snprintf(path, sizeof path, "%s/pinfold-bench-%d.image", directory ? directory : "/tmp", getpid());
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (shared == MAP_FAILED)
        bench_fail("out of memory");

    bench_report("save_ms", in_a_process(save));
    double loads[ROUNDS], reads[ROUNDS], passes[ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        loads[round] = in_a_process(load);
        reads[round] = in_a_process(read_whole);
        passes[round] = in_a_process(read_through);
    }
    unlink(path);
    bench_report("file_bytes", shared->file_bytes);
    bench_report("load_ms", bench_median(loads, ROUNDS));
    bench_report("read_ms", bench_median(reads, ROUNDS));
    bench_report("read_through_ms", bench_median(passes, ROUNDS));
    return bench_finish(shared->checksum);
}
