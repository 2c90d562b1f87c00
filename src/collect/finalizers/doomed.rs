//! Kinds of untyped objects whose every death the program is asked about.
//!
//! Such an object has no entry anywhere. A collection finds the dead ones in the bitmaps, lets them
//! survive it, and notes them here as *doomed*. Before the collector's lock is let go, each is
//! freed or spared.

use crate::collect::cycle::Pause;
use crate::collect::tracer::Tracer;
use crate::heap::Heap;
use crate::heap::bitmap::ones;
use crate::heap::block::{BlockId, State};
use crate::heap::kinds::{KINDS, KindId};
use crate::os::Addr;
use crate::os::meta::Lossy;
use crate::os::sync::Relaxed;

/// Up to 64 slots of a span: bit `n` stands for the one `n` sizes after `base`.
#[derive(Clone, Copy)]
pub struct Group {
    pub base: Addr,
    pub mask: u64,
}

#[derive(Default)]
pub struct Doomed {
    /// A bit for each kind that is asked about.
    asked: u32,
    /// Of those, the kinds whose objects keep what they point at reachable while they exist.
    shielding: u32,
    /// In the order of their addresses. One that is lost is found again by a later collection.
    pub groups: Lossy<Group>,
}

const _: () = assert!(KINDS <= u32::BITS as usize);

/// The spans of `kinds` whose white objects `tracer` has not reached and will not.
fn condemned_spans(tracer: &Tracer, kinds: u32) -> impl Iterator<Item = BlockId> + use<> {
    let (heap, states) = (tracer.heap, tracer.condemned_spans());
    let spans = states.filter(|_| kinds != 0).into_iter().flat_map(|it| heap.spans_with(it));
    spans.filter(move |&head| kinds >> heap.tables.shape(head).kind() & 1 != 0)
}

impl Group {
    pub fn objects(self, heap: &Heap) -> impl Iterator<Item = Addr> + use<> {
        let size = heap.tables.cell_at(self.base).shape.size();
        ones(self.mask).map(move |index| self.base + index * size)
    }
}

impl Doomed {
    pub fn set_kind(&mut self, kind: KindId, is_asked: bool, shields: bool) {
        let bit = 1 << kind.index();
        self.asked = self.asked & !bit | if is_asked { bit } else { 0 };
        self.shielding = self.shielding & !bit | if is_asked && shields { bit } else { 0 };
    }

    /// The group that would have `object`, which is the start of a slot, and its bit there.
    fn place_of(&mut self, heap: &Heap, object: Addr) -> Option<(&mut u64, u64)> {
        heap.tables.state_at(object).any(State::SPAN).then_some(())?;
        let cell = heap.tables.cell_at(object);
        let base = object - cell.bit % 64 * cell.shape.size();
        let index = self.groups.binary_search_by_key(&base, |group| group.base).ok()?;
        Some((&mut self.groups[index].mask, 1 << (cell.bit % 64)))
    }

    pub fn contains(&mut self, heap: &Heap, object: Addr) -> bool {
        self.place_of(heap, object).is_some_and(|(mask, bit)| *mask & bit != 0)
    }

    /// False if it was not doomed.
    pub fn spare(&mut self, heap: &Heap, object: Addr) -> bool {
        let place = self.place_of(heap, object).filter(|(mask, bit)| **mask & bit != 0);
        place.map(|(mask, bit)| *mask &= !bit).is_some()
    }
}

impl Tracer {
    /// The state of the spans that are swept after this tracing, if any are.
    fn condemned_spans(&self) -> Option<State> {
        let marked = [State::SPAN, State::FRESH].into_iter().find(|&it| self.rules.marks.any(it));
        marked.filter(|_| !self.rules.only_shades)
    }

    /// Traces what the unreached objects of the shielding kinds point at.
    pub fn shield(&mut self, doomed: &Doomed, mut drain: impl FnMut(&mut Tracer)) {
        for head in condemned_spans(self, doomed.shielding) {
            let heap = self.heap;
            heap.cells(head, |_, white| white).for_each(|cell| self.trace_cell(cell, true));
            drain(self);
        }
    }
}

impl Pause<'_, '_> {
    /// Notes the dead objects of the kinds that are asked about, and keeps them whole. Comes after
    /// all that takes them for dead.
    pub(in crate::collect) fn doom(&mut self, tracer: &mut Tracer) {
        let (runtime, heap) = (self.runtime, self.heap());
        let mut doomed = runtime.doomed.lock();
        let Some(states) = tracer.condemned_spans().filter(|_| doomed.asked != 0) else {
            return;
        };
        // KEPT-BUFFER: a slot that a thread has claimed and not used is no dead object.
        self.prepare_for_sweep(states);
        for head in condemned_spans(tracer, doomed.asked) {
            let shape = heap.tables.shape(head);
            for word in heap.span_words(head) {
                let mask = heap.tables.white.word(word).get();
                if mask == 0 {
                    continue;
                }
                heap.tables.white.word(word).set(0);
                let base = heap.tables.cell(shape, word * 64 - head.first_bit()).words.start();
                doomed.groups.push(Group { base, mask });
            }
        }
        // The objects of a group that was lost are black, and have not been scanned.
        tracer.stack.lost |= doomed.groups.lost;
        let mut drain =
            |tracer: &mut Tracer| tracer.drain_with(&runtime.gang, None, &mut self.record.work);
        for group in doomed.groups.iter() {
            if doomed.shielding >> heap.tables.cell_at(group.base).shape.kind() & 1 == 0 {
                group.objects(heap).for_each(|it| tracer.push_cell(heap.tables.cell_at(it)));
                drain(tracer);
            }
        }
        // They may have led to weak references that were dead too.
        tracer.resolve_dependents(&mut drain);
        tracer.clear_weak(true);
        tracer.clear_dependents();
    }
}
