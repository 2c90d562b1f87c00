// pinfold for C++17: typed allocation, pointer members that place the barrier, layouts from member
// lists, destructors as finalizers, owning handles, and allocators for standard containers.
//
//     struct Node {
//         pinfold::member<Node> left, right;
//         long key;
//         using gc_members = pinfold::members<Node, &Node::left, &Node::right>;
//     };
//     Node *tree = pinfold::make<Node>(nullptr, pinfold::make<Node>(), 7L);
//
// A class that lists its members is tagged: it is allocated inline and may move. Any other class is
// untyped: it is scanned conservatively and never moves. Local variables are plain pointers.
// docs/languages.md has the rules.
#ifndef PINFOLD_HPP
#define PINFOLD_HPP

#if __cplusplus < 201703L
#error "pinfold.hpp needs C++17; pinfold.h works with C++11"
#endif

#include "pinfold.h"

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <exception>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

namespace pinfold {

/// The collector refused a call, for the reason in what(). Running out of memory throws
/// std::bad_alloc instead. With exceptions turned off, both print the reason and abort.
class error : public std::runtime_error {
public:
    using std::runtime_error::runtime_error;
};

namespace detail {

[[noreturn, gnu::cold, gnu::noinline]] inline void refuse(const char *reason) {
#if defined(__cpp_exceptions)
    if (std::strncmp(reason, "out of memory", 13) == 0) throw std::bad_alloc();
    throw error(reason);
#else
    std::fprintf(stderr, "pinfold: %s\n", reason);
    std::abort();
#endif
}

[[noreturn, gnu::cold, gnu::noinline]] inline void out_of_memory() {
#if defined(__cpp_exceptions)
    throw std::bad_alloc();
#else
    refuse("out of memory");
#endif
}

// What the collector clears a weak_member to.
inline constexpr std::uint64_t tombstone = 1;

inline void *erase(const volatile void *pointer) noexcept { return const_cast<void *>(pointer); }

template <class From, class To>
using if_converts = std::enable_if_t<std::is_convertible_v<From *, To *>, int>;

// The collector updates only pointers to an object's start, and a second base class lies further
// in. The comparison folds away at compile time, except for virtual bases.
template <class To, class From> To *to_base(From *pointer) {
    To *base = pointer;
    if (erase(base) != erase(pointer))
        refuse("a pointer to a base class that does not start its object cannot be stored");
    return base;
}

} // namespace detail

/// A pointer field. Assignment places the barrier; construction is a plain initialising store, so
/// a constructor hands out `this` only after its members are initialised.
template <class T> class member {
public:
    constexpr member() noexcept = default;
    constexpr member(std::nullptr_t) noexcept {}
    member(const member &) noexcept = default;
    template <class U, detail::if_converts<U, T> = 0>
    member(U *pointer) : pointer_(detail::to_base<T>(pointer)) {}
    template <class U, detail::if_converts<U, T> = 0>
    member(const member<U> &other) : member(other.get()) {}

    member &operator=(const member &other) noexcept {
        gc_write(&pointer_, &pointer_, detail::erase(other.pointer_));
        return *this;
    }

    T *get() const noexcept { return pointer_; }
    operator T *() const noexcept { return pointer_; }
    T *operator->() const noexcept { return pointer_; }
    std::add_lvalue_reference_t<T> operator*() const noexcept { return *pointer_; }

private:
    T *pointer_ = nullptr;
};

/// A field that holds an immediate or a pointer, told apart as gc_define_values declared.
class value {
public:
    constexpr value() noexcept = default;
    constexpr explicit value(std::uint64_t bits) noexcept : bits_(bits) {}
    value(const value &) noexcept = default;

    value &operator=(const value &other) noexcept {
        gc_write_value(&bits_, &bits_, other.bits_);
        return *this;
    }

