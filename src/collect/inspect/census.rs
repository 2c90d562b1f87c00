//! Objects and bytes by type.

use super::Label;
use crate::collect::check::plain::Graph;
use crate::collect::cycle::Pause;
use crate::heap::Heap;
use crate::heap::find::Found;
use crate::os::meta::List;

#[derive(Clone, Copy)]
pub struct Row {
    pub label: Label,
    pub objects: usize,
    /// With headers, and with what a size class rounds up.
    pub bytes: usize,
}

/// One row for each type that has objects, the most bytes first.
pub type Census = List<Row>;

/// Counts what the roots reach.
pub fn reachable(pause: &mut Pause) -> Census {
    let roots = pause.all_roots();
    let graph = Graph::trace(pause, &roots, &mut |_, _, _| true);
    count(pause.heap(), |visit| graph.reached.iter().for_each(|reached| visit(reached.found)))
}

/// Counts all that has not been reclaimed. It needs no tracing and next to no memory, and after
/// a full collection it is nearly the same. The world is stopped, and no collection is running.
pub fn allocated(heap: &Heap) -> Census {
    count(heap, |visit| heap.each_object(visit))
}

fn count(heap: &Heap, objects: impl FnOnce(&mut dyn FnMut(Found))) -> Census {
    let labels =
        [Label::Untyped, Label::Atomic].into_iter().chain(heap.types.iter().map(Label::Tagged));
    let mut rows: Census = labels.map(|label| Row { label, objects: 0, bytes: 0 }).collect();
    objects(&mut |found| {
        let row = &mut rows[match Label::of(heap, found) {
            Label::Untyped => 0,
            Label::Atomic => 1,
            Label::Tagged(of) => 2 + of.word.index(),
        }];
        row.objects += 1;
        row.bytes += found.size();
    });
    rows.retain(|row| row.objects > 0);
    rows.sort_unstable_by_key(|row| (std::cmp::Reverse(row.bytes), row.label.name()));
    rows
}
