// Uses the C++ interface of release 1.0.0, as a program compiled then would. It never changes.
#include <pinfold.hpp>

#include <map>
#include <thread>
#include <unordered_set>

#define NEED(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

using namespace pinfold;

struct Tree {
    member<Tree> left, right;
    long depth;
    using gc_members = members<Tree, &Tree::left, &Tree::right>;
};

struct Record {
    member<array<member<Tree>>> trees;
    weak<Tree> first;
    value extra;
    using gc_members = members<Record, &Record::trees, &Record::first, &Record::extra>;
};

static std::atomic<int> destroyed;

struct Named {
    std::string name;
    Tree *tree;
    ~Named() { destroyed++; }
};

static Tree *grow(long depth) {
    return depth ? make<Tree>(grow(depth - 1), grow(depth - 1), depth) : nullptr;
}

static bool is_whole(const Tree *tree, long depth) {
    if (!tree) return depth == 0;
    return tree->depth == depth && is_whole(tree->left, depth - 1) &&
           is_whole(tree->right, depth - 1);
}

static void shake() {
    gc_collect_minor();
    grow(11);
    gc_collect();
    grow(11);
}

static void assign_members() {
    Record *record = make<Record>(make_array<member<Tree>>(8));
    for (int round = 0; round < 800; round++) {
        member<Tree> &slot = (*record->trees)[round % 8];
        NEED(round < 8 || is_whole(slot, round % 8 + 1));
        slot = grow(round % 8 + 1);
        if (round % 400 == 100) gc_collect_minor();
    }
    record->first = (*record->trees)[0].get();
    record->extra = value(reinterpret_cast<std::uintptr_t>(grow(4)));
    shake();
    NEED(record->trees->size() == 8 && is_whole(record->first.get(), 1));
    NEED(is_whole(reinterpret_cast<Tree *>(record->extra.bits()), 4));
}

static void own_from_outside() {
    auto handles = std::make_unique<std::unordered_set<handle<Tree>, identity_hash>>();
    auto rooted = std::make_unique<std::vector<Tree *, root_allocator<Tree *>>>();
    auto pin = std::make_unique<pinned<Tree>>(grow(5));
    std::map<int, Tree *, std::less<>, allocator<std::pair<const int, Tree *>>> local;
    for (int i = 0; i < 50; i++) {
        handles->emplace(grow(3));
        rooted->push_back(grow(4));
        local[i] = grow(2);
    }
    shake();
    for (const auto &tree : *handles) NEED(is_whole(tree.get(), 3) && handles->count(tree) == 1);
    for (int i = 0; i < 50; i++) NEED(is_whole((*rooted)[i], 4) && is_whole(local[i], 2));
    NEED(is_whole(pin->get(), 5));
    try {
        no_collection meanwhile;
        throw thrown<Tree>(grow(6));
    } catch (const thrown<Tree> &caught) {
        shake();
        NEED(is_whole(caught.get(), 6));
    }
}

int main() {
    std::uint64_t pointer_tag = 0;
    NEED(gc_define_values(1, &pointer_tag, 1) == 0);
    std::thread other(assign_members);
    assign_members();
    other.join();
    own_from_outside();
    Named *kept = make<Named>("kept", grow(5));
    for (int i = 0; i < 200; i++) make<Named>(std::string(100, 'x'), grow(1));
    shake();
    gc_run_finalizers();
    NEED(destroyed >= 150 && kept->name == "kept" && is_whole(kept->tree, 5));
    try {
        make_array<double>(SIZE_MAX / 16);
    } catch (const std::bad_alloc &) {
        std::puts("sound");
    }
}
