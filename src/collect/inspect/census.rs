//! Objects and bytes by type, and by region.

use super::Label;
use crate::collect::check::plain::Graph;
use crate::collect::cycle::Pause;
use crate::heap::Heap;
use crate::heap::find::Found;
use crate::heap::regions::RegionId;
use crate::os::meta::{List, Map, Sorting};

#[derive(Clone, Copy)]
pub struct Row {
    pub label: Label,
    pub region: RegionId,
    pub objects: usize,
    /// With headers, and with what a size class rounds up.
    pub bytes: usize,
}

/// One row for each type that has objects in a region, the most bytes first.
pub type Census = List<Row>;

/// Counts what the roots reach. `file` says which region's rows the objects of each go in, if any.
pub fn reachable(pause: &mut Pause, file: impl Fn(RegionId) -> Option<RegionId>) -> Census {
    let (heap, roots) = (pause.heap(), pause.all_roots());
    let graph = Graph::trace(pause, &roots, &mut |_, _, _| true);
    let mut tally = Tally::new(heap);
    for found in graph.reached.iter().map(|reached| reached.found) {
        file(heap.region_of(found)).inspect(|&region| tally.add(found, region));
    }
    tally.rows()
}

/// Counts all that has not been reclaimed, as if it were in the default region. It needs no tracing
/// and next to no memory, and after a full collection it is nearly the same. The world is stopped,
/// and no collection is running.
pub fn allocated(heap: &Heap) -> Census {
    let mut tally = Tally::new(heap);
    heap.each_object(|found| tally.add(found, RegionId::DEFAULT));
    tally.rows()
}

struct Tally<'h> {
    heap: &'h Heap,
    /// Those of the default region, by the number of their label.
    rows: Census,
    others: Map<(RegionId, usize), Row>,
}

impl Tally<'_> {
    fn new(heap: &Heap) -> Tally<'_> {
        let labels =
            [Label::Untyped, Label::Atomic].into_iter().chain(heap.types.iter().map(Label::Tagged));
        let empty = |label| Row { label, region: RegionId::DEFAULT, objects: 0, bytes: 0 };
        Tally { heap, rows: labels.map(empty).collect(), others: Map::default() }
    }

    fn add(&mut self, found: Found, region: RegionId) {
        let label = Label::of(self.heap, found);
        let number = match label {
            Label::Untyped => 0,
            Label::Atomic => 1,
            Label::Tagged(of) => 2 + of.word.index(),
        };
        let row = match region {
            RegionId::DEFAULT => &mut self.rows[number],
            _ => {
                let empty = Row { label, region, objects: 0, bytes: 0 };
                self.others.entry((region, number)).or_insert(empty)
            }
        };
        row.objects += 1;
        row.bytes += found.size();
    }

    fn rows(mut self) -> Census {
        self.rows.retain(|row| row.objects > 0);
        self.rows.extend(self.others.into_values());
        let order = |row: &Row| (std::cmp::Reverse(row.bytes), row.label.name(), row.region.0);
        self.rows.sort_plainly(order);
        self.rows
    }
}
