//! Fibers: stacks that the program switches between.
//!
//! A switch saves the registers on the stack that it leaves and notes the stack pointer, so all
//! that a suspended fiber holds lies in one known range. Minor collections scan it only while it
//! is recent: after a suspension, and if it has an owner, for as long as it holds something young.
//! Everything that a resumption needs is done on the resumed stack, before any of the program's
//! code runs there.

use super::thread::Critical;
use crate::heap::block::State;
use crate::os::meta::{List, Promise, Stable};
use crate::os::sync::{AtomicUsize, Counter, Guard, Mutex, Relaxed};
use crate::os::{Addr, Words};

/// A fiber's generation and index. Zero stands for a thread's own stack.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct FiberId(pub u64);

impl FiberId {
    pub const HOME: FiberId = FiberId(0);

    fn index(self) -> u32 {
        self.0 as u32
    }
}

#[derive(Default)]
pub struct Fiber {
    index: u32,
    /// Odd while it is in use.
    generation: u32,
    /// It stays when the fiber is freed, since the checker expects stale words there.
    pub stack: Words,
    /// Null unless it is suspended.
    pub sp: Addr,
    pub argument: Addr,
    /// If not null, the stack is a root only while this object lives.
    pub owner: Addr,
    /// It is in some log's list of fibers.
    pub recent: bool,
    /// If not zero, it is in the list of this thread's private nursery.
    pub private_to: u32,
}

impl Fiber {
    pub fn is_live(&self) -> bool {
        self.generation % 2 == 1
    }

    /// It is suspended, and its stack is a root whatever else lives.
    pub fn is_still_root(&self) -> bool {
        !self.sp.is_null() && self.owner.is_null()
    }

    /// The frames of a suspended fiber; empty for any other.
    pub fn frames(&self) -> Words {
        self.stack
            .clip(if self.sp.is_null() { self.stack.end() } else { self.sp }, self.stack.end())
    }

    /// Two more ambiguous words that it holds: its stack may itself be a collected object.
    pub fn extras(&self) -> [Addr; 2] {
        [self.stack.start(), self.argument]
    }
}

#[derive(Default)]
pub struct Fibers {
    table: Stable<Mutex<Fiber>>,
    free: Mutex<List<u32>>,
    live: AtomicUsize,
}

impl Fibers {
    pub fn len(&self) -> u32 {
        self.table.len() as u32
    }

    /// The memory that the records of the live ones take.
    pub fn bytes(&self) -> usize {
        self.live.get() * size_of::<Mutex<Fiber>>()
    }

    pub fn at(&self, index: u32) -> &'static Mutex<Fiber> {
        self.table.get(index as usize).expect("a fiber's index")
    }

    pub fn get(&self, id: FiberId) -> Option<Guard<'static, Fiber>> {
        let fiber = (id != FiberId::HOME).then(|| self.table.get(id.index() as usize))??.lock();
        (fiber.is_live() && u64::from(fiber.generation) == id.0 >> 32).then_some(fiber)
    }

    pub fn release(&self, fiber: &mut Fiber) {
        let Fiber { index, generation, recent, stack, .. } = *fiber;
        let generation = generation.wrapping_add(1);
        *fiber = Fiber { index, generation, recent, stack, ..Fiber::default() };
        self.free.lock().push(index);
        self.live.sub(1);
    }

    /// The top of the fiber whose stack holds `sp`, by looking at them all.
    pub fn search(&self, sp: Addr) -> Option<Addr> {
        let live = self.table.iter().map(Mutex::lock).filter(|fiber| fiber.is_live());
        live.map(|fiber| fiber.stack).find(|stack| stack.contains(sp)).map(Words::end)
    }
}

/// Which stack a thread is on. During a switch it may be on either of two.
#[derive(Default)]
pub struct Running {
    pub current: FiberId,
    pub previous: FiberId,
    /// Where the thread's own stack was left, while it is on a fiber.
    pub home_sp: Addr,
}

impl Running {
    pub(super) fn fiber_top(&self, fibers: &Fibers, sp: Addr) -> Option<Addr> {
        let stacks = [self.current, self.previous].into_iter().filter_map(|id| fibers.get(id));
        stacks.map(|fiber| fiber.stack).find(|stack| stack.contains(sp)).map(Words::end)
    }
}

