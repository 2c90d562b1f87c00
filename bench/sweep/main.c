#include "shapes.h"

#include <string.h>

long object_size;
gc_type cell_type, bytes_type;
static long divisor;

long scaled(long usual) { return (usual + divisor - 1) / divisor; }

static const struct shape *find(const char *name) {
    const struct shape *lists[] = {buffer_shapes, structure_shapes, thread_shapes, porting_shapes};
    for (size_t i = 0; i < COUNT(lists); i++)
        for (const struct shape *shape = lists[i]; shape->name; shape++)
            if (strcmp(shape->name, name) == 0)
                return shape;
    return NULL;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    const struct shape *shape = NULL;
    for (int i = 1; i < argc && !shape; i++)
        if ((shape = find(argv[i])))
            argv[i] = "";
    if (!shape)
        bench_fail("no argument names a shape");
    object_size = bench_option("size", 8, 8);
    divisor = bench_option("divisor", 1, 100);
    bench_start();
    cell_type = DEFINE_STRUCT(cell, offsetof(struct cell, next));
    bytes_type = gc_define_array("bytes", 1, NULL, 0);
    return bench_finish(shape->run());
}
