// Boehm's C++ interface, which is all in headers. It is C++98, and is linked with -lgccpp.
#include <gc/gc_allocator.h>
#include <gc/gc_inline.h>
#include <gc/gc_mark.h>
#include <gc_cpp.h>

#include <cstdio>
#include <cstdlib>
#include <list>
#include <map>
#include <string>
#include <vector>

#define CHECK(condition) \
    ((condition) ? (void)0 : (std::fprintf(stderr, "failed: %s\n", #condition), std::abort()))

enum { CROWD = 1000, MOST = 800, ATOMIC = 0, NORMAL = 1, UNCOLLECTABLE = 2 };
static int destroyed, cleaned;

struct Plain : gc {
    long value;
};

struct First {
    virtual ~First() {}
    long value;
};

// Its gc_cleanup does not lie at its start.
struct Tidy : First, gc_cleanup {
    ~Tidy() { destroyed++; }
};

struct Throwing : gc {
    Throwing() { throw 7; }
};

struct Numbers {
    long values[4];
};
GC_DECLARE_PTRFREE(Numbers);

extern "C" void clean(void *, void *counter) { ++*static_cast<int *>(counter); }

static int kind_of(void *object) { return GC_get_kind_and_size(GC_base(object), 0); }

static void placements() {
    CHECK(kind_of(new Plain) == NORMAL && kind_of(new Plain[3]) == NORMAL);
    CHECK(kind_of(new (PointerFreeGC) Plain) == ATOMIC && kind_of(new (NoGC) Plain) == UNCOLLECTABLE);
    CHECK(kind_of(new (GC) long) == NORMAL && kind_of(new (PointerFreeGC) char[9]) == ATOMIC);
    Plain place;
    CHECK(new (&place) Plain == &place);
    long *global = new long[2];
    CHECK(kind_of(global) == UNCOLLECTABLE);
    delete[] global;
}

static void destructors() {
    { Tidy on_the_stack; }
    delete new Tidy;
    CHECK(destroyed == 2);
    for (int i = 0; i < CROWD; i++) {
        new Tidy;
        new (UseGC, clean, &cleaned) long;
    }
    GC_gcollect();
    GC_invoke_finalizers();
    CHECK(destroyed > MOST && destroyed <= CROWD + 2 && cleaned > MOST);
}

static void exceptions() {
    volatile size_t too_much = ~size_t(0) >> 4;
    int caught = 0;
    GC_set_warn_proc(GC_ignore_warn_proc);
    try { new Throwing; } catch (int) { caught++; }
    try { new (NoGC) Throwing; } catch (int) { caught++; }
    try { CHECK(new (UseGC) char[too_much]); } catch (const std::bad_alloc &) { caught++; }
    try { CHECK(operator new(too_much)); } catch (const std::bad_alloc &) { caught++; }
    try { gc_allocator<char>().allocate(too_much); } catch (const std::bad_alloc &) { caught++; }
    CHECK(caught == 5);
}

static void containers() {
    typedef std::basic_string<char, std::char_traits<char>, gc_allocator<char> > Text;
    typedef std::map<int, Text, std::less<int>, gc_allocator<std::pair<const int, Text> > > Texts;
    Texts texts;
    std::list<Plain *, traceable_allocator<Plain *> > roots(1, new Plain);
    std::vector<Numbers, gc_allocator<Numbers> > numbers(9);
    std::vector<void *, gc_allocator_ignore_off_page<void *> > pointers(9);
    for (int i = 0; i < CROWD; i++) {
        texts[i] = Text(100, char('a' + i % 26));
        if (i % 100 == 0)
            GC_gcollect();
    }
    Texts copy = texts;
    CHECK(copy == texts && copy[27] == Text(100, 'b'));
    CHECK(kind_of(&numbers[0]) == ATOMIC && kind_of(&texts[1][0]) == ATOMIC);
    CHECK(kind_of(&pointers[0]) == NORMAL && kind_of(&roots.front()) == UNCOLLECTABLE);
    CHECK(gc_allocator<int>() == gc_allocator<long>());
    CHECK(!(traceable_allocator<int>() != traceable_allocator<int>::rebind<long>::other()));
}

// A size that is counted at first, and then has a list.
static void free_lists() {
    static void *lists[GC_TINY_FREELISTS] = {0, 0, (void *)1};
    int direct = 0;
    for (int i = 0; i < CROWD; i++) {
        void *object;
        GC_FAST_MALLOC_GRANS(object, 2, lists, 10, GC_I_NORMAL, (direct++, GC_malloc(32)),
                             GC_NEXT(object) = 0);
        CHECK(GC_size(object) >= 32 && !GC_NEXT(object));
    }
    CHECK(direct == 4);
}

int main() {
    GC_INIT();
    placements();
    destructors();
    exceptions();
    containers();
    free_lists();
    std::puts("ok");
}