    constexpr std::uint64_t bits() const noexcept { return bits_; }

private:
    std::uint64_t bits_ = 0;
};

/// A field that does not keep its target alive. List it in gc_members like any other.
template <class T> class weak {
public:
    constexpr weak() noexcept = default;
    constexpr weak(std::nullptr_t) noexcept {}
    template <class U, detail::if_converts<U, T> = 0> weak(U *target) : cell_(new_cell(target)) {}

    /// The target, or null once it has died.
    T *get() const noexcept { return cell_ ? static_cast<T *>(gc_weak_get(cell_)) : nullptr; }

private:
    template <class U> static void *new_cell(U *target) {
        if (!target) return nullptr;
        void *cell = gc_weak_new(detail::erase(detail::to_base<T>(target)));
        if (!cell) detail::refuse(gc_last_error());
        return cell;
    }

    member<void> cell_;
};

/// The same with no cell of its own: the collector clears the field itself. That suits the slots of
/// a hash table, which can also tell one that was cleared from one that was never used.
template <class T> class weak_member {
public:
    constexpr weak_member() noexcept = default;
    constexpr weak_member(std::nullptr_t) noexcept {}
    template <class U, detail::if_converts<U, T> = 0> weak_member(U *target) : target_(target) {}

    /// The target, or null once it has died.
    T *get() const noexcept {
        T *target = target_;
        return is_tombstone(target) ? nullptr : target;
    }
    /// Whether it had a target, which has died.
    bool expired() const noexcept { return is_tombstone(target_); }

private:
    static bool is_tombstone(T *at) {
        return reinterpret_cast<std::uintptr_t>(at) == detail::tombstone;
    }

    member<T> target_;
};

/// A value that does not keep its target alive, and becomes the immediate `Cleared` when that dies.
template <std::uint64_t Cleared> class weak_value : public value {
public:
    using value::value;
    constexpr weak_value(const value &other) noexcept : value(other) {}
};

/// A field that may point at any byte of an object, its own included, and keeps that object alive.
template <class T> class interior : public member<T> {
public:
    constexpr interior() noexcept = default;
    interior(T *place) noexcept : member<T>(place) {}
};

namespace detail {

using field_list = std::vector<gc_field>;

template <class T, class = void> inline constexpr bool has_members = false;
template <class T> inline constexpr bool has_members<T, std::void_t<typename T::gc_members>> = true;

template <class T> inline constexpr bool is_number = std::is_arithmetic_v<T> || std::is_enum_v<T>;

// Adds the offsets of the collected fields of a T that lies at offset `at`.
template <class T> struct fields {
    static void add(field_list &found, std::size_t at) {
        if constexpr (has_members<T>) {
            static_assert(std::is_same_v<typename T::gc_members::owner, T>,
                          "this class inherits gc_members; give it a list of its own");
            T::gc_members::add(found, at);
        } else {
            static_assert(is_number<T>, "a collected field is a member, a value, an interior, one "
                                        "of the weak kinds, a class with gc_members, or an array "
                                        "of those");
        }
    }
};
template <std::uint64_t Kind, std::uint64_t Cleared = 0> struct one_field {
    static void add(field_list &found, std::size_t at) {
        found.push_back({Kind, at, 1, 0, Cleared});
    }
};
template <class T> struct fields<member<T>> : one_field<PINFOLD_FIELD_POINTER> {};
template <class T> struct fields<weak<T>> : fields<member<void>> {};
template <> struct fields<value> : one_field<PINFOLD_FIELD_VALUE> {};
template <class T> struct fields<interior<T>> : one_field<PINFOLD_FIELD_INTERIOR> {};
template <class T> struct fields<weak_member<T>> : one_field<PINFOLD_FIELD_WEAK, tombstone> {};
template <std::uint64_t Cleared>
struct fields<weak_value<Cleared>> : one_field<PINFOLD_FIELD_WEAK_VALUE, Cleared> {};
template <class T, std::size_t N> struct fields<T[N]> {
    static void add(field_list &found, std::size_t at) {
        for (std::size_t i = 0; i < N; i++)
            fields<std::remove_cv_t<T>>::add(found, at + i * sizeof(T));
    }
};
template <class T, std::size_t N> struct fields<std::array<T, N>> : fields<T[N]> {};

template <class Owner, class Field, class Base>
void add_member(field_list &found, std::size_t at, Field Base::*inherited) {
    // offsetof takes no member pointer, so measure in storage that is never read. The conversion
    // does not compile for a member of a virtual base, whose offset is not fixed.
    Field Owner::*field = inherited;
    struct storage {
        alignas(Owner) unsigned char bytes[sizeof(Owner)];
    };
    auto room = std::make_unique<storage>();
    auto *place = std::addressof(reinterpret_cast<Owner *>(room->bytes)->*field);
    auto offset = static_cast<unsigned char *>(erase(place)) - room->bytes;
    fields<std::remove_cv_t<Field>>::add(found, at + static_cast<std::size_t>(offset));
}

} // namespace detail

/// The layout of class T: `using gc_members = pinfold::members<T, &T::a, &T::b>;`. List every field
/// that points to a collected object, those of base classes too. The class may also declare
///
///     static constexpr bool gc_immutable = true;     // written only by its constructor
///     static constexpr bool gc_relocatable = true;   // has a destructor, yet memcpy may move it
///     static constexpr auto gc_finalizer_flags = PINFOLD_QUEUED;   // for untyped classes too
template <class T, auto... Fields> struct members {
    using owner = T;
    static void add([[maybe_unused]] detail::field_list &found, [[maybe_unused]] std::size_t at) {
        (detail::add_member<T>(found, at, Fields), ...);
    }
};

/// A tagged array, held by pointer: `pinfold::array<double> *a = pinfold::make_array<double>(n);`.
template <class T> class array {
public:
    array() = delete;
    array(const array &) = delete;
    array &operator=(const array &) = delete;

    std::size_t size() const noexcept { return gc_array_length(this); }
    bool empty() const noexcept { return size() == 0; }
    T *data() noexcept { return reinterpret_cast<T *>(this); }
    const T *data() const noexcept { return reinterpret_cast<const T *>(this); }
    T &operator[](std::size_t index) noexcept { return data()[index]; }
    const T &operator[](std::size_t index) const noexcept { return data()[index]; }
    T *begin() noexcept { return data(); }
    T *end() noexcept { return data() + size(); }
    const T *begin() const noexcept { return data(); }
    const T *end() const noexcept { return data() + size(); }
};

namespace detail {

template <class T, class = void> inline constexpr bool immutable = false;
template <class T>
inline constexpr bool immutable<T, std::void_t<decltype(T::gc_immutable)>> = T::gc_immutable;

template <class T, class = void>
inline constexpr bool relocatable = std::is_trivially_destructible_v<T>;
template <class T>
inline constexpr bool relocatable<T, std::void_t<decltype(T::gc_relocatable)>> = T::gc_relocatable;

template <class T, class = void> inline constexpr std::uint64_t finalizer_flags = 0;
template <class T>
inline constexpr std::uint64_t finalizer_flags<T, std::void_t<decltype(T::gc_finalizer_flags)>> =
    T::gc_finalizer_flags;

// Works without RTTI: gcc and clang both end the signature with "T = Name]".
template <class T> const char *signature() { return __PRETTY_FUNCTION__; }
template <class T> std::string name_of() {
    std::string_view text = signature<T>();
    text.remove_prefix(text.find("T = ") + 4);
    text.remove_suffix(1);
    return std::string(text);
}

template <class T> gc_type define(bool as_elements) {
    field_list found;
    fields<T>::add(found, 0);
    std::string name = name_of<T>() + (as_elements ? "[]" : "");
    std::uint64_t flags = !as_elements && immutable<T> ? PINFOLD_IMMUTABLE : 0;
    gc_type type =
        gc_define_fields(name.c_str(), as_elements ? 0 : sizeof(T), as_elements ? sizeof(T) : 0,
                         alignof(T), flags, found.data(), found.size());
    if (!type) refuse(gc_last_error());
    return type;
}

template <class T> struct definition {
    static gc_type make() { return define<T>(false); }
};
template <class T> struct definition<array<T>> {
    static gc_type make() { return define<T>(true); }
};

// Zero until the type is defined. Type 0 fits in no buffer, so the fast path needs no guard of its
// own: the test for room is also the test for "not defined yet".
template <class T> [[gnu::visibility("hidden")]] inline std::atomic<gc_type> known_type{0};

} // namespace detail

/// The gc_type of a class with gc_members, or of pinfold::array<T>. Defined on first use.
template <class T> gc_type type_of() {
    static const gc_type type = detail::definition<T>::make();
    return type;
}

namespace detail {

template <class T> [[gnu::noinline, gnu::returns_nonnull]] void *allocate_slowly() {
    if (!known_type<T>.load(std::memory_order_relaxed))
        known_type<T>.store(type_of<T>(), std::memory_order_release);
    void *memory = gc_new(type_of<T>());
    if (!memory) out_of_memory();
    return memory;
}

template <class T> [[gnu::cold, gnu::noinline]] void *define_and_allocate(std::size_t length) {
    known_type<T>.store(type_of<T>(), std::memory_order_release);
    void *memory = gc_new_array(type_of<T>(), length);
    if (!memory) out_of_memory();
    return memory;
}

template <class T> void *allocate_untyped(std::size_t count) {
    std::size_t size;
    if (__builtin_mul_overflow(count, sizeof(T), &size)) out_of_memory();
    void *memory;
    if constexpr (alignof(T) > 16)
        memory = gc_alloc_aligned(alignof(T), size);
    else
        memory = is_number<T> ? gc_alloc_atomic(size) : gc_alloc(size);
    if (!memory) out_of_memory();
    return memory;
}

template <class T> [[gnu::always_inline]] inline void *allocate() {
    if constexpr (has_members<T>) {
        static_assert(relocatable<T>,
                      "a class with gc_members moves by memcpy, which breaks std::string and most "
                      "containers: drop gc_members, or declare gc_relocatable if it is safe");
#ifdef gc_new
        gc_type type = known_type<T>.load(std::memory_order_relaxed);
        if (void *memory; pinfold_bump(type, ~type >> 48, &memory)) return memory;
#endif
        return allocate_slowly<T>();
    } else {
        return allocate_untyped<T>(1);
    }
}

template <class T> void destroy(void *object, void *) noexcept { static_cast<T *>(object)->~T(); }

// Fields of an aggregate that get no argument are zero, as in C.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wmissing-field-initializers"
template <class T, class... Args>
[[gnu::always_inline]] inline T *construct(void *memory, Args &&...args) {
    if constexpr (std::is_constructible_v<T, Args...>)
        return ::new (memory) T(std::forward<Args>(args)...);
    else
        return ::new (memory) T{std::forward<Args>(args)...};
}
#pragma GCC diagnostic pop

} // namespace detail

/// Allocates and constructs a T. Its destructor, if it has one, becomes its finalizer.
template <class T, class... Args> [[gnu::always_inline]] inline T *make(Args &&...args) {
    static_assert(!std::is_array_v<T>, "use make_array");
    using Plain = std::remove_cv_t<T>;
    Plain *object =
        detail::construct<Plain>(detail::allocate<Plain>(), std::forward<Args>(args)...);
    if constexpr (!std::is_trivially_destructible_v<Plain>) {
        constexpr std::uint64_t flags = detail::finalizer_flags<Plain>;
        if (gc_set_finalizer(object, detail::destroy<Plain>, nullptr, flags) != 0) {
            std::string reason = gc_last_error();
            object->~Plain();
            detail::refuse(reason.c_str());
        }
    }
    return object;
}

/// Allocates a tagged array of zeroed elements: numbers, members, values, or classes with
/// gc_members. No constructor runs.
template <class T> [[gnu::always_inline]] inline array<T> *make_array(std::size_t length) {
    static_assert(std::is_trivially_destructible_v<T> && !std::is_polymorphic_v<T>,
                  "array elements are zeroed, and neither constructed nor destroyed");
    gc_type type = detail::known_type<array<T>>.load(std::memory_order_relaxed);
    void *memory = gc_new_array(type, length);
    if (__builtin_expect(memory == nullptr, 0))
        memory = detail::define_and_allocate<array<T>>(length);
    return static_cast<array<T> *>(memory);
}

/// Keeps an object alive from memory that the collector does not scan, such as what `new` gave.
/// The object may move.
template <class T> class handle {
public:
    constexpr handle() noexcept = default;
    constexpr handle(std::nullptr_t) noexcept {}
    template <class U, detail::if_converts<U, T> = 0> explicit handle(U *object) {
        if (!object) return;
        handle_ = gc_handle_new(detail::erase(detail::to_base<T>(object)));
        if (!handle_) detail::refuse(gc_last_error());
    }
    handle(const handle &other) : handle(other.get()) {}
    handle(handle &&other) noexcept : handle_(other.release()) {}
    handle &operator=(handle other) noexcept {
        std::swap(handle_, other.handle_);
        return *this;
    }
    ~handle() { reset(); }

    /// Takes over a handle that C code made.
    static handle adopt(gc_handle raw) noexcept {
        handle owner;
        owner.handle_ = raw;
        return owner;
    }
    /// Gives the handle up without freeing it.
    gc_handle release() noexcept { return std::exchange(handle_, 0); }
    void reset() noexcept {
        if (handle_) gc_handle_free(release());
    }

    T *get() const noexcept { return handle_ ? static_cast<T *>(gc_handle_get(handle_)) : nullptr; }
    T *operator->() const noexcept { return get(); }
    std::add_lvalue_reference_t<T> operator*() const noexcept { return *get(); }
    explicit operator bool() const noexcept { return handle_ != 0; }

private:
    gc_handle handle_ = 0;
};
template <class T> handle(T *) -> handle<T>;

/// Keeps an object alive and in place, for code that holds its address where nothing scans it.
template <class T> class pinned {
public:
    explicit pinned(T *object) : object_(object) {
        if (object && gc_pin(detail::erase(object)) != 0) detail::refuse(gc_last_error());
    }
    pinned(const pinned &other) : pinned(other.object_) {}
    pinned(pinned &&other) noexcept : object_(std::exchange(other.object_, nullptr)) {}
    pinned &operator=(pinned other) noexcept {
        std::swap(object_, other.object_);
        return *this;
    }
    ~pinned() {
        if (object_) gc_unpin(detail::erase(object_));
    }

    T *get() const noexcept { return object_; }
    T *operator->() const noexcept { return object_; }
    std::add_lvalue_reference_t<T> operator*() const noexcept { return *object_; }

private:
    T *object_;
};

/// Carries a pointer in an exception. The C++ runtime keeps an exception in memory from malloc,
/// where a bare pointer is not seen while destructors unwind the stack. Throw a thrown<T>, or make
/// one a field of your exception class. Copying it never throws.
template <class T> class thrown {
public:
    explicit thrown(T *object) : handle_(std::make_shared<const handle<T>>(object)) {}
    thrown(const thrown &) noexcept = default;
    thrown &operator=(const thrown &) noexcept = default;

    T *get() const noexcept { return handle_->get(); }
    T *operator->() const noexcept { return get(); }
    std::add_lvalue_reference_t<T> operator*() const noexcept { return *get(); }

private:
    std::shared_ptr<const handle<T>> handle_;
};

/// Calls `visit` with each reachable object of the tagged class T, as gc_walk does. An exception
/// from it ends the walk, and is passed on.
template <class T, class Visit> void for_each_object(Visit visit) {
    struct walk {
        Visit &visit;
        std::exception_ptr thrown;
    } state{visit, nullptr};
    auto step = [](void *data, void *object) noexcept {
        walk &self = *static_cast<walk *>(data);
#if defined(__cpp_exceptions)
        try {
            self.visit(static_cast<T *>(object));
        } catch (...) {
            self.thrown = std::current_exception();
        }
#else
        self.visit(static_cast<T *>(object));
#endif
        return self.thrown ? 1 : 0;
    };
    if (gc_walk(type_of<T>(), step, &state) != 0) detail::refuse(gc_last_error());
    if (state.thrown) std::rethrow_exception(state.thrown);
}

/// Holds off automatic collections while it lives.
class no_collection {
public:
    no_collection() noexcept { gc_disable(); }
    no_collection(const no_collection &) = delete;
    no_collection &operator=(const no_collection &) = delete;
    ~no_collection() { gc_enable(); }
};

/// Hashes by identity, which survives a move. std::hash of a pointer does not.
struct identity_hash {
    std::size_t operator()(const void *object) const noexcept {
        return object ? gc_hash(detail::erase(object)) : 0;
    }
    template <class T> std::size_t operator()(const handle<T> &object) const noexcept {
        return (*this)(object.get());
    }
};

template <class T, class U> bool operator==(const handle<T> &a, const handle<U> &b) noexcept {
    return a.get() == b.get();
}
template <class T, class U> bool operator!=(const handle<T> &a, const handle<U> &b) noexcept {
    return !(a == b);
}

/// Gives a container untyped collected memory, so that its elements may point to collected
/// objects. The container itself must lie where the collector looks: on a stack, in a global, or
/// in an untyped object. Memory for numbers is not scanned.
template <class T> struct allocator {
    using value_type = T;

    constexpr allocator() noexcept = default;
    template <class U> constexpr allocator(const allocator<U> &) noexcept {}

    T *allocate(std::size_t count) { return static_cast<T *>(detail::allocate_untyped<T>(count)); }
    void deallocate(T *, std::size_t) noexcept {}

    template <class U> constexpr bool operator==(const allocator<U> &) const { return true; }
    template <class U> constexpr bool operator!=(const allocator<U> &) const { return false; }
};

/// The same for a container that may lie anywhere, in memory from `new` too: its memory stays
/// alive until the container gives it back.
template <class T> struct root_allocator {
    using value_type = T;

    constexpr root_allocator() noexcept = default;
    template <class U> constexpr root_allocator(const root_allocator<U> &) noexcept {}

    T *allocate(std::size_t count) {
        void *memory = detail::allocate_untyped<T>(count);
        if (gc_pin(memory) != 0) detail::out_of_memory();
        return static_cast<T *>(memory);
    }
    void deallocate(T *memory, std::size_t) noexcept { gc_unpin(memory); }

    template <class U> constexpr bool operator==(const root_allocator<U> &) const { return true; }
    template <class U> constexpr bool operator!=(const root_allocator<U> &) const { return false; }
};

} // namespace pinfold

#endif
