//! A user's crate that depends on pinfold.

use pinfold::{Field, Root};

struct Node {
    next: Field<Node>,
    number: u64,
}
pinfold::trace!(Node { next });

fn main() -> Result<(), pinfold::Error> {
    let head = Root::new(Node { next: Field::null(), number: 1 })?;
    head.set(&head.next, Some(&Root::new(Node { next: Field::null(), number: 2 })?));
    let worker = std::thread::spawn(pinfold::collect);
    worker.join().expect("the collection succeeds");
    assert_eq!(head.get(&head.next).map(|node| node.number), Some(2));
    Ok(())
}
