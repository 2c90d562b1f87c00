//! Under `PINFOLD_STRESS`: explaining a fault in memory that an object has left.
//!
//! This runs in a signal's handler, beside the program's other threads.

use crate::collect::Runtime;
use crate::heap::{Heap, POISON};
use crate::os::print::say;
use crate::os::signal::Masked;
use crate::os::signal::trap::{Fault, Verdict};
use crate::os::{Addr, WORD};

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
        Some(grave) => say!("stress: touched offset {} of {grave}", (addr - grave.addr) as isize),
        None => say!("stress: touched {addr:?}, where all objects have moved or died"),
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
        Some(grave) => say!("{start}, and another points at {grave}"),
        None => say!("{start}"),
    }
}
