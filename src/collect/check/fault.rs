//! Under `PINFOLD_STRESS`: explaining a fault in memory that an object has left.
//!
//! This runs in a signal's handler, beside the program's other threads.

use super::plain::Named;
use crate::collect::Runtime;
use crate::heap::block::State;
use crate::heap::graves::Grave;
use crate::heap::values::ADDRESS;
use crate::heap::{Heap, POISON};
use crate::os::foreign::{self, Memory};
use crate::os::print::say;
use crate::os::signal::Masked;
use crate::os::signal::trap::{Fault, Verdict};
use crate::os::{Addr, WORD};

/// So many places are named in the heap, and as many outside it.
const MOST_HOLDERS: usize = 3;
/// The handler's frames and the signal's, which may lie on an alternate stack from `malloc`.
const OWN_FRAMES: usize = 16 << 10;

impl Runtime {
    pub fn judge_fault(&self, fault: &Fault) -> Verdict {
        let heap = self.heap();
        let block = heap.tables.contains(fault.addr).then(|| heap.tables.block_of(fault.addr));
        match block.filter(|&block| heap.pool.is_shut(block)) {
            // The program has left a link or a root there, which does no harm without stress.
            Some(block)
                if heap.pool.is_collecting()
                    && heap.pool.reopen(block.index()..block.index() + 1) =>
            {
                Verdict::Retry
            }
            Some(_) => {
                explain_trap(heap, fault.addr);
                Verdict::Stop
            }
            None => {
                if fault.is_fatal && fault.registers.iter().any(|&word| is_poison(word)) {
                    explain_poison(heap, fault.registers);
                }
                Verdict::NotOurs
            }
        }
    }
}

/// The program may have taken a tag off it, or added an offset.
fn is_poison(word: usize) -> bool {
    (word ^ usize::from_ne_bytes([POISON; WORD])) & 0x7fff_ffff_0000 == 0
}

#[cold]
#[inline(never)]
fn explain_trap(heap: &Heap, addr: Addr) {
    // No collection can stop this thread, so none begins.
    let _masked = Masked::all();
    match heap.grave_at(addr) {
        Some(grave) => {
            say!("stress: touched offset {} of {grave}", (addr - grave.addr) as isize);
            name_holders(heap, &grave);
        }
        None => say!("stress: touched {addr:?}, where all objects have moved or died"),
    }
}

/// Says where the stale pointer may have come from.
fn name_holders(heap: &Heap, grave: &Grave) {
    let is_stale = |word: usize| Addr(word & ADDRESS) - grave.addr < grave.size;
    let start = "stress: a pointer to it is still";
    let blocks = heap.pool.blocks_with(State::BUMP | State::SPAN);
    let slots =
        blocks.filter(|&it| !heap.pool.is_shut(it)).flat_map(|it| heap.block_words(it).slots());
    let holders = slots.filter(|slot| is_stale(slot.load())).filter_map(|slot| {
        heap.find_live(slot.addr()).map(|holder| (slot.addr() - holder.addr(), holder))
    });
    for (offset, holder) in holders.take(MOST_HOLDERS) {
        say!("{start} at offset {} of {}", offset as isize, Named(heap, holder));
    }
    let (Some(mut memory), mut left) = (Memory::open(), MOST_HOLDERS) else { return };
    for mapping in foreign::mappings().0 {
        memory.each_word(mapping, |place, word| {
            let is_own_frame = place.0.abs_diff(Addr::of(&left).0) < OWN_FRAMES;
            if left > 0 && is_stale(word) && !is_own_frame {
                say!("{start} at {place:?}, outside the heap, perhaps in memory from malloc");
                left -= 1;
            }
        });
    }
}

#[cold]
#[inline(never)]
fn explain_poison(heap: &Heap, registers: &[usize]) {
    let _masked = Masked::all();
    let addrs = registers.iter().map(|word| Addr(word & heap.values.ambiguous_mask()));
    let mut stale = addrs.filter(|&addr| heap.tables.contains(addr) && heap.find(addr).is_none());
    let start = "stress: a register holds what was read from an object that had moved or died";
    match stale.find_map(|addr| heap.grave_at(addr)) {
        Some(grave) => {
            say!("{start}, and another points at {grave}");
            name_holders(heap, &grave);
        }
        None => say!("{start}"),
    }
}
