/* Binary trees: short-lived trees of many sizes are built and walked beside one that stays. */
#include "tree.h"

int main(int argc, char **argv) {
    bench_init(argc, argv);
    int deepest = bench_option("depth", 18, 12);
    long rounds = bench_option("rounds", 10, 4);
    bench_start();
    define_tree();

    struct tree *kept = new_tree(deepest);
    uint64_t sum = 0;
    for (int depth = 4; depth <= deepest; depth += 2) {
        for (long count = rounds << (deepest - depth); count > 0; count--) {
            struct tree *tree = new_tree(depth);
            if (depth == deepest)
                bench_peak();
            sum = mix(sum, count_nodes(tree));
        }
    }
    return bench_finish(mix(sum, count_nodes(kept)));
}
