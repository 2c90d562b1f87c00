//! Each thread's thread-locals: the blocks that have a *fixed* place beside its thread pointer, the
//! *late* ones of modules that were loaded later, and the values of its keys.

mod keys;
mod layout;
mod table;

pub use keys::Keys;
pub use layout::{is_public, learn, library_is_fixed, private};
pub use table::{Fingerprint, NEWEST_FRAMES};

use super::loader::{self, Loader};
use super::meta::List;
use super::sync::{Mutex, Relaxed};
use super::thread::Stack;
use super::{Addr, WORD, Words, clib, cpu, local, memory};
use layout::at;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64};
use table::Table;

/// The modules whose blocks may lie anywhere.
struct Late {
    /// What [`loader::loads`] gave before they were listed.
    loads: u64,
    /// The index and the size of each.
    modules: List<(usize, usize)>,
    highest: usize,
    /// The most that they would take of the spare room.
    bytes: usize,
}

const NEVER: u64 = u64::MAX;

/// Locked only in a pause or a critical section.
static LATE: Mutex<Late> =
    Mutex::new(Late { loads: NEVER, modules: List::new(), highest: 0, bytes: 0 });
/// Two things about it that take no lock.
static LISTED_AT: AtomicU64 = AtomicU64::new(NEVER);
static ANY_LATE: AtomicBool = AtomicBool::new(false);

/// The stopped threads whose tables are in doubt, with each table that may be the live one.
static DOUBTS: Mutex<List<(Addr, Option<Table>)>> = Mutex::new(List::new());
static DOUBTING: AtomicBool = AtomicBool::new(false);

/// Lists the late modules anew if any module has been loaded. The world is stopped.
pub fn survey(loader: &Loader) {
    let loads = loader.loads();
    if loads == LISTED_AT.get() {
        return;
    }
    let mut late = LATE.lock();
    late.modules.clear();
    (late.loads, late.highest, late.bytes) = (loads, 0, 0);
    loader.modules(|module| {
        if let Some(it) = module.locals().filter(is_late) {
            late.modules.push((it.index, it.size));
            late.highest = late.highest.max(it.index);
            late.bytes += it.size + it.alignment;
        }
    });
    ANY_LATE.set(!late.modules.is_empty());
    LISTED_AT.set(loads);
}

/// Whether a [`survey`] must come before [`Locals::own`]. May take the loader's lock.
pub fn needs_survey() -> bool {
    if !is_public() || loader::loads() == LISTED_AT.get() {
        return false;
    }
    loader::find(|module| module.locals().filter(is_late)).is_some()
}

fn is_late(locals: &loader::ModuleLocals) -> bool {
    !layout::get().fixed.contains(&layout::own_offset(locals.own_block))
}

/// Call it before the threads that were reviewed run again.
pub fn forget_doubts() {
    if DOUBTING.get() {
        DOUBTING.set(false);
        DOUBTS.lock().clear();
    }
}

/// The calling thread's fixed blocks.
pub fn own_fixed() -> Words {
    Locals(cpu::thread_pointer()).part(&layout::get().fixed)
}

/// Where a thread has its [`local::Local`], unless [`library_is_fixed`].
///
/// # Safety
/// The thread with this thread pointer is alive.
pub(super) unsafe fn librarys(thread: Addr) -> Addr {
    let (module, within) = layout::get().library.expect("the library's block is late");
    // SAFETY: the caller's promise. Such a C library frees no table, and fills all at `dlopen`.
    unsafe { table::block_of(thread, module) + within }
}

/// The thread-locals of one thread, but for its [`Keys`].
#[derive(Clone, Copy)]
pub struct Locals(Addr);

impl Locals {
    /// # Safety
    /// The thread with this thread pointer stays stopped while this is in use, or is the caller.
    pub unsafe fn of(thread_pointer: Addr) -> Locals {
        Locals(thread_pointer)
    }

    /// `offsets` lie among the fixed blocks, or have been found to be readable.
    fn part(self, offsets: &Range<isize>) -> Words {
        // SAFETY: the C library allocates them for the thread's life.
        unsafe { Words::between(at(self.0, offsets.start), at(self.0, offsets.end)) }
    }

    /// Visits them all, but not the library's own. The thread is at `sp`, and was born with `stack`.
    pub fn each(self, stack: Stack, sp: Addr, visit: impl FnMut(Words)) {
        let mut visit = self.sparing_the_librarys(visit);
        self.fixed_parts(&mut visit);
        if ANY_LATE.get() {
            let late = LATE.lock();
            if is_public() && clib::SPARE_ROOM != 0 {
                visit(self.spare_room(clib::SPARE_ROOM + late.bytes, stack, sp));
            }
            self.tables(late.highest, |table| {
                let blocks = late
                    .modules
                    .iter()
                    .filter_map(|&(module, size)| checked(table.block(module)?, size));
                blocks.for_each(&mut visit);
            });
        }
    }

