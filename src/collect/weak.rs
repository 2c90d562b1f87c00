//! Weak references, and all that lives only while something else does.
//!
//! An ephemeron's value depends on its key, and an owned fiber's stack on its owner. Most resolve
//! in a round or two. The rest wait in a table by key while the tracer, in a mode of its own,
//! looks up each object that it reaches; so even the worst order takes linear time.

use super::tracer::{Alone, Mode, Tracer, Watching};
use crate::heap::block::State;
use crate::heap::object::{Header, Object};
use crate::heap::types::Weakness;
use crate::os::meta::{List, Map, Table};
use crate::os::{Addr, WORD};

const PLAIN_ROUNDS: usize = 2;

#[derive(Clone, Copy)]
pub enum Dependent {
    Ephemeron(Object),
    /// By index.
    Fiber(u32),
}

#[derive(Default)]
pub struct AwaitedKeys {
    /// From a key to the last entry that waits for it.
    keys: Map<Addr, usize>,
    /// Each with the entry before it that waits for the same key. Taken when it is resolved.
    waiting: List<(Option<Dependent>, Option<usize>)>,
    ready: List<usize>,
}

impl AwaitedKeys {
    /// Has room for one more that waits, and for all of them to be ready at once.
    fn make_room(&mut self) -> bool {
        let more = self.waiting.len() + 1 - self.ready.len();
        self.keys.make_room() && self.waiting.make_room() && self.ready.make_room_for(more)
    }

    pub fn notify(&mut self, reached: Addr) {
        self.ready.extend(self.keys.remove(&reached));
    }
}

impl Tracer {
    /// Where the object at `addr` is now, if it has been reached or is not condemned.
    pub fn survivor(&self, addr: Addr) -> Option<Addr> {
        let target = self.tables.target(addr);
        let state = target.state();
        if let Some(object) = target.object_in(self.rules.moves) {
            let header = object.header();
            let kept = header.has(Header::KEPT).then_some(addr);
            return if header.is_header() { kept } else { Some(Addr(header.0 as usize)) };
        }
        let condemned = state.any(self.rules.marks) && !self.rules.only_shades;
        let freed =
            state.any(State::SPAN) && !self.tables.starts.get(self.tables.cell_at(addr).bit);
        let dead = freed || condemned && self.heap.is_white_at(addr, state);
        (!dead).then_some(addr)
    }

    /// The same for any address inside an object that cannot have moved, or outside the heap.
    pub fn survives_in_place(&self, addr: Addr) -> bool {
        let state = self.tables.state_at(addr);
        let object = match state.any(self.rules.moves) {
            true => self.heap.started_before(addr).map(Object::addr),
            false if !self.tables.contains(addr) => return true,
            false => self.heap.find(addr).map(|found| found.addr()),
        };
        object.is_some_and(|object| self.survivor(object) == Some(object))
    }

    pub(super) fn scan_weak<M: Mode>(&mut self, object: Object, weakness: Weakness, old: bool) {
        // Its targets were published when it was made.
        if M::PRIVATE {
            return;
        }
        let (alive, header) =
            (self.survivor(self.format.target_of(object, 0)).is_some(), object.header());
        match weakness {
            // This also shades a target that only the concurrent marker can judge.
            Weakness::Short | Weakness::Long if alive => {
                self.any_field::<M>(object.field(0), header.built_in_field(0), old);
            }
            Weakness::Short | Weakness::Long => self.out.weak.push(object),
            Weakness::Ephemeron if alive || self.all_are_strong => {
                self.any_field::<M>(object.field(0), header.built_in_field(0), old);
                self.any_field::<M>(object.field(WORD), header.built_in_field(1), old);
            }
            Weakness::Ephemeron => self.out.dependents.push(Dependent::Ephemeron(object)),
        }
    }

    /// Scans a weak object again, now that its target has been reached.
    fn rescan_weak<M: Mode>(&mut self, object: Object) {
        let state = self.tables.state_at(object.addr());
        let old = !state.any(State::YOUNG | State::MOVING);
        self.whole = Some(object);
        let weakness = self.heap.types.of(object.header()).weakness;
        self.scan_weak::<M>(object, weakness.unwrap_or(Weakness::Long), old);
        self.whole = None;
    }

    fn key(&self, dependent: Dependent) -> Addr {
        match dependent {
            Dependent::Ephemeron(object) => self.format.target_of(object, 0),
            Dependent::Fiber(index) => self.world.fibers.at(index).lock().owner,
        }
    }

