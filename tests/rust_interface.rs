//! The crate as a dependency sees it.

use pinfold::{Field, Gc, Layout, Root, Trace};

struct Node {
    left: Field<Node>,
    right: Field<Node>,
    key: u64,
}
pinfold::trace!(Node { left, right });

fn leaf(key: u64) -> Root<Node> {
    Root::new(Node { left: Field::null(), right: Field::null(), key }).unwrap()
}

/// Collects, and overwrites what was freed.
fn churn() {
    for _ in 0..3 {
        pinfold::collect();
        for _ in 0..20_000 {
            Gc::new(Node { left: Field::null(), right: Field::null(), key: u64::MAX }).unwrap();
        }
    }
}

#[test]
fn roots_hold_from_a_vec_and_fields_follow_moves() {
    let parents: Vec<Root<Node>> = (0..500).map(leaf).collect();
    churn();
    for parent in &parents {
        parent.set(&parent.left, Some(&leaf(parent.key + 1000)));
    }
    let addresses = || -> Vec<usize> {
        parents.iter().map(|parent| parent.left.get().unwrap().as_ptr().addr()).collect()
    };
    let before = addresses();
    churn();
    assert_ne!(addresses(), before, "no object moved");
    for parent in &parents {
        assert_eq!(parent.get(&parent.left).unwrap().key, parent.key + 1000);
        assert!(parent.get(&parent.right).is_none());
    }
}

fn build(depth: u32, key: u64) -> Option<Gc<Node>> {
    let below = depth.checked_sub(1)?;
    let (left, right) = (build(below, 2 * key), build(below, 2 * key + 1));
    // SAFETY: both pointers have been only on the stack, and go straight into the new node.
    let node = unsafe { Node { left: Field::new(left), right: Field::new(right), key } };
    Some(Gc::new(node).unwrap())
}

fn sum(tree: Option<Gc<Node>>) -> u64 {
    // SAFETY: the pointer has been only on the stack.
    let node = tree.map(|tree| unsafe { tree.as_ref() });
    node.map_or(0, |node| node.key + sum(node.left.get()) + sum(node.right.get()))
}

#[test]
fn bare_pointers_live_on_the_stack() {
    let tree = build(16, 1);
    churn();
    assert_eq!(sum(tree), 65535 * 65536 / 2);
}

#[test]
fn roots_cross_threads() {
    let shared = leaf(0);
    let workers: Vec<_> = (1..=4)
        .map(|key| {
            let shared = shared.clone();
            std::thread::spawn(move || {
                let own = leaf(key);
                for _ in 0..5 {
                    shared.set(&shared.left, Some(&leaf(key)));
                    pinfold::collect();
                    own.set(&own.left, shared.get(&shared.left).as_ref());
                }
                own
            })
        })
        .collect();
    for (key, worker) in (1..).zip(workers) {
        let own = worker.join().unwrap();
        churn();
        assert_eq!(own.key, key);
        assert!((1..=4).contains(&own.get(&own.left).unwrap().key));
    }
}

#[test]
#[should_panic(expected = "not a traced field of this Node")]
fn a_field_of_another_object_is_refused() {
    let (one, other) = (leaf(1), leaf(2));
    one.set(&other.left, None);
}

#[test]
#[should_panic(expected = "not a traced field of this Forgetful")]
fn a_field_left_out_of_the_list_is_refused() {
    struct Forgetful {
        next: Field<Node>,
    }
    pinfold::trace!(Forgetful {});
    let object = Root::new(Forgetful { next: Field::null() }).unwrap();
    object.set(&object.next, Some(&leaf(1)));
}

#[test]
fn alignment_and_empty_types() {
    #[repr(align(64))]
    struct Wide(u8);
    pinfold::trace!(Wide {});
    struct Empty;
    pinfold::trace!(Empty {});
    for byte in 0..10 {
        let wide = Root::new(Wide(byte)).unwrap();
        assert_eq!((wide.as_gc().as_ptr().addr() % 64, wide.0), (0, byte));
        Root::new(Empty).unwrap();
    }
}

#[test]
fn a_bad_layout_is_an_error() {
    struct Twice(#[expect(dead_code)] Field<Node>);
    // SAFETY: the offset is that of a field. Listing it twice is what the collector must refuse.
    unsafe impl Trace for Twice {
        fn layout() -> &'static Layout {
            static LAYOUT: Layout = Layout::new("Twice", &[0, 0]);
            &LAYOUT
        }
    }
    let error = Gc::new(Twice(Field::null())).err().unwrap();
    assert!(error.to_string().contains("offset"), "{error}");
}

struct Child {
    kept: Field<Node>,
    same: pinfold::Weak<Node>,
    lost: pinfold::Weak<Node>,
}
pinfold::trace!(Child { kept } weak { same, lost });

#[test]
fn a_weak_field_lasts_as_long_as_its_target() {
    let make = |key| {
        let (same, lost) = Default::default();
        let (child, node) =
            (Root::new(Child { kept: Field::null(), same, lost }).unwrap(), leaf(key));
        child.set(&child.kept, Some(&node));
        child.set(child.same.field(), Some(&node));
        child.set(child.lost.field(), Some(&leaf(key)));
        child
    };
    let children: Vec<_> = (0..100).map(make).collect();
    churn();
    for (key, child) in (0..).zip(&children) {
        assert_eq!(child.get(child.same.field()).unwrap().key, key);
    }
    assert!(children.iter().filter(|child| child.get(child.lost.field()).is_none()).count() > 90);
}

#[test]
fn a_limit_below_what_is_alive_is_refused() {
    let refusal = pinfold::set_heap_limit(Some(1)).unwrap_err();
    assert!(refusal.to_string().starts_with("out of memory"), "{refusal}");
    assert_eq!(pinfold::set_heap_limit(None), Ok(()));
}