    /// The same for the calling thread, while others run and may load modules.
    pub fn own(stack: Stack, sp: Addr, visit: impl FnMut(Words)) {
        let locals = Locals(cpu::thread_pointer());
        if is_public() {
            return locals.each(stack, sp, visit);
        }
        let mut visit = locals.sparing_the_librarys(visit);
        locals.fixed_parts(&mut visit);
        // SAFETY: the calling thread is here, and not in the loader.
        let table = unsafe { Table::of(locals.0, 0) };
        for (block, whole) in
            (1..=table.length).filter_map(|it| table.block(it).zip(table.allocation(it)))
        {
            // SAFETY: `whole` came from `malloc`, and only this thread frees it.
            visit(unsafe { Words::between(block, whole + libc::malloc_usable_size(whole.ptr())) });
        }
    }

    fn sparing_the_librarys(self, mut visit: impl FnMut(Words)) -> impl FnMut(Words) {
        // SAFETY: the constructor's promise.
        let own = Addr::of(unsafe { local::Local::of(self.0) });
        move |words| {
            let parts = words.around(own, own + size_of::<local::Local>());
            parts.into_iter().filter(|part| !part.is_empty()).for_each(&mut visit)
        }
    }

    fn fixed_parts(self, visit: &mut impl FnMut(Words)) {
        let fixed = self.part(&layout::get().fixed);
        let Some(private) = private() else { return visit(fixed) };
        // A thread on a reused stack has the last one's result there for life.
        let result = at(self.0, private.result);
        fixed.around(result, result + WORD).into_iter().for_each(&mut *visit);
        for slot in self.part(&private.key_blocks).slots() {
            checked(Addr(slot.load()), private.key_block_bytes).map(&mut *visit);
        }
    }

    /// Where a late module may have been given a fixed place after all: within `bytes` of the
    /// others, on the side away from the thread pointer. No table need tell of it.
    fn spare_room(self, bytes: usize, stack: Stack, sp: Addr) -> Words {
        let (fixed, page) = (self.part(&layout::get().fixed), memory::page_size());
        let (start, end) = if local::offset() < 0 {
            let edge = fixed.start().align_down(page);
            let most = memory::longest(bytes + page, |size| memory::can_read(edge - size, edge));
            let start = (edge - most).max(fixed.start() - bytes);
            // Beyond it comes the thread's stack, whose dead part does not count.
            (if (start..fixed.start()).contains(&sp) { sp } else { start }, fixed.start())
        } else {
            let edge = fixed.end().align_up(page);
            let most = memory::longest(bytes + page, |size| memory::can_read(edge, edge + size));
            let end = (edge + most).min(fixed.end() + bytes);
            (fixed.end(), stack.end_over(fixed).map_or(end, |last| last.min(end)))
        };
        // SAFETY: just found to be readable.
        unsafe { Words::between(start, end) }
    }

    /// Visits the thread's table, or each that may be.
    fn tables(self, highest: usize, mut visit: impl FnMut(Table)) {
        if DOUBTING.get() {
            let doubts = DOUBTS.lock();
            let own = || doubts.iter().filter(|doubt| doubt.0 == self.0);
            if own().next().is_some() {
                return own().filter_map(|doubt| doubt.1).for_each(visit);
            }
        }
        // SAFETY: the table is not in doubt.
        visit(unsafe { Table::of(self.0, highest) });
    }

    /// Finds out whether the thread may have stopped while it replaced its table of blocks. The
    /// answer holds until [`forget_doubts`]. It follows the [`survey`].
    ///
    /// # Safety
    /// `remembered` is this thread's.
    pub unsafe fn review(
        self,
        remembered: &mut Fingerprint,
        newest_frames: impl FnOnce() -> [Words; 3],
    ) {
        let note = |table| DOUBTS.lock().push((self.0, table));
        // SAFETY: the caller's promise, and the constructor's.
        let holds = || unsafe {
            remembered.review(self.0, &LATE.lock(), newest_frames, |table| note(Some(table)))
        };
        if ANY_LATE.get() && !holds() {
            note(None);
            DOUBTING.set(true);
        }
    }
}

/// The thread may have stopped while it replaced the block, so the kernel is asked if it can be
/// read.
fn checked(start: Addr, size: usize) -> Option<Words> {
    let can_read = if is_public() { memory::can_read } else { memory::is_readable };
    // SAFETY: just found to be readable, and its thread is not running.
    let words = || unsafe { Words::between(start, start + size) };
    (!start.is_null() && can_read(start, start + size)).then(words)
}
