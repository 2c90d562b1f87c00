// Destructors, handles, pins, weak members, exceptions and allocators of pinfold.hpp.
// run: plain | stress check | cc=clang
#include "moved.hpp"

#include <map>
#include <thread>
#include <unordered_map>

using pinfold::handle;
using pinfold::make;
using pinfold::member;

static std::atomic<long> destroyed;

// Untyped, so that it may hold a std::string.
struct File {
    std::string name;
    member<File> other;
    explicit File(const char *text) : name(text) {
        if (name.empty()) throw std::invalid_argument("no name");
    }
    ~File() { destroyed += name == "short"; }
};

struct Buffer {
    std::unique_ptr<long> outside = std::make_unique<long>(1);
    member<Node> node = leaf(5);
    ~Buffer() { destroyed += *outside * (node->key == 5); }
    static constexpr bool gc_relocatable = true;
    static constexpr auto gc_finalizer_flags = PINFOLD_QUEUED;
    using gc_members = pinfold::members<Buffer, &Buffer::node>;
};

static long collect_and_destroy() {
    churn();
    gc_run_finalizers();
    return destroyed;
}

static NOINLINE void drop_cycles(int count) {
    for (int i = 0; i < count; i++) {
        File *file = make<File>("short");
        file->other = make<File>("short");
        file->other->other = file;
    }
}

TEST(destructors_run_once_also_in_cycles) {
    File *kept = make<File>("short");
    drop_cycles(100);
    CHECK_GE(collect_and_destroy(), 190);
    CHECK_LE(collect_and_destroy(), 200);
    CHECK(kept->name == "short");
}

TEST(queued_destructors_see_moved_members) {
    for (int i = 0; i < 100; i++)
        make<Buffer>();
    churn();
    CHECK_EQ(destroyed, 0);
    CHECK_GE(collect_and_destroy(), 95);
    CHECK_LE(destroyed, 100);
}

struct Failing {
    Failing() { throw std::invalid_argument("never built"); }
    ~Failing() { destroyed++; }
};

TEST(no_destructor_after_a_constructor_threw) {
    for (int i = 0; i < 100; i++)
        CHECK(throws<std::invalid_argument>([] { make<Failing>(); }));
    CHECK_EQ(collect_and_destroy(), 0);
}

TEST(handles_own_from_unscanned_memory) {
    std::vector<handle<File>> owners;
    for (int i = 0; i < 100; i++)
        owners.emplace_back(make<File>("short"));
    std::vector<handle<File>> copies = owners;
    CHECK(copies[7] == owners[7] && copies[7] != owners[8]);
    owners.clear();
    CHECK_EQ(collect_and_destroy(), 0);
    handle<File> last = handle<File>::adopt(copies.back().release());
    CHECK(!copies.back() && copies.back().get() == nullptr);
    copies.clear();
    CHECK_GE(collect_and_destroy(), 95);
    CHECK_LE(destroyed, 99);
    CHECK(last->name == "short");
}

TEST(a_foreign_pointer_throws) {
    Node local{};
    CHECK(throws<pinfold::error>([&] { handle<Node> owner(&local); }));
    CHECK(throws<pinfold::error>([&] { pinfold::pinned<Node> pin(&local); }));
}

TEST(tables_hash_by_identity) {
    std::unordered_map<handle<Node>, long, pinfold::identity_hash> table;
    auto *keys = pinfold::make_array<member<Node>>(500);
    for (long i = 0; i < 500; i++) {
        (*keys)[i] = leaf(i);
        table[handle((*keys)[i].get())] = i;
    }
    churn();
    for (long i = 0; i < 500; i++)
        CHECK_EQ(table.at(handle((*keys)[i].get())), i);
}

TEST(pins_hold_in_place) {
    std::vector<pinfold::pinned<Node>> pins;
    for (long i = 0; i < 100; i++)
        pins.emplace_back(leaf(i));
    auto copies = pins;
    pins.clear();
    churn();
    for (long i = 0; i < 100; i++)
        CHECK_EQ(copies[i]->key, i);
}

