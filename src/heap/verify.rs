//! The heap's own invariants and counts, which `PINFOLD_CHECK` verifies after a collection.

use super::block::{BlockId, State};
use super::bump::MIXED;
use super::{BLOCK, Heap, Load};
use crate::os::meta::List;
use crate::os::print::{Escaped, fatal};
use crate::os::sync::Relaxed;

/// Every state that a block may have between collections.
const STATES: [State; 8] = [
    State::FREE,
    State::SPAN,
    State::SPAN.with(State::FRESH),
    State::BUMP,
    State::BUMP.with(State::CANDIDATE),
    State::BUMP.with(State::YOUNG),
    State::BUMP.with(State::YOUNG).with(State::AGED),
    State::BUMP.with(State::YOUNG).with(State::PRIVATE),
];

impl Heap {
    /// Aborts with a line that names the first that is broken. The world is stopped.
    pub fn verify(&self) {
        let (mut in_use, mut old) = (0, [0; 3]);
        for id in self.tables.mapped_runs(self.pool.extent()).flatten() {
            let id = BlockId(id as u32);
            if self.tables.state(id) == State::FREE && self.pool.is_shut(id) {
                continue;
            }
            let (state, used) = (self.tables.state(id), self.tables.block(id).used.get() as usize);
            if let Err(fault) = self.verify_block(id, state) {
                let (start, state) = (self.tables.start(id), state.0);
                fatal!("check: the collector's block at {start:?}, in state {state:#x}, {fault}");
            }
            in_use += if state == State::FREE { 0 } else { BLOCK };
            if state.is_old_bump() {
                old[Load::Tagged as usize] += used;
            } else if self.is_in_limbo(id) {
                old[Load::Leaf as usize] += BLOCK;
            } else if self.is_head(id) {
                old[self.load(id) as usize] += used;
            }
        }
        // Blocks that a thread has claimed and not yet begun still have the state of free ones.
        if in_use > self.pool.used() {
            fatal!(
                "check: the collector counts {} bytes of blocks, not {in_use}",
                self.pool.used()
            );
        }
        let loads = [(Load::Tagged, "tagged"), (Load::Words, "untyped"), (Load::Leaf, "unscanned")];
        for (load, name) in loads {
            let (counted, found) = (self.usage.old(load), old[load as usize]);
            if counted != found {
                fatal!("check: the collector counts {counted} old {name} bytes, not {found}");
            }
        }
        if self.regions.in_use() {
            self.verify_regions();
        }
    }

    fn verify_regions(&self) {
        let mut counts: List<usize> = [0].into_iter().collect();
        counts.extend(self.regions.accounts().map(|_| 0));
        self.count_regions(|region, bytes| counts[usize::from(region.0)] += bytes);
        for (account, &found) in self.regions.accounts().zip(&counts[1..]) {
            if account.bytes() != found {
                let (name, counted) = (account.name(), account.bytes());
                let name = Escaped(&name);
                fatal!("check: the collector counts {counted} bytes in \"{name}\", not {found}");
            }
        }
    }

    fn is_in_limbo(&self, id: BlockId) -> bool {
        self.tables.limbo()[0].get(id.index())
    }

    fn verify_block(&self, id: BlockId, state: State) -> Result<(), &'static str> {
        let tables = &self.tables;
        let bits =
            || id.words().map(|at| (tables.starts.word(at).get(), tables.white.word(at).get()));
        require(STATES.contains(&state), "has a state that no block may have")?;
        let (is_free, in_limbo) = (tables.free()[0].get(id.index()), self.is_in_limbo(id));
        if is_free || in_limbo {
            let expected = if is_free { State::FREE } else { State::SPAN };
            require(
                state == expected && is_free != in_limbo,
                "is in use and in a set of free blocks",
            )?;
            return require(bits().all(|both| both == (0, 0)), "is free and has object bits");
        }
        require(
            bits().all(|(starts, white)| white & !starts == 0),
            "has a white bit but no object",
        )?;
        if state.any(State::SPAN) {
            let head = tables.shape(id).head();
            let is_inside = head <= id && id < head.plus(tables.block(head).blocks.get() as usize);
            require(is_inside && self.is_head(head), "lies outside its span")
        } else if state.any(State::YOUNG) {
            require(bits().all(|(_, white)| white == 0), "is young and has white bits")
        } else if state.any(State::BUMP) && self.is_swept(id) {
            // WHITE
            let is_ready = self.marking.get() || bits().all(|(starts, white)| starts == white);
            require(is_ready, "has a black object, though no marking runs")?;
            self.verify_objects(id)
        } else {
            Ok(())
        }
    }

    /// Those of an old block that has been swept.
    fn verify_objects(&self, id: BlockId) -> Result<(), &'static str> {
        let (block, mut end, mut bytes) = (self.tables.block(id), self.tables.start(id), 0);
        for object in self.started_objects(id) {
            let header = object.header();
            let of = self.types.by_index(header.index()).filter(|_| header.is_header());
            let partition = of.ok_or("has a start bit but no header")?.partition.get();
            require(
                [MIXED, partition].contains(&block.partition.get()),
                "has a type of another partition",
            )?;
            require(object.start() >= end, "has objects that overlap")?;
            (end, bytes) = (object.start() + header.size(), bytes + header.size());
        }
        require(end <= self.tables.start(id.plus(1)), "has an object that ends beyond it")?;
        require(bytes as u64 == block.used.get(), "has another count of bytes than its objects")
    }
}

fn require(holds: bool, fault: &'static str) -> Result<(), &'static str> {
    holds.then_some(()).ok_or(fault)
}
