//! A copy of what the barrier has seen, by which a store that went around it is found.
//!
//! After each collection every reachable tagged object is copied here, and `gc_write` stores into
//! both. A field that differs at the next collection was stored plainly. Only a new struct that a
//! stack held is exempt; see [`super::held`].
//! An immutable object is copied when it is first stored, and frozen.

use super::foreign::Foreign;
use super::held::PlainStore;
use super::plain::Named;
use super::suspects::{Doubt, Sites, site};
use crate::collect::plan::Scope;
use crate::heap::Heap;
use crate::heap::block::State;
use crate::heap::find::Found;
use crate::heap::object::{Header, Object};
use crate::mutator::log::Log;
use crate::mutator::thread::Critical;
use crate::os::memory::Region;
use crate::os::meta::{List, Set};
use crate::os::print::{Text, fatal, say};
use crate::os::sync::{Mutex, Relaxed};
use crate::os::{Addr, Slot, WORD, Words};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

pub struct Checker {
    heap: &'static Heap,
    copy: Region,
    /// Objects whose pointer fields must match the copy.
    watched: Mutex<List<Object>>,
    /// Objects all of which must.
    frozen: Mutex<Set<Object>>,
    /// Objects that a minor collection may move, free or rewrite, and whether each is in `frozen`.
    /// The others among them are watched too. A new large object is one of these.
    young: Mutex<List<(Object, bool)>>,
    /// Those of the watched in which a plain store is only suspect.
    doubtful: Mutex<Set<Object>>,
    pub sites: Sites,
    pub foreign: Foreign,
    /// What had been allocated when a collection was last verified.
    verified_at: AtomicUsize,
    insists: AtomicBool,
}

/// Verifying takes a walk over the whole heap. So in a heap that is more than this many times what
/// was allocated since the last walk, and a little, a routine minor collection goes unverified.
const SPACING: usize = 4;
const ALWAYS: usize = 256 << 10;

impl Checker {
    pub fn new(heap: &'static Heap) -> Checker {
        let copy = heap.pool.mirror.unwrap_or_else(|| fatal!("the heap has no copy to check"));
        let (watched, frozen, young, verified_at, insists) = Default::default();
        let (doubtful, sites, foreign) = Default::default();
        Checker {
            heap,
            copy,
            watched,
            frozen,
            young,
            doubtful,
            sites,
            foreign,
            verified_at,
            insists,
        }
    }

    /// The next collection is verified, whatever its kind.
    pub fn insist(&self) {
        self.insists.set(true);
    }

    /// Whether the collection that is beginning is to be verified.
    pub(in crate::collect) fn is_due(&self, scope: &Scope) -> bool {
        let usage = &self.heap.usage;
        let since = usage.allocated.get() - self.verified_at.get();
        let due = self.insists.swap(false, Ordering::Relaxed)
            || scope.marks_old()
            || scope.region.is_some()
            || scope.ends_marking.is_some()
            || since * SPACING + ALWAYS >= usage.total();
        if due {
            self.verified_at.set(usage.allocated.get());
        }
        due
    }

    /// Follows the tracing of a collection that was not verified, which has scanned the places in
    /// `log`. The old objects that it left in place are still watched.
    pub(super) fn follow(&self, scope: &Scope, log: &Log) {
        let tables = self.heap.tables;
        let (young, mut frozen) = (std::mem::take(&mut *self.young.lock()), self.frozen.lock());
        young.iter().for_each(|(object, _)| _ = frozen.remove(object));
        drop(frozen);
        if scope.takes_step {
            self.retain(|object| !tables.state_at(object.addr()).any(State::MOVING));
        }
        let slots = log.slots.iter().map(|entry| tables.words(entry.addr(), WORD));
        let objects = log.objects.iter().map(|&object| self.payload(object));
        slots.chain(objects).for_each(|words| self.mirror(words).copy_from(words));
    }

    fn mirror(&self, words: Words) -> Words {
        // SAFETY: the copy is mapped wherever the heap is, in which `words` lie.
        unsafe {
            Words::new(
                self.copy.start() + (words.start() - self.heap.tables.memory.start()),
                words.bytes(),
            )
        }
    }

    fn payload(&self, object: Object) -> Words {
        let header = object.header();
        let bytes = self.heap.types.of(header).payload(object.length(header)).unwrap_or(0);
        self.heap.tables.words(object.addr(), bytes.next_multiple_of(WORD))
    }

