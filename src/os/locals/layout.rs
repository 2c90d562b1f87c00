//! Where thread-locals lie, which is the same for every thread, and is learnt from one.
//!
//! ELF lays down that the blocks of the modules that came with the process lie next to the thread
//! pointer, and that a word there points at a table of all blocks, by module. The loader tells a
//! thread where its own blocks are, and that shows which word it is and how wide the entries are.

use crate::os::clib::{self, Private};
use crate::os::loader::{self, iterate};
use crate::os::print::fatal;
use crate::os::{Addr, Slot, WORD, cpu, local, sync};
use std::ops::Range;
use std::sync::OnceLock;

/// Offsets are from the thread pointer.
pub(super) struct Layout {
    /// The blocks that have a fixed place.
    pub fixed: Range<isize>,
    /// Where the table is pointed at, and the bytes of an entry, which begins with the block.
    pub table: isize,
    pub entry: usize,
    /// A module that came with the process, and its block. Every table of a thread has that entry,
    /// and no other running thread's does.
    pub landmark: (usize, isize),
    /// If the library's own block is not fixed: its module, and the place of `Local` in it.
    pub library: Option<(usize, usize)>,
    pub private: Option<Private>,
}

static LAYOUT: OnceLock<Layout> = OnceLock::new();

/// Call it first. It may call `malloc`, and waits for any `dlopen`.
pub fn learn() {
    if LAYOUT.get().is_none() {
        let layout = clib::private().and_then(described).or_else(observed).unwrap_or_else(|| {
            fatal!("this C library does not keep its thread-locals as ELF lays down")
        });
        let _ = LAYOUT.set(layout);
    }
}

pub(super) fn get() -> &'static Layout {
    LAYOUT.get().expect("the layout is learnt first")
}

/// The C library's own structures, if they are in use.
pub fn private() -> Option<&'static Private> {
    LAYOUT.get()?.private.as_ref()
}

pub fn library_is_fixed() -> bool {
    LAYOUT.get().is_none_or(|layout| layout.library.is_none())
}

pub fn is_public() -> bool {
    private().is_none()
}

pub(super) fn at(thread: Addr, offset: isize) -> Addr {
    Addr(thread.0.wrapping_add_signed(offset))
}

pub(super) fn own_offset(addr: Addr) -> isize {
    addr.0.wrapping_sub(cpu::thread_pointer().0) as isize
}

/// Visits the index, the extent and the alignment of each block that the calling thread has.
fn own_blocks(mut visit: impl FnMut(usize, Range<isize>, isize)) {
    iterate(|module| {
        if let Some(locals) = module.locals().filter(|locals| !locals.own_block.is_null()) {
            let start = own_offset(locals.own_block);
            visit(locals.index, start..start + locals.size as isize, locals.alignment as isize);
        }
        true
    });
}

fn landmark(fixed: &Range<isize>) -> Option<(usize, isize)> {
    let mut first = None;
    own_blocks(|index, block, _| {
        first = first.or(fixed.contains(&block.start).then_some((index, block.start)));
    });
    first
}

/// Whether the calling thread's table is pointed at from `table`, and has entries of this width.
fn has_shape(table: isize, entry: usize, (module, block): (usize, isize)) -> bool {
    let read = |addr: Addr| {
        let readable = addr.0.is_multiple_of(WORD) && sync::compare(addr, 0) != Err(libc::EFAULT);
        // SAFETY: just found to be readable.
        readable.then(|| Addr(unsafe { Slot::new(addr) }.load()))
    };
    let start = read(at(cpu::thread_pointer(), table)).filter(|start| start.0 as isize > 0);
    start.and_then(|start| read(start + module * entry)).map(own_offset) == Some(block)
}

fn described(private: Private) -> Option<Layout> {
    let (fixed, table, entry) = (private.fixed.clone(), private.table, 2 * WORD);
    let landmark = landmark(&fixed).filter(|&landmark| has_shape(table, entry, landmark))?;
    Some(Layout { fixed, table, entry, landmark, library: None, private: Some(private) })
}

fn observed() -> Option<Layout> {
    /// What ELF may leave between the thread pointer and the first block, besides alignment.
    const GAP: isize = 16;
    let (mut fixed, mut grew) = (0..0, true);
    while std::mem::take(&mut grew) {
        own_blocks(|_, block, alignment| {
            let is_beside = block.start <= fixed.end + GAP + alignment
                && block.end >= fixed.start - GAP - alignment;
            let both = fixed.start.min(block.start)..fixed.end.max(block.end);
            if is_beside && both != fixed {
                (fixed, grew) = (both, true);
            }
        });
    }
    let (mut library, mut landmark) = (None, landmark(&fixed));
    // A thread that starts after a `dlopen` has that module's block beside the fixed ones, and this
    // may be such a thread. Then no block is known to be fixed, and all are found by the table.
    if local::MAY_BE_LATE && loader::loads() != 0 {
        own_blocks(|index, block, _| {
            if block.contains(&local::offset()) {
                library = Some((index, (local::offset() - block.start) as usize));
                (fixed, landmark) = (0..0, Some((index, block.start)));
            }
        });
    }
    let landmark = landmark?;
    let mut shapes = [1, 0, -1].into_iter().flat_map(|table| (1..=4).map(move |it| (table, it)));
    shapes.find_map(|(table, entry)| {
        let (table, entry) = (table * WORD as isize, entry * WORD);
        let layout =
            Layout { fixed: fixed.clone(), table, entry, landmark, library, private: None };
        has_shape(table, entry, landmark).then_some(layout)
    })
}