/// What a suspended stack remembers, in the frame of the switch, for when it is resumed.
#[derive(Clone, Copy)]
pub struct Suspension {
    fiber: FiberId,
    sp: Addr,
    stops: u32,
    /// The thread and the epoch of its private nursery.
    nursery: (u32, u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SwitchError {
    NoSuchFiber,
    /// The caller is not on the stack that the last switch named.
    UnknownStack,
}

/// What a collection lists of each fiber, at most, with room for the lists to grow (RESERVE).
const ROOM_IN_A_PAUSE: usize = 128;

impl Critical {
    fn make_recent(&mut self, fiber: &mut Fiber) {
        if !std::mem::replace(&mut fiber.recent, true) {
            self.own.log.fibers.push(fiber.index);
        }
    }

    /// `None` if there is no room.
    pub fn new_fiber(&mut self, stack: Words, argument: Addr) -> Option<FiberId> {
        self.publish(argument);
        let fibers = &self.world.fibers;
        let reused = fibers.free.lock().pop().map(|index| fibers.at(index));
        let make = |index| {
            Promise::of(ROOM_IN_A_PAUSE)?.keep_for_good();
            Some(Mutex::new(Fiber { index: index as u32, ..Fiber::default() }))
        };
        let mut fiber = reused.or_else(|| fibers.table.push(make))?.lock();
        fibers.live.add(1);
        (fiber.generation, fiber.stack, fiber.argument) = (fiber.generation + 1, stack, argument);
        self.make_recent(&mut fiber);
        Some(FiberId(u64::from(fiber.generation) << 32 | u64::from(fiber.index)))
    }

    pub fn set_fiber_owner(&mut self, id: FiberId, owner: Addr) -> bool {
        self.publish_registered(owner);
        let Some(mut fiber) = self.world.fibers.get(id) else { return false };
        fiber.owner = owner;
        self.make_recent(&mut fiber);
        true
    }

    /// Notes that the current stack, with all that it holds above `sp`, is about to be left.
    pub fn suspend(&mut self, to: FiberId, sp: Addr) -> Result<Suspension, SwitchError> {
        let (fibers, from) = (&self.world.fibers, self.own.running.current);
        if to != FiberId::HOME && fibers.get(to).is_none() {
            return Err(SwitchError::NoSuchFiber);
        }
        match fibers.get(from) {
            Some(fiber) if !fiber.stack.contains(sp) => return Err(SwitchError::UnknownStack),
            Some(mut fiber) => {
                (fiber.sp, fiber.argument) = (sp, Addr::NULL);
                self.make_recent(&mut fiber);
                let id = self.thread.id();
                if self.own.nursery.active && std::mem::replace(&mut fiber.private_to, id) != id {
                    self.own.nursery.fibers.push(fiber.index);
                }
            }
            // It has freed itself, and will not be resumed.
            None if from != FiberId::HOME => {}
            None if self.own.stack.contains(sp) => self.own.running.home_sp = sp,
            None => return Err(SwitchError::UnknownStack),
        }
        (self.own.running.previous, self.own.running.current) = (from, to);
        let nursery = (self.thread.id(), self.own.nursery.epoch);
        Ok(Suspension { fiber: from, sp, stops: self.world.stop_count(), nursery })
    }

    /// Notes that the thread is back on a suspended stack. Fails with the id of another thread
    /// whose private objects the stack may hold; that thread's nursery must be shared first.
    pub fn resume(&mut self, suspension: Suspension) -> Result<(), u32> {
        let Suspension { fiber: id, sp, stops, nursery } = suspension;
        (self.own.running.previous, self.own.running.current) = (FiberId::HOME, id);
        let frames = match self.world.fibers.get(id) {
            Some(fiber) if ![0, self.thread.id()].contains(&fiber.private_to) => {
                return Err(fiber.private_to);
            }
            Some(mut fiber) => {
                fiber.sp = Addr::NULL;
                fiber.stack.clip(sp, fiber.stack.end())
            }
            None if id != FiberId::HOME => return Ok(()),
            None => {
                self.own.running.home_sp = Addr::NULL;
                // SAFETY: the thread is on this stack.
                unsafe { Words::between(sp, self.own.stack.top) }
            }
        };
        // HELD: collections have passed over this stack, and its structs take plain stores again.
        if id != FiberId::HOME && stops != self.world.stop_count() {
            let (heap, mask) = (self.heap(), self.heap().values.ambiguous_mask());
            let words = frames.slots().map(|slot| Addr(slot.load() & mask));
            let old = |&addr: &Addr| {
                let state: State = heap.tables.state_at(addr);
                heap.is_old_tagged(addr, state) && !frames.contains(addr)
            };
            self.own.log.held.extend(words.filter(old));
        }
        if self.own.nursery.active && nursery != (self.thread.id(), self.own.nursery.epoch) {
            self.open_structs_on(frames);
        }
        Ok(())
    }
}

// The records count towards the heap's limit, and their chunks are rounded up to a power of two.
const _: () = assert!(size_of::<Mutex<Fiber>>() <= 64);