struct Entry {
    pinfold::weak<Node> target;
    member<Node> strong;
    using gc_members = pinfold::members<Entry, &Entry::target, &Entry::strong>;
};

TEST(weak_members_follow_and_clear) {
    auto *entries = pinfold::make_array<Entry>(200);
    for (long i = 0; i < 200; i++) {
        Node *node = leaf(i);
        (*entries)[i] = Entry{node, i % 2 ? node : nullptr};
    }
    churn();
    int cleared = 0;
    for (Entry &entry : *entries) {
        CHECK(!entry.strong || entry.target.get() == entry.strong);
        cleared += entry.target.get() == nullptr;
    }
    CHECK_GE(cleared, 95);
}

struct CollectsWhileUnwinding {
    ~CollectsWhileUnwinding() { churn(); }
};

struct ParseError : std::runtime_error {
    pinfold::thrown<Node> where;
    explicit ParseError(Node *node) : std::runtime_error("bad input"), where(node) {}
};
static_assert(std::is_nothrow_copy_constructible_v<ParseError>);

static NOINLINE void fail_with(long key) { throw ParseError(make<Node>(leaf(key), nullptr, key)); }

TEST(a_pointer_in_an_exception_in_flight) {
    std::exception_ptr saved;
    std::thread([&] {
        try {
            CollectsWhileUnwinding guard;
            fail_with(42);
        } catch (...) {
            saved = std::current_exception();
        }
    }).join();
    churn();
    try {
        std::rethrow_exception(saved);
    } catch (const ParseError &error) {
        CHECK_EQ(error.where->key + error.where->left->key, 84);
    }
}

TEST(containers_keep_their_elements) {
    using Pair = std::pair<const long, Node *>;
    std::vector<Node *, pinfold::allocator<Node *>> list;
    std::map<long, Node *, std::less<>, pinfold::allocator<Pair>> map;
    std::basic_string<char, std::char_traits<char>, pinfold::allocator<char>> text;
    auto outside = std::make_unique<std::vector<Node *, pinfold::root_allocator<Node *>>>();
    for (long i = 0; i < 1000; i++) {
        list.push_back(leaf(i));
        map[i] = leaf(i);
        outside->push_back(leaf(i));
        text += char('a' + i % 26);
    }
    churn();
    for (long i = 0; i < 1000; i++) {
        CHECK_EQ(list[i]->key + map[i]->key + (*outside)[i]->key, 3 * i);
        CHECK_EQ(text[i], 'a' + i % 26);
    }
    CHECK(throws<std::bad_alloc>([] { pinfold::allocator<Node>().allocate(SIZE_MAX / 2); }));
}

// run: plain
TEST(no_collection_holds_collections_off) {
    auto collections = [] {
        gc_stats stats{};
        stats.struct_size = sizeof stats;
        CHECK_EQ(gc_get_stats(&stats), 0);
        return stats.collections;
    };
    auto allocate = [] {
        for (int i = 0; i < 2000000; i++)
            leaf(i);
    };
    {
        pinfold::no_collection guard;
        allocate();
        CHECK_EQ(collections(), 0);
    }
    allocate();
    CHECK_GE(collections(), 1);
}

// run: PINFOLD_MAX_HEAP=8M
TEST(a_weak_reference_with_no_room_throws_bad_alloc) {
    Node *list = leaf(0);
    CHECK(throws<std::bad_alloc>([&] {
        void **held = nullptr, **next;
        while ((next = static_cast<void **>(gc_alloc(4096)))) {
            *next = held;
            held = next;
        }
        pinfold::weak<Node> weaks[10000];
        for (auto &weak : weaks) weak = pinfold::weak<Node>(list);
        gc_keep_alive(held);
    }));
}
