// PINFOLD_CHECK names each mistake that a program can make, and aborts.
// run: check | check stress | check pause
// each: expect=abort
#include "heap.h"

struct account {
    uint64_t id;
    struct node *unused, *owner;
};

static struct account **accounts;

static gc_type define_account(uint64_t flags) {
    static const size_t offsets[] = {8, 16};
    gc_layout layout = {.struct_size = sizeof layout, .name = "account", .flags = flags,
                        .size = sizeof(struct account), .pointer_offsets = offsets,
                        .pointer_count = 2};
    return gc_define_layout(&layout);
}

static gc_type account_type;

static void make_account(void) {
    accounts = (struct account **)new_vector(1);
    gc_write(accounts, accounts, gc_new(account_type));
}

static void make_old_account(uint64_t flags) {
    account_type = define_account(flags);
    elsewhere(make_account);
    collect_every_way();
    age();
}

static void store_plainly(void) { accounts[0]->owner = new_node(1); }
static void store_with_barrier(void) { WRITE(accounts[0], owner, new_node(1)); }

// each: stderr="^pinfold: .*offset 16 of the .account." stderr=gc_write
TEST(a_store_that_forgot_the_barrier) {
    make_old_account(0);
    elsewhere(store_plainly);
    age();
}

// each: expect=0
TEST(the_same_store_with_the_barrier) {
    make_old_account(0);
    elsewhere(store_with_barrier);
    age();
    CHECK_NODE(accounts[0]->owner, 1);
}

static struct node **large;
static void store_plainly_into_large(void) { large[70000] = new_node(1); }

// each: stderr="^pinfold: .*offset 560000 of the .vector."
TEST(an_array_store_that_forgot_the_barrier) {
    large = new_vector(100000);
    collect_every_way();
    elsewhere(store_plainly_into_large);
    age();
}

static void store_interior(void) { WRITE(accounts[0], owner, &new_node(1)->value); }

// each: stderr="^pinfold: .*offset 16 of the .account."
TEST(a_field_that_points_into_the_middle_of_an_object) {
    make_old_account(0);
    elsewhere(store_interior);
    collect_every_way();
}

// each: stderr="^pinfold: .*offset 16 of the .account." stderr=immutable
TEST(a_late_write_to_an_immutable_object) {
    make_old_account(PINFOLD_IMMUTABLE);
    elsewhere(store_with_barrier);
    collect_every_way();
}

// each: stderr="^pinfold: .*offset 16 of the .account." stderr=node stderr=declar
TEST(a_store_that_breaks_a_declaration) {
    make_old_account(0);
    CHECK_EQ(gc_declare_field(account_type, 16, &account_type, 1), 0);
    elsewhere(store_with_barrier);
    collect_every_way();
}

static void *volatile escaped;

static void collect_privately(void) {
    for (size_t i = 0; i < scaled(1000000); i++)
        keep(new_node(0));
}

// each: stderr="^pinfold: .*account" stderr=gc_share stderr=global
TEST(a_private_pointer_in_a_global) {
    CHECK_EQ(gc_private_nursery(1), 0);
    escaped = gc_new(define_account(0));
    collect_privately();
}

// each: stderr="^pinfold: .*account" stderr=gc_share stderr=untyped
TEST(a_private_pointer_in_an_untyped_object) {
    void *volatile *untyped = gc_alloc(64);
    CHECK_EQ(gc_private_nursery(1), 0);
    untyped[2] = gc_new(define_account(0));
    collect_privately();
    keep((void *)untyped);
}
