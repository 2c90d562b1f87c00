/* A bytecode interpreter with NaN-boxed values, moving particles that are tuples of vectors. Its
 * value stack is a precise root. As in a dynamic language, vector arithmetic makes new tuples.
 *
 * A double is stored with 2^49 added to its bits, so a word whose top 16 bits are clear is a plain
 * pointer. Boehm can follow this kind of NaN-boxing only: it does not see a pointer under a tag. */
#include "bench.h"

#include <string.h>

typedef uint64_t value;
#define TAG_MASK (UINT64_C(0xffff) << 48)
#define DOUBLE_OFFSET (UINT64_C(1) << 49)

struct tuple {
    size_t length;
    value items[];
};

enum op { NUMBER, LOAD, STORE, TUPLE, FIELD, GET, SET, ADD, MULTIPLY, LOOP, RETURN };

struct instruction {
    enum op op;
    int operand;
    double number;
};

/* The program's variables are the bottom of the stack. */
enum { WORLD, SIZE, INDEX, PARTICLE, POSITION, VELOCITY, VARIABLES, STACK_SIZE = 32 };
static value stack[STACK_SIZE];
static gc_type tuple_type;

static bool is_tuple(value v) { return !(v & TAG_MASK); }

static value box(double number) {
    value bits;
    memcpy(&bits, &number, sizeof bits);
    return bits + DOUBLE_OFFSET;
}

static double unbox(value v) {
    if (is_tuple(v))
        bench_fail("not a number");
    double number;
    v -= DOUBLE_OFFSET;
    memcpy(&number, &v, sizeof number);
    return number;
}

static struct tuple *new_tuple(size_t length) {
    struct tuple *tuple = NEW_ARRAY(tuple_type, length);
    tuple->length = length;
    return tuple;
}

static value *item_of(value v, size_t index) {
    if (!is_tuple(v) || index >= ((struct tuple *)v)->length)
        bench_fail("no such item");
    return &((struct tuple *)v)->items[index];
}

static value tuple_of(const value *items, size_t count) {
    struct tuple *tuple = new_tuple(count);
    for (size_t i = 0; i < count; i++)
        gc_write_value(tuple, &tuple->items[i], items[i]);
    return (value)tuple;
}

static value on_numbers(enum op op, value a, value b) {
    return box(op == ADD ? unbox(a) + unbox(b) : unbox(a) * unbox(b));
}

/* Two numbers; or item by item, a tuple and a number or two tuples. */
static inline value arithmetic(enum op op, value a, value b) {
    if (!is_tuple(a))
        return on_numbers(op, a, b);
    const struct tuple *left = (struct tuple *)a;
    struct tuple *result = new_tuple(left->length);
    for (size_t i = 0; i < left->length; i++)
        gc_write_value(result, &result->items[i],
                       on_numbers(op, left->items[i], is_tuple(b) ? *item_of(b, i) : b));
    return (value)result;
}

static void run(const struct instruction *program) {
    value *top = stack + VARIABLES;
    for (const struct instruction *next = program;;) {
        const struct instruction *at = next++;
        switch (at->op) {
        case NUMBER:
            *top++ = box(at->number);
            break;
        case LOAD:
            *top++ = stack[at->operand];
            break;
        case STORE:
            stack[at->operand] = *--top;
            break;
        case TUPLE:
            top -= at->operand - 1;
            top[-1] = tuple_of(top - 1, at->operand);
            break;
        case FIELD:
            top[-1] = *item_of(top[-1], at->operand);
            break;
        case GET:
            top--;
            top[-1] = *item_of(top[-1], unbox(top[0]));
            break;
        case SET:
            top -= 3;
            gc_write_value((void *)top[0], item_of(top[0], unbox(top[1])), top[2]);
            break;
        case ADD:
            top--;
            top[-1] = arithmetic(ADD, top[-1], top[0]);
            break;
        case MULTIPLY:
            top--;
            top[-1] = arithmetic(MULTIPLY, top[-1], top[0]);
            break;
        case LOOP: /* from the start again, while the first operand is below the second */
            top -= 2;
            if (unbox(top[0]) < unbox(top[1]))
                next = program;
            break;
        case RETURN:
            return;
        }
    }
}

