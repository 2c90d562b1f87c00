// make, members, layouts and arrays of pinfold.hpp.
// run: plain | stress check | cc=clang check
#include "moved.hpp"

#include <algorithm>
#include <numeric>

using pinfold::make;
using pinfold::make_array;
using pinfold::member;

static Node *build(int depth, long key) {
    if (depth == 0) return nullptr;
    return make<Node>(build(depth - 1, 2 * key), build(depth - 1, 2 * key + 1), key);
}

static long sum(const Node *tree) {
    return tree ? tree->key + sum(tree->left) + sum(tree->right) : 0;
}

TEST(a_tree_moves_and_stays_whole) {
    Node *tree = build(10, 1);
    CHECK(moves(tree->left->left->right));
    CHECK_EQ(sum(tree), 1023 * 1024 / 2);
    CHECK(gc_type_of(tree) == pinfold::type_of<Node>());
    CHECK(std::string(gc_type_name(gc_type_of(tree))) == "Node");
}

static NOINLINE void replace_right(Node *old, long key) { old->right = leaf(key); }

TEST(assignment_places_the_barrier) {
    Node *old = build(2, 1);
    for (long round = 0; round < 20; round++) {
        gc_collect();
        gc_collect_minor();
        replace_right(old->left, round);
        churn();
        CHECK_EQ(old->left->right->key, round);
    }
}

TEST(members_work_outside_tagged_objects) {
    member<Node> on_stack;
    static member<Node> global;
    auto *untyped = make<std::pair<long, member<Node>>>();
    on_stack = leaf(1);
    global = leaf(2);
    untyped->second = leaf(3);
    churn();
    CHECK(gc_type_of(untyped) == 0);
    CHECK_EQ(on_stack->key + global->key + untyped->second->key, 6);
}

struct Edge {
    int weight;
    member<Node> to;
    using gc_members = pinfold::members<Edge, &Edge::to>;
};

struct Shape {
    virtual long total() const = 0;
    member<Node> label;
};

class Fan : public Shape {
    member<Node> row[2];
    std::array<Edge, 2> edges;
    Edge last;

public:
    using gc_members = pinfold::members<Fan, &Fan::label, &Fan::row, &Fan::edges, &Fan::last>;

    NOINLINE Fan() : row{leaf(1), leaf(2)}, edges{{{0, leaf(4)}, {0, leaf(8)}}}, last{0, leaf(16)} {
        label = leaf(32);
    }
    long total() const override {
        return row[0]->key + row[1]->key + edges[0].to->key + edges[1].to->key + last.to->key +
               label->key;
    }
};

TEST(nested_inherited_and_private_members_are_traced) {
    auto *shapes = make_array<member<Shape>>(1);
    (*shapes)[0] = make<Fan>();
    churn();
    CHECK_EQ((*shapes)[0]->total(), 63);
}

TEST(standard_algorithms_keep_the_barrier) {
    auto *edges = make_array<Edge>(5000);
    for (int round = 0; round < 3; round++) {
        gc_collect();
        for (int i = 0; i < 5000; i++)
            (*edges)[i] = Edge{i * 7919 % 5000, leaf(i * 7919 % 5000)};
        std::sort(edges->begin(), edges->end(),
                  [](auto &a, auto &b) { return a.weight < b.weight; });
        std::copy(edges->begin() + 1, edges->end(), edges->begin());
        churn();
        for (int i = 0; i < 4999; i++)
            CHECK_EQ((*edges)[i].to->key, i + 1);
    }
    CHECK(std::string(gc_type_name(gc_type_of(edges))) == "Edge[]");
}

TEST(arrays_of_numbers) {
    auto *numbers = make_array<short>(101);
    CHECK_EQ(numbers->size(), 101);
    CHECK_EQ(std::accumulate(numbers->begin(), numbers->end(), 0), 0);
    std::iota(numbers->begin(), numbers->end(), 0);
    churn();
    CHECK_EQ(std::accumulate(numbers->begin(), numbers->end(), 0), 5050);
    CHECK(make_array<double>(0)->empty());
    CHECK(throws<std::bad_alloc>([] { make_array<double>(SIZE_MAX / 4); }));
}

