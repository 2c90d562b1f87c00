// The header by itself, in each language and compiler, and each way of linking.
// run: flags="-std=c99 -pedantic -O0" | cc=clang flags="-std=c99 -pedantic"
// run: flags="-std=c11 -O3 -fPIC -fstrict-aliasing -Wstrict-aliasing=1" | flags="-no-pie -fno-pie"
// run: flags="-x c++ -std=c++11 -pedantic -Wold-style-cast -DCXX" cc=clang
// run: flags="-masm=intel" except="aarch64: it has one syntax"
// run: link=static | link=static stress check
// each: flags="-Wshadow -Wconversion -Wcast-qual -Wundef"
#include <pinfold.h>
#include <pinfold.h>

#ifdef CXX
#define CAST(type, value) static_cast<type>(value)
#else
#define CAST(type, value) (value)
#endif

struct pair {
    struct pair *next;
    long value;
};

static struct pair **table;

int main(void) {
    const size_t offsets[] = {offsetof(struct pair, next)};
    gc_type pair_type = gc_define_struct("pair", sizeof(struct pair), offsets, 1);
    gc_type table_type = gc_define_array("table", sizeof(struct pair *), offsets, 1);
    long sum = 0;
    table = CAST(struct pair **, gc_new_array(table_type, 16));
    for (long i = 0; i < 5000; i++) {
        struct pair *pair = CAST(struct pair *, gc_new(pair_type));
        pair->value = i;
        pair->next = table[i % 16];
        gc_write(table, &table[i % 16], pair);
        if (table[i % 16] != pair)
            return 1;
        if (i % 1000 == 0)
            gc_collect_minor();
    }
    gc_collect();
    for (size_t i = 0; i < gc_array_length(table); i++)
        for (struct pair *pair = table[i]; pair; pair = pair->next)
            sum += pair->value;
    gc_keep_alive(table);
    return sum != 5000L * 4999 / 2;
}
