// Uses the libraries that come with Boehm's and call into it: libgccpp, whose `new` takes collected
// memory, and with -DWITH_ROPES the ropes of libcord.
#include <gc/gc_cpp.h>
#ifdef WITH_ROPES
extern "C" {
#include <gc/cord.h>
}
#endif

#include <cstdio>
#include <cstring>

static int destroyed;

struct Leaf : gc_cleanup {
    int number;
    explicit Leaf(int n) : number(n) {}
    ~Leaf() override { destroyed++; }
};

int main() {
    GC_INIT();
    if (GC_get_version() < (GC_VERSION_MAJOR << 16 | GC_VERSION_MINOR << 8 | GC_VERSION_MICRO))
        return 5;
    Leaf **leaves = new Leaf *[100];
    if (GC_base(leaves) != leaves) return 1;
    for (int i = 0; i < 10000; i++) leaves[i % 100] = new Leaf(i);
    GC_gcollect();
    GC_invoke_finalizers();
    for (int i = 0; i < 100; i++)
        if (leaves[i]->number != 9900 + i) return 2;
    if (destroyed < 9000) return 3;
    delete[] leaves;
#ifdef WITH_ROPES
    CORD rope = CORD_EMPTY;
    for (int i = 0; i < 100000; i++) rope = CORD_cat_char(rope, char('a' + i % 26));
    GC_gcollect();
    if (std::strcmp(CORD_to_const_char_star(CORD_substr(rope, 26 * 3000, 3)), "abc")) return 4;
#endif
    std::puts("sound");
}
