/* A type from its members' names. Each of these is an expression that calls gc_define_fields:
 *
 *   PINFOLD_STRUCT(type, fields...)
 *   PINFOLD_ARRAY(element_type, fields...)
 *   PINFOLD_FLEXIBLE(type, last_member, fields...)   a struct that ends in an array of any length
 *
 * The fields, up to 48 in all, are given by kind. A member that does not exist, or does not have 8
 * bytes, does not compile.
 *
 *   PINFOLD_POINTER(members...)   PINFOLD_WEAK(members...)         PINFOLD_INTERIOR(members...)
 *   PINFOLD_VALUE(members...)     PINFOLD_WEAK_VALUE(members...)
 *   PINFOLD_CLEARED_TO(word, fields...)   what these weak fields are cleared to, in place of zero
 *   PINFOLD_EACH(array, fields...)        fields of array[0], and the same of its other elements
 *
 * With no member, the field is the whole element. For example:
 *
 *   PINFOLD_STRUCT(Upvalue, PINFOLD_POINTER(next), PINFOLD_VALUE(closed), PINFOLD_INTERIOR(place))
 *   PINFOLD_STRUCT(Trie, PINFOLD_EACH(children, PINFOLD_POINTER(children[0])))
 *   PINFOLD_FLEXIBLE(Closure, upvalues, PINFOLD_POINTER(function, upvalues[0]))
 *   PINFOLD_ARRAY(Value, PINFOLD_VALUE())
 *   PINFOLD_ARRAY(String *, PINFOLD_CLEARED_TO(TOMBSTONE, PINFOLD_WEAK()))
 *
 * PINFOLD_FIELDS(type, fields...) is the last two arguments of gc_define_fields, for a type that
 * needs flags or another name.
 */
#define PINFOLD_STRUCT(...) pinfold_struct(__VA_ARGS__, pinfold_no_field)
#define PINFOLD_ARRAY(...) pinfold_array(__VA_ARGS__, pinfold_no_field)
#define PINFOLD_FLEXIBLE(type, ...) pinfold_flexible(type, __VA_ARGS__, pinfold_no_field)
#define PINFOLD_FIELDS(...) pinfold_fields(__VA_ARGS__, pinfold_no_field)

#define PINFOLD_POINTER(...) pinfold_map(pinfold_member, PINFOLD_FIELD_POINTER, __VA_ARGS__)
#define PINFOLD_VALUE(...) pinfold_map(pinfold_member, PINFOLD_FIELD_VALUE, __VA_ARGS__)
#define PINFOLD_INTERIOR(...) pinfold_map(pinfold_member, PINFOLD_FIELD_INTERIOR, __VA_ARGS__)
#define PINFOLD_WEAK(...) pinfold_map(pinfold_member, PINFOLD_FIELD_WEAK, __VA_ARGS__)
#define PINFOLD_WEAK_VALUE(...) pinfold_map(pinfold_member, PINFOLD_FIELD_WEAK_VALUE, __VA_ARGS__)
#define PINFOLD_CLEARED_TO(word, ...) pinfold_map(pinfold_cleared, word, __VA_ARGS__)
#define PINFOLD_EACH(array, ...) pinfold_map(pinfold_each, array, __VA_ARGS__)

/* How they work. Until the type is known, a field is a list in parentheses: its kind, its member,
 * its cleared word, a macro that gives its count and stride, and that macro's array. */
#ifdef __cplusplus
extern "C++" {
template <size_t N> inline const gc_field *pinfold_first(const gc_field (&all)[N]) { return all; }
template <class T> inline T *pinfold_null() { return nullptr; }
template <class T> inline uint64_t pinfold_word(T word) { return static_cast<uint64_t>(word); }
template <class T> inline uint64_t pinfold_word(T *at) { return reinterpret_cast<uintptr_t>(at); }
inline uint64_t pinfold_word(decltype(nullptr)) { return 0; }
}
#define pinfold_list(...) pinfold_first({__VA_ARGS__})
#define pinfold_any(type) pinfold_null<type>()
#define pinfold_alignment(type) alignof(type)
#else
#define pinfold_list(...) (const gc_field[]){__VA_ARGS__}
#define pinfold_any(type) ((type *)0)
#define pinfold_word(word) ((uint64_t)(word))
#define pinfold_alignment(type) __alignof__(type)
#endif

#define pinfold_struct(type, ...) \
    gc_define_fields(#type, sizeof(type), 0, pinfold_alignment(type), 0, \
                     pinfold_fields(type, __VA_ARGS__))
#define pinfold_array(type, ...) \
    gc_define_fields(#type "[]", 0, sizeof(type), pinfold_alignment(type), 0, \
                     pinfold_fields(type, __VA_ARGS__))
#define pinfold_flexible(type, last, ...) \
    gc_define_fields(#type, offsetof(type, last), sizeof(pinfold_any(type)->last[0]), \
                     pinfold_alignment(type), 0, pinfold_fields(type, __VA_ARGS__))
#define pinfold_fields(type, ...) \
    pinfold_list(pinfold_map(pinfold_entry, type, __VA_ARGS__)), pinfold_count(__VA_ARGS__)

#define pinfold_no_field (0, , 0, pinfold_never, )
#define pinfold_member(kind, member) (kind, member, 0, pinfold_once, )
#define pinfold_cleared(word, field) pinfold_call(pinfold_with_word, word, pinfold_open field)
#define pinfold_each(array, field) pinfold_call(pinfold_with_array, array, pinfold_open field)
#define pinfold_entry(type, field) pinfold_call(pinfold_with_type, type, pinfold_open field)
#define pinfold_with_word(word, kind, member, was, repeat, array) \
    (kind, member, word, repeat, array)
#define pinfold_with_array(array, kind, member, word, repeat, was) \
    (kind, member, word, pinfold_not_nested_##repeat, array)
#define pinfold_with_type(type, kind, member, word, repeat, array) \
    {kind, pinfold_second(pinfold_is_whole_##member, pinfold_offset, ~)(type, member, kind), \
     repeat(type, array), pinfold_word(word)}
#define pinfold_never(type, array) 0, 0
#define pinfold_once(type, array) 1, 0
#define pinfold_not_nested_pinfold_once(type, array) \
    sizeof(pinfold_any(type)->array) / sizeof(pinfold_any(type)->array[0]), \
        sizeof(pinfold_any(type)->array[0])
#define pinfold_is_whole_ ~, pinfold_whole
#define pinfold_whole(type, member, kind) pinfold_must_have_8_bytes(kind ? sizeof(type) : 8)
#define pinfold_offset(type, member, kind) \
    offsetof(type, member) + pinfold_must_have_8_bytes(sizeof(pinfold_any(type)->member))
#define pinfold_must_have_8_bytes(size) 0 * sizeof(char[(size) == 8 ? 1 : -1])

#define pinfold_open(...) __VA_ARGS__
#define pinfold_call(macro, ...) macro(__VA_ARGS__)
#define pinfold_second(...) pinfold_second_of(__VA_ARGS__)
#define pinfold_second_of(first, second, ...) second
#define pinfold_join(left, right) pinfold_paste(left, right)
#define pinfold_paste(left, right) left##right
#define pinfold_map(f, x, ...) \
    pinfold_join(pinfold_map_, pinfold_count(__VA_ARGS__))(f, x, __VA_ARGS__)
