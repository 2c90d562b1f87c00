//! Guessing which child of an object the program will go to, so that it can be copied next.
//!
//! A search is likelier to take the branch that has more below it. So the children are weighed by
//! a short walk over what has not been copied yet.

use super::item::Item;
use super::tracer::Tracer;
use crate::heap::bitmap::ones;
use crate::heap::object::{Header, Object};

use crate::os::{WORD, cpu};

/// Weighing stops at this many objects. Heavier ones are few enough to stay in the cache.
const HEAVY: usize = 64;
/// Visits that each object copied pays for, and how many can be saved up. A tree needs fewer; a
/// graph, in which every child is heavy, would take many more.
const VISITS: usize = 12;
const SAVINGS: usize = 4096;

impl Tracer {
    /// Follows the scan of an object that pushed `children`.
    pub(super) fn put_heaviest_first(&mut self, children: &mut [Item]) {
        self.visits = (self.visits + VISITS).min(SAVINGS);
        if children.len() < 2 || self.visits < HEAVY {
            return;
        }
        let (mut heaviest, mut most) = (0, 0);
        for (index, &child) in children.iter().enumerate() {
            // The last need only be heavier than the rest.
            let enough = if index + 1 < children.len() { HEAVY } else { most + 1 };
            let weight = self.weigh(child, enough);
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
        let Some((slot, field, _)) = edge.as_edge() else { return 0 };
        let (mut queue, mut len) = ([None; HEAVY], 0);
        let mut add = |word: usize, field, queue: &mut [Option<Object>; HEAVY]| {
            let target = self.format.decode(word, field);
            if len < enough
                && let Some(object) = self.tables.target(target).object_in(self.rules.moves)
            {
                cpu::prefetch(target - WORD);
                (queue[len], len) = (Some(object), len + 1);
            }
            len
        };
        let mut found = add(slot.load(), field, &mut queue);
        let mut next = 0;
        while found < enough
            && let Some(object) = queue[next]
        {
            // Another worker may copy it meanwhile, which leaves its fields as they are.
            let outline = Some(object.header())
                .filter(|header| header.is_header() && !header.has(Header::LEAF))
                .and_then(|header| self.heap.types.outline(header));
            next += 1;
            let Some(outline) = outline else { continue };
            for index in ones(outline.fields) {
                // SAFETY: the outline is that of its own header.
                let slot = unsafe { object.field_unchecked(index * WORD) };
                found = add(slot.load(), outline.field(index), &mut queue);
            }
        }
        found
    }
}