    fn name(&self, object: Object) -> Named<'_> {
        Named(self.heap, Found::Small(object))
    }

    pub(super) fn watch(&self, object: Object, frozen: bool, plain_store: PlainStore) {
        if plain_store == PlainStore::Suspect {
            self.doubtful.lock().insert(object);
        }
        self.mirror(self.payload(object)).copy_from(self.payload(object));
        if self.heap.tables.state_at(object.addr()).any(State::YOUNG | State::FRESH) {
            self.young.lock().push((object, frozen));
        } else if !frozen {
            self.watched.lock().push(object);
        }
        if frozen {
            self.frozen.lock().insert(object);
        }
    }

    pub(super) fn retain(&self, keep: impl Fn(&Object) -> bool) {
        self.watched.lock().retain(&keep);
        self.young.lock().retain(|(object, _)| keep(object));
        self.frozen.lock().retain(&keep);
    }

    /// Notes that the program has stored or shared `word`.
    pub fn note_stored(&self, word: usize) {
        let addr = Addr(word & self.heap.values.ambiguous_mask()).align_down(WORD);
        if !self.heap.is_private(addr)
            && let Some(object) = self.heap.find_exact(addr).and_then(Found::tagged)
            && object.header().has(Header::IMMUTABLE)
            && !self.frozen.lock().contains(&object)
        {
            self.watch(object, true, PlainStore::Wrong);
        }
    }

    /// The same as [`Checker::note_write`] for one word, which the program has called a field.
    pub fn note_field(&self, critical: &Critical, holder: Addr, slot: Slot) {
        self.note_write(critical, holder, slot.words());
        let object = self.heap.find(holder).and_then(Found::tagged);
        if let Some(object) = object.filter(|&object| self.payload(object).contains(slot.addr())) {
            self.sites.judge_store(self.heap, object, slot);
        }
    }

    /// Checks words that the barrier has just stored into `holder`, and copies them.
    pub fn note_write(&self, _critical: &Critical, holder: Addr, written: Words) {
        let (heap, format) = (self.heap, self.heap.values.format());
        written.slots().for_each(|slot| self.note_stored(slot.load()));
        let Some(object) = heap.find(holder).and_then(Found::tagged) else { return };
        let (of, name) = (heap.types.of(object.header()), self.name(object));
        for slot in written.slots().filter(|slot| self.payload(object).contains(slot.addr())) {
            let offset = slot.addr() - object.addr();
            // Held through the copy, or of two racing stores the earlier could be copied last.
            let frozen = self.frozen.lock();
            if frozen.contains(&object) {
                fatal!(
                    "check: offset {offset} of {name} was written after that immutable object \
                     was stored or shared"
                );
            }
            let target = of.field_at(offset).map(|field| format.decode(slot.load(), field));
            if let Some(target) = target.and_then(|target| heap.find(target)) {
                super::check_declaration(heap, object, slot.addr(), target);
            }
            let word = heap.tables.words(slot.addr(), WORD);
            self.mirror(word).copy_from(word);
        }
    }

    /// Reports any store that went around the barrier, and returns the frozen objects.
    pub(super) fn verify(&self) -> Set<Object> {
        let (heap, format) = (self.heap, self.heap.values.format());
        let differs = |slot: Slot| {
            self.mirror(heap.tables.words(slot.addr(), WORD))
                .slots()
                .any(|copy| copy.load() != slot.load())
        };
        let frozen = std::mem::take(&mut *self.frozen.lock());
        for &object in &frozen {
            // The collector itself nulls a dangling field.
            let dangled = |slot: Slot| {
                slot.load() == 0
                    && heap
                        .types
                        .of(object.header())
                        .field_at(slot.addr() - object.addr())
                        .is_some()
                    && self
                        .mirror(heap.tables.words(slot.addr(), WORD))
                        .slots()
                        .all(|copy| heap.find(format.strip(copy.load())).is_none())
            };
            if let Some(slot) =
                self.payload(object).slots().find(|&slot| differs(slot) && !dangled(slot))
            {
                let (offset, name) = (slot.addr() - object.addr(), self.name(object));
                fatal!(
                    "check: offset {offset} of {name} was written after that immutable object \
                     was stored or shared"
                );
            }
        }
        let doubtful = std::mem::take(&mut *self.doubtful.lock());
        let young = std::mem::take(&mut *self.young.lock());
        let young = young.into_iter().filter_map(|(object, frozen)| (!frozen).then_some(object));
        for object in std::mem::take(&mut *self.watched.lock()).into_iter().chain(young) {
            let payload = self.payload(object);
            heap.types.of(object.header()).all_fields(object, &mut |slot, field| {
                let target = format.decode(slot.load(), field);
                if payload.contains(slot.addr()) && heap.tables.contains(target) && differs(slot) {
                    let (offset, name) = (slot.addr() - object.addr(), self.name(object));
                    let text = Text::<400>::new(format_args!(
                        "a store without gc_write: offset {offset} of {name} now points at {target:?}"));
 let store = text.as_str();
                    let at = site(heap.types.of(object.header()), offset);
                    if !doubtful.contains(&object) {
                        fatal!("check: {store}");
                    } else if self.sites.should_warn(Doubt::PlainStore, at) {
                        say!("check: warning: {store}, and the struct seems to have been stored before");
                    }
                }
            });
        }
        frozen
    }
}
