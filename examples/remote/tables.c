/* The tables are lists, to keep them short to read. With many references they would be hashed. */
#include "tables.h"

#include "checked.h"

struct exit_link {
    struct exit_link *next;
    struct exit *exit; /* weak */
};

struct peer self, *peers;
static struct exit_link *exits;
static gc_type entry_type, exit_type, exit_link_type;
static uint64_t last_id;

void tables_start(struct process process) {
    self.process = process;
    entry_type = checked_type(PINFOLD_STRUCT(struct entry, PINFOLD_POINTER(next, object)));
    exit_type = checked_type(PINFOLD_STRUCT(struct exit, PINFOLD_POINTER(owner, keeper)));
    exit_link_type =
        checked_type(PINFOLD_STRUCT(struct exit_link, PINFOLD_POINTER(next), PINFOLD_WEAK(exit)));
}

struct peer *find_or_add_peer(struct process process) {
    if (same_process(process, self.process))
        return &self;
    for (struct peer *known = peers; known; known = known->next)
        if (same_process(known->process, process))
            return known;
    struct peer *peer = checked(gc_alloc(sizeof *peer));
    peer->process = process;
    peer->next = peers;
    return peers = peer;
}

void bury(struct peer *peer, const char *why) {
    if (!peer->death)
        peer->death = why;
    peer->entries = NULL;
    peer->result_object = NULL;
}

bool is_exit(void *object) {
    return gc_type_of(object) == exit_type;
}

/* Entries. */

void *find_own(struct name name) {
    if (!same_process(name.owner, self.process))
        return NULL;
    for (struct peer *peer = peers; peer; peer = peer->next)
        for (struct entry *entry = peer->entries; entry; entry = entry->next)
            if (same_name(entry->name, name) && !is_exit(entry->object))
                return entry->object;
    return NULL;
}

/* An object keeps its id for as long as any entry holds it. */
static struct name name_of(void *object) {
    if (is_exit(object))
        return ((struct exit *)object)->name;
    for (struct peer *peer = peers; peer; peer = peer->next)
        for (struct entry *entry = peer->entries; entry; entry = entry->next)
            if (entry->object == object)
                return entry->name;
    return (struct name){self.process, ++last_id};
}

struct name export_reference(struct peer *to, void *object, uint64_t stamp) {
    struct entry *entry = to->entries;
    while (entry && entry->object != object)
        entry = entry->next;
    if (!entry) {
        struct name name = name_of(object);
        entry = checked(gc_new(entry_type));
        *entry = (struct entry){.next = to->entries, .object = object, .name = name};
        to->entries = entry;
    }
    entry->stamp = stamp;
    return entry->name;
}

size_t release_entries(struct peer *from, const struct message *use) {
    size_t spared = 0;
    for (struct entry **link = &from->entries, *entry; (entry = *link);) {
        bool named = message_has(use, entry->name);
        /* The peer wrote its list before this reference could have reached it. */
        bool in_transit = entry->stamp > use->seen;
        spared += !named && in_transit;
        if (named || in_transit)
            link = &entry->next;
        else
            gc_write(link, link, entry->next);
    }
    return spared;
}

size_t count_entries(void) {
    size_t count = 0;
    for (struct peer *peer = peers; peer; peer = peer->next)
        for (struct entry *entry = peer->entries; entry; entry = entry->next)
            count++;
    return count;
}

/* Exits. */

/* Steps `*cursor` over the next live exit, and unlinks those that the collector has cleared. */
static struct exit *next_exit(struct exit_link ***cursor) {
    for (struct exit_link *link; (link = **cursor);) {
        struct exit *exit = link->exit; /* loaded once: from here on the variable keeps it alive */
        if (exit) {
            *cursor = &link->next;
            return exit;
        }
        gc_write(*cursor, *cursor, link->next);
    }
    return NULL;
}

static struct exit *find_exit(struct name name) {
    struct exit_link **cursor = &exits;
    for (struct exit *exit; (exit = next_exit(&cursor));)
        if (same_name(exit->name, name))
            return exit;
    return NULL;
}

static struct exit *new_exit(struct name name, struct peer *keeper) {
    struct peer *owner = find_or_add_peer(name.owner);
    struct exit *exit = checked(gc_new(exit_type));
    /* An exit to this process itself stands for an object that it has released. */
    *exit = (struct exit){.name = name, .owner = owner, .keeper = owner == &self ? NULL : keeper};
    struct exit_link *link = checked(gc_new(exit_link_type));
    *link = (struct exit_link){.next = exits, .exit = exit};
    exits = link;
    return exit;
}

void *import_reference(struct peer *from, struct name name) {
    void *own = find_own(name);
    if (own)
        return own;
    struct exit *exit = find_exit(name);
    if (!exit)
        return new_exit(name, from);
    /* One keeper is enough. The entry that the other has made goes with the next USE. */
    if (exit->keeper && (from == exit->owner || exit->keeper->death))
        gc_write(exit, &exit->keeper, from);
    return exit;
}

void mark_gone(struct name name) {
    struct exit *exit = find_exit(name);
    if (exit)
        exit->keeper = NULL;
}

void list_exits(struct peer *peer, struct message *use, struct message *want) {
    struct exit_link **cursor = &exits;
    for (struct exit *exit; (exit = next_exit(&cursor));) {
        if (!exit->keeper || exit->owner->death)
            continue;
        if (exit->keeper == peer)
            message_add(use, exit->name);
        else if (exit->owner == peer)
            message_add(want, exit->name);
    }
}

size_t count_exits(void) {
    size_t count = 0;
    for (struct exit_link **cursor = &exits; next_exit(&cursor);)
        count++;
    return count;
}