    pub(super) fn resolve<M: Mode>(&mut self, dependent: Dependent) {
        let index = match dependent {
            Dependent::Ephemeron(object) => return self.rescan_weak::<M>(object),
            Dependent::Fiber(index) => index,
        };
        let mut fiber = self.world.fibers.at(index).lock();
        fiber.owner = self.root::<M>(fiber.owner);
        let words = fiber.frames().slots().map(|slot| Addr(slot.load()));
        for word in words.chain(fiber.extras()) {
            self.word::<M>(word.0, true);
            if self.heap.counts_past_end(word) {
                self.word::<M>(word.0 - 1, true);
            }
        }
        self.work += fiber.frames().bytes() / WORD;
    }

    /// Resolves the dependents whose keys have been reached, and says whether there were any.
    pub fn resolve_ready<M: Mode>(&mut self) -> bool {
        let mut listed = std::mem::take(&mut self.out.dependents);
        let count = listed.len();
        listed.retain(|&dependent| {
            let is_ready = self.survivor(self.key(dependent)).is_some();
            if is_ready {
                self.resolve::<M>(dependent);
            }
            !is_ready
        });
        let any = listed.len() < count;
        self.out.dependents.append(&mut listed);
        any
    }

    /// Traces until only dependents with unreached keys are left. The stack is empty.
    pub fn resolve_dependents(&mut self, mut drain: impl FnMut(&mut Tracer)) {
        self.resolve_listed(&mut drain);
        while self.has_lost_work() {
            drain(self);
            self.resolve_listed(&mut drain);
        }
    }

    fn resolve_listed(&mut self, drain: &mut impl FnMut(&mut Tracer)) {
        for _ in 0..PLAIN_ROUNDS {
            if !self.resolve_ready::<Alone>() {
                return;
            }
            drain(self);
        }
        loop {
            self.drain::<Watching>();
            if let Some(dependent) = self.out.dependents.pop() {
                self.wait_or_resolve(dependent);
            } else if let Some(entry) = self.awaited.ready.pop() {
                let (dependent, earlier) = std::mem::take(&mut self.awaited.waiting[entry]);
                self.awaited.ready.extend(earlier);
                dependent.into_iter().for_each(|dependent| self.resolve::<Watching>(dependent));
            } else {
                break;
            }
        }
        let unresolved = std::mem::take(&mut self.awaited).waiting.into_iter();
        self.out.dependents.extend(unresolved.filter_map(|(dependent, _)| dependent));
    }

    fn wait_or_resolve(&mut self, dependent: Dependent) {
        let key = self.key(dependent);
        if self.survivor(key).is_some() {
            return self.resolve::<Watching>(dependent);
        }
        if self.out.dependents.lost || !self.awaited.make_room() {
            self.out.dependents.lost = true;
            return;
        }
        let earlier = self.awaited.keys.insert(key, self.awaited.waiting.len());
        self.awaited.waiting.push((Some(dependent), earlier));
    }

    /// Clears or updates the weak fields and references found so far: the short ones, or `all`.
    pub fn clear_weak(&mut self, all: bool) {
        self.settle_weak_fields();
        let mut listed = std::mem::take(&mut self.out.weak);
        listed.retain(|&object| !self.settle_weak(object, all));
        if listed.lost {
            self.each_survivor(&mut |tracer, found| {
                let weakness = |object: &Object| tracer.heap.types.of(object.header()).weakness;
                let is_reference =
                    |it: &Object| matches!(weakness(it), Some(Weakness::Short | Weakness::Long));
                if let Some(object) = found.tagged().filter(is_reference) {
                    tracer.settle_weak(object, all);
                }
            });
        }
        self.out.weak.append(&mut listed);
    }

    /// False if it must wait for the finalizers' objects to be revived.
    fn settle_weak(&mut self, object: Object, all: bool) -> bool {
        let short = self.heap.types.of(object.header()).weakness == Some(Weakness::Short);
        if self.survivor(self.format.target_of(object, 0)).is_some() {
            self.rescan_weak::<Alone>(object);
        } else if short || all {
            object.field(0).store(0);
        } else {
            return false;
        }
        true
    }

    /// Ends what depended on keys that are now known to be dead.
    pub fn clear_dependents(&mut self) {
        for dependent in std::mem::take(&mut self.out.dependents) {
            match dependent {
                Dependent::Ephemeron(object) => object.fields(0, 2 * WORD).fill(0),
                Dependent::Fiber(index) => {
                    self.world.fibers.release(&mut self.world.fibers.at(index).lock());
                }
            }
        }
    }
}