#define OP(name) {.op = name}
#define WITH(name, argument) {.op = name, .operand = argument}
#define PUSH(constant) {.op = NUMBER, .number = constant}

/* velocity = velocity * 0.999 + (position * -0.01 + (0, -0.002, 0)) */
#define ACCELERATE                                                                                 \
    WITH(LOAD, VELOCITY), PUSH(0.999), OP(MULTIPLY), WITH(LOAD, POSITION), PUSH(-0.01),            \
        OP(MULTIPLY), PUSH(0), PUSH(-0.002), PUSH(0), WITH(TUPLE, 3), OP(ADD), OP(ADD),            \
        WITH(STORE, VELOCITY)
/* position = position + velocity * 0.1 */
#define MOVE                                                                                       \
    WITH(LOAD, POSITION), WITH(LOAD, VELOCITY), PUSH(0.1), OP(MULTIPLY), OP(ADD),                  \
        WITH(STORE, POSITION)

static const struct instruction advance[] = {
    /* position, velocity = world[index] */
    WITH(LOAD, WORLD), WITH(LOAD, INDEX), OP(GET), WITH(STORE, PARTICLE),
    WITH(LOAD, PARTICLE), WITH(FIELD, 0), WITH(STORE, POSITION),
    WITH(LOAD, PARTICLE), WITH(FIELD, 1), WITH(STORE, VELOCITY),
    ACCELERATE, MOVE, ACCELERATE, MOVE, ACCELERATE, MOVE, ACCELERATE, MOVE,
    /* world[index] = (position, velocity) */
    WITH(LOAD, WORLD), WITH(LOAD, INDEX), WITH(LOAD, POSITION), WITH(LOAD, VELOCITY),
    WITH(TUPLE, 2), OP(SET),
    /* repeat while ++index < size */
    WITH(LOAD, INDEX), PUSH(1), OP(ADD), WITH(STORE, INDEX),
    WITH(LOAD, INDEX), WITH(LOAD, SIZE), OP(LOOP), OP(RETURN),
};

static value random_vector(uint64_t *seed) {
    value items[3];
    for (size_t i = 0; i < COUNT(items); i++)
        items[i] = box(random_below(seed, 2000) / 1000.0 - 1);
    return tuple_of(items, COUNT(items));
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long size = bench_option("particles", 100000, 2000);
    long ticks = bench_option("ticks", 7, 8);
    bench_start();
    static const uint64_t pointer_tags[] = {0};
    if (gc_define_values(TAG_MASK, pointer_tags, 1) != 0 ||
        gc_register_precise_roots(stack, STACK_SIZE, PINFOLD_VALUES) != 0)
        bench_fail(gc_last_error());
    tuple_type = gc_define_layout(&(gc_layout){
        .struct_size = sizeof(gc_layout),
        .name = "tuple",
        .size = sizeof(struct tuple),
        .element_size = sizeof(value),
        .element_value_offsets = OFFSETS(0),
        .element_value_count = 1,
    });

    struct tuple *world = new_tuple(size);
    uint64_t seed = 1, sum = 0;
    for (long i = 0; i < size; i++) {
        value position = random_vector(&seed), velocity = random_vector(&seed);
        gc_write_value(world, &world->items[i], tuple_of((value[]){position, velocity}, 2));
    }
    stack[WORLD] = (value)world;
    stack[SIZE] = box(size);
    for (long tick = 0; tick < ticks; tick++) {
        stack[INDEX] = box(0);
        run(advance);
    }
    bench_peak();
    for (long i = 0; i < size; i++)
        sum = mix(sum, *item_of(*item_of(world->items[i], 0), i % 3));
    return bench_finish(sum);
}
