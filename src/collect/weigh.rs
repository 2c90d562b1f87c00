//! Guessing which child of an object the program will go to, so that it can be copied next.
//!
//! A search is likelier to take the branch that has more below it. So the children are weighed by
//! a short walk over what has not been copied yet.

use super::item::{Item, Sort};
use super::tracer::Tracer;
use crate::heap::bitmap::ones;
use crate::heap::object::{Header, Object};

use crate::os::{Addr, WORD, cpu};

/// Weighing stops at this many objects. Heavier ones are few enough to stay in the cache.
const HEAVY: usize = 64;
/// Visits that each object copied pays for, and how many can be saved up. A tree needs fewer; a
/// graph, in which every child is heavy, would take many more.
const VISITS: usize = 12;
const SAVINGS: usize = 4096;

impl Tracer {
    /// Follows the scan of an object that pushed `children`.
    pub(super) fn put_heaviest_first(&mut self, children: &mut [usize]) {
        self.visits = (self.visits + VISITS).min(SAVINGS);
        if children.len() < 2 || self.visits < HEAVY {
            return;
        }
        let (mut heaviest, mut most) = (0, 0);
        for (index, &child) in children.iter().enumerate() {
            // The last need only be heavier than the rest.
            let enough = if index + 1 < children.len() { HEAVY } else { most + 1 };
            let weight = self.weigh(Item(child), enough);
            self.visits = self.visits.saturating_sub(weight);
            if weight > most {
                (heaviest, most) = (index, weight);
            }
            if most >= HEAVY {
                break;
            }
        }
        children[..=heaviest].rotate_right(1);
    }

    /// Counts the objects that an edge leads to, up to `enough`, which is at most `HEAVY`. One that
    /// is reached twice counts twice.
    fn weigh(&self, edge: Item, enough: usize) -> usize {
        if !edge.is(Sort::Edge) {
            return 0;
        }
        let (mut queue, mut len) = ([Addr::NULL; HEAVY], 0);
        let mut add = |word: usize, field, queue: &mut [Addr; HEAVY]| {
            let target = self.format.decode(word, field);
            if len < enough && self.tables.state_at(target).any(self.rules.moves) {
                cpu::prefetch(target - WORD);
                (queue[len], len) = (target, len + 1);
            }
            len
        };
        let mut found = add(self.tables.slot(edge.addr()).load(), edge.as_edge().0, &mut queue);
        let mut next = 0;
        while next < found && found < enough {
            // Another worker may copy it meanwhile, which leaves its fields as they are.
            let object = Object::at(queue[next]);
            let outline = Some(object.header())
                .filter(|header| header.is_header() && !header.has(Header::LEAF))
                .and_then(|header| self.heap.types.outline(header));
            next += 1;
            let Some(outline) = outline else { continue };
            for index in ones(outline.fields) {
                found = add(object.field(index * WORD).load(), outline.field(index), &mut queue);
            }
        }
        found
    }
}