struct alignas(32) Wide {
    member<Wide> next;
    using gc_members = pinfold::members<Wide, &Wide::next>;
};
struct alignas(128) UntypedWide {
    long word;
};

TEST(alignment_survives_a_move) {
    Wide *list = nullptr;
    for (int i = 0; i < 100; i++) {
        list = make<Wide>(list);
        CHECK_EQ(~hide(make<UntypedWide>()) % 128, 0);
        leaf(0);
    }
    churn();
    for (; list; list = list->next)
        CHECK_EQ(~hide(list) % 32, 0);
}

struct Cell {
    pinfold::value content;
    using gc_members = pinfold::members<Cell, &Cell::content>;
};

static NOINLINE void store_tagged(Cell *cell) {
    cell->content = pinfold::value(reinterpret_cast<uintptr_t>(leaf(9)) | 2);
}

TEST(values_keep_their_tag) {
    CHECK(throws<pinfold::error>([] { make<Cell>(); })); // no gc_define_values yet
    const uint64_t pointer_tag = 2;
    CHECK_EQ(gc_define_values(7, &pointer_tag, 1), 0);
    Cell *cell = make<Cell>(pinfold::value(41));
    gc_collect();
    CHECK_EQ(cell->content.bits(), 41);
    store_tagged(cell);
    churn();
    CHECK_EQ(cell->content.bits() & 7, 2);
    CHECK_EQ(reinterpret_cast<Node *>(cell->content.bits() - 2)->key, 9);
}

struct First {
    long first;
};
struct Second {
    long second;
};
struct Both : First, Second {};

TEST(a_second_base_is_refused) {
    Both *both = make<Both>();
    member<First> first = both;
    CHECK(first == both);
    CHECK(throws<pinfold::error>([&] { keep(member<Second>(both)); }));
}

struct Constant {
    member<const Constant> next;
    static constexpr bool gc_immutable = true;
    using gc_members = pinfold::members<Constant, &Constant::next>;
};

TEST(const_and_immutable_objects) {
    const Constant *list = nullptr;
    for (int i = 0; i < 1000; i++)
        list = make<const Constant>(list);
    churn();
    int length = 0;
    for (; list; list = list->next)
        length++;
    CHECK_EQ(length, 1000);
}

struct Cursor {
    pinfold::interior<long> place;
    long own;
    pinfold::weak_member<Node> seen[3];
    pinfold::weak_value<5> last;
    using gc_members = pinfold::members<Cursor, &Cursor::place, &Cursor::seen, &Cursor::last>;
};

static pinfold::array<member<Cursor>> *cursors;

static void *make_cursors(void *) {
    cursors = make_array<member<Cursor>>(2);
    Cursor *first = (*cursors)[0] = make<Cursor>(), *second = (*cursors)[1] = make<Cursor>();
    Node *held = leaf(7);
    first->place = &first->own;
    second->place = &held->key;
    first->seen[0] = held;
    first->seen[1] = leaf(8);
    first->last = pinfold::value(reinterpret_cast<uintptr_t>(leaf(9)) | 2);
    return nullptr;
}

TEST(weak_and_interior_members_and_a_walk) {
    const uint64_t tag = 2;
    CHECK_EQ(gc_define_values(7, &tag, 1), 0);
    join_thread(start_thread(make_cursors, nullptr));
    churn();
    Cursor *first = (*cursors)[0];
    CHECK(first->place == &first->own && (*cursors)[1]->place == &first->seen[0].get()->key);
    CHECK_EQ(*(*cursors)[1]->place, 7);
    CHECK(!first->seen[1].get() && first->seen[1].expired() && !first->seen[2].expired());
    CHECK_EQ(first->last.bits(), 5);
    int count = 0;
    pinfold::for_each_object<Cursor>([&](Cursor *) { count++; });
    CHECK_EQ(count, 2);
    CHECK(throws<int>([] { pinfold::for_each_object<Cursor>([](Cursor *) { throw 1; }); }));
}
