/* Lists and tables. Each has a buffer that doubles. */
#include "vm.h"

static uint32_t doubled(uint32_t capacity) {
    if (capacity >= 1u << 30)
        fail("a list or a map is too long");
    return capacity < 2 ? 4 : 2 * capacity;
}

List *new_list(size_t capacity) {
    Value *items = capacity ? new_buffer(capacity) : NULL;
    List *list = NEW(List, LIST);
    list->count = 0;
    list->capacity = capacity;
    list->items = items;
    return list;
}

static void grow_list(List *list) {
    uint32_t capacity = doubled(list->capacity);
    Value *items =
        list->items ? grow_buffer(list->items, list->capacity, capacity) : new_buffer(capacity);
    set_pointer(list, &list->items, items);
    list->capacity = capacity;
}

inline void list_push(List *list, Value item) {
    if (list->count == list->capacity)
        grow_list(list);
    set_element(list->items, list->count++, item);
}

void list_insert(List *list, size_t index, Value item) {
    if (list->count == list->capacity)
        grow_list(list);
    copy_elements(list->items, index + 1, list->items + index, list->count++ - index);
    set_element(list->items, index, item);
}

Value list_remove(List *list, size_t index) {
    Value item = list->items[index];
    if (index < --list->count)
        copy_elements(list->items, index, list->items + index + 1, list->count - index);
    set_element(list->items, list->count, NIL);
    return item;
}

/* Zero and minus zero are one key, whose bits must not be those of a free place. */
static Value as_key(Value value) { return value == number(0.0) ? number(-0.0) : value; }

static inline uint32_t hash_of(Value key) {
    if (!is_object(key))
        return hash_bits(key ^ FLIP);
    return is_a(STRING, key) ? ((String *)unboxed(key))->hash : identity_hash(unboxed(key));
}

/* The index in `pairs` of the key, or of the free place where it would go. */
static inline size_t probe(const Value *pairs, uint32_t capacity, Value key, uint32_t hash) {
    size_t mask = 2 * (size_t)capacity - 1, at = 2 * (size_t)hash & mask;
    while (pairs[at] != key && pairs[at])
        at = (at + 2) & mask;
    return at;
}

static inline Value *find(const Table *table, Value key, uint32_t hash) {
    if (!table->count)
        return NULL;
    Value *pair = table->pairs + probe(table->pairs, table->capacity, key, hash);
    return *pair ? pair + 1 : NULL;
}

Value *table_find(const Table *table, Value key) {
    return find(table, as_key(key), hash_of(as_key(key)));
}

inline Value *table_find_name(const Table *table, const String *name) {
    return find(table, boxed(name), name->hash);
}

static void grow_table(void *owner, Table *table) {
    uint32_t old_capacity = table->capacity, capacity = doubled(old_capacity);
    Value *pairs = new_buffer(2 * (size_t)capacity), *old = table->pairs;
    for (size_t i = 0; i < 2 * (size_t)old_capacity; i += 2) {
        if (!old[i])
            continue;
        size_t at = probe(pairs, capacity, old[i], hash_of(old[i]));
        set_element(pairs, at, old[i]);
        set_element(pairs, at + 1, old[i + 1]);
    }
    set_pointer(owner, &table->pairs, pairs);
    table->capacity = capacity;
    if (old)
        free_buffer(old, 2 * (size_t)old_capacity);
}

static inline void set(void *owner, Table *table, Value key, uint32_t hash, Value value) {
    size_t at = table->capacity ? probe(table->pairs, table->capacity, key, hash) : 0;
    if (!table->capacity || !table->pairs[at]) {
        if (table->count >= table->capacity / 4 * 3) {
            grow_table(owner, table);
            at = probe(table->pairs, table->capacity, key, hash);
        }
        set_element(table->pairs, at, key);
        table->count++;
    }
    set_element(table->pairs, at + 1, value);
}

void table_set(void *owner, Table *table, Value key, Value value) {
    set(owner, table, as_key(key), hash_of(as_key(key)), value);
}

inline void table_set_name(void *owner, Table *table, String *name, Value value) {
    set(owner, table, boxed(name), name->hash, value);
}

/* Later pairs move back into the gap, unless that would put them before their first choice. */
bool table_remove(Table *table, Value key) {
    Value *pairs = table->pairs, *found = table_find(table, key);
    if (!found)
        return false;
    size_t mask = 2 * (size_t)table->capacity - 1, gap = found - 1 - pairs;
    for (size_t at = (gap + 2) & mask; pairs[at]; at = (at + 2) & mask) {
        if (((at - 2 * (size_t)hash_of(pairs[at])) & mask) < ((at - gap) & mask))
            continue;
        set_element(pairs, gap, pairs[at]);
        set_element(pairs, gap + 1, pairs[at + 1]);
        gap = at;
    }
    set_element(pairs, gap, 0);
    set_element(pairs, gap + 1, 0);
    table->count--;
    return true;
}

List *table_keys(const Table *table) {
    List *keys = new_list(table->count);
    for (size_t i = 0; i < 2 * (size_t)table->capacity; i += 2)
        if (table->pairs[i])
            list_push(keys, table->pairs[i] == number(-0.0) ? number(0.0) : table->pairs[i]);
    return keys;
}
