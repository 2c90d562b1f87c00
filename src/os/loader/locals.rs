//! Where glibc keeps each thread's thread-locals and its control block.

use super::fork::LOADER_STATE;
use super::{iterate, symbol};
use crate::os::dtv::{self, Fingerprint, Table};
use crate::os::meta::List;
use crate::os::print::fatal;
use crate::os::sync::{Mutex, Relaxed};
use crate::os::{Addr, WORD, Words, cpu, local, memory};
use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};

/// Bytes of thread-locals below a thread pointer, and of control block above it.
static BELOW: AtomicUsize = AtomicUsize::new(0);
static ABOVE: AtomicUsize = AtomicUsize::new(0);
/// Where in the control block the table of `pthread_setspecific` blocks lies; zero if unknown.
static KEYS: AtomicUsize = AtomicUsize::new(0);
/// Where the control block has the thread's result; zero if that is not known.
static RESULT: AtomicUsize = AtomicUsize::new(0);
/// Where it has the thread's id; zero if that is not known.
static ID: AtomicUsize = AtomicUsize::new(0);
/// The address of glibc's count of threads; zero if unknown.
static THREAD_COUNT: AtomicUsize = AtomicUsize::new(0);
const KEY_BLOCKS: usize = 32;
const KEY_BLOCK_BYTES: usize = 512;

/// A member of one of glibc's structs, as glibc describes it to debuggers.
#[derive(Clone, Copy)]
struct Member {
    offset: usize,
    bytes: usize,
    /// The bytes of one element, if it is described as an array.
    element: usize,
}

impl Member {
    fn named(name: &CStr) -> Option<Member> {
        // SAFETY: every such description is three numbers.
        let [bits, count, offset] = unsafe { *symbol(name)?.ptr::<[u32; 3]>() }.map(|n| n as usize);
        Some(Member { offset, bytes: bits / 8 * count, element: bits / 8 })
    }
}

/// Asks glibc for the layout that it publishes for debuggers and sanitizers. Call it first.
pub fn learn_thread_layout() {
    // SAFETY: each symbol has had this type since it appeared in glibc.
    unsafe {
        let control = symbol(c"_thread_db_sizeof_pthread").map_or(2304, |size| *size.ptr::<u32>());
        let (mut size, mut alignment) = (0usize, 0usize);
        let Some(query) = symbol(c"_dl_get_tls_static_info") else {
            fatal!("this C library does not say where its thread-locals are")
        };
        std::mem::transmute::<Addr, extern "C" fn(*mut usize, *mut usize)>(query)(
            &mut size,
            &mut alignment,
        );
        ABOVE.set(control as usize);
        BELOW.set(size - control as usize);
    }
    let keys = Member::named(c"_thread_db_pthread_specific");
    let differs = |name, same: fn(Member) -> bool| Member::named(name).is_some_and(|it| !same(it));
    if keys.is_some_and(|keys| keys.bytes != KEY_BLOCKS * WORD)
        || differs(c"_thread_db_pthread_key_data_level2_data", |it| it.bytes == KEY_BLOCK_BYTES)
        || differs(c"_thread_db_pthread_dtvp", |it| it.offset == dtv::POINTER)
        || differs(c"_thread_db_dtv_dtv", |it| it.element == dtv::ENTRY)
        || differs(c"_thread_db_dtv_t_pointer_val", |it| it.offset == 0)
    {
        fatal!("this C library lays out its thread-locals in an unknown way")
    }
    KEYS.set(keys.map_or(0, |keys| keys.offset));
    // The result lies just before this.
    let priority = Member::named(c"_thread_db_pthread_schedparam_sched_priority");
    RESULT.set(priority.map_or(0, |priority| priority.offset - WORD));
    ID.set(Member::named(c"_thread_db_pthread_tid").map_or(0, |id| id.offset));
    THREAD_COUNT.set(symbol(c"__nptl_nthreads").unwrap_or_default().0);
    LOADER_STATE.set(symbol(c"_rtld_global").unwrap_or_default().0);
}

/// Takes a thread of the collector's out of glibc's count, or puts it back before it ends. After
/// `pthread_exit` in `main` the process ends when that count falls to zero, and would otherwise stay
/// for good, deaf to every signal.
pub fn adjust_thread_count(change: i32) {
    // SAFETY: the address is null or that of an `unsigned` which glibc changes atomically.
    if let Some(count) = unsafe { Addr(THREAD_COUNT.get()).ptr::<AtomicU32>().as_ref() } {
        count.fetch_add(change as u32, Ordering::Relaxed);
    }
}

/// Where the thread with this thread pointer keeps its id in the kernel, if that is known.
pub fn id_word(thread_pointer: Addr) -> Option<Addr> {
    (ID.get() != 0).then(|| thread_pointer + ID.get())
}

pub fn own_static_locals() -> Words {
    // SAFETY: the calling thread is alive.
    unsafe { Locals::of(cpu::thread_pointer()) }.fixed()
}

/// The thread-locals of one thread.
#[derive(Clone, Copy)]
pub struct Locals(Addr);

impl Locals {
    /// # Safety
    /// The thread with this thread pointer is the caller, or stays stopped while this is in use.
    pub unsafe fn of(thread_pointer: Addr) -> Locals {
        Locals(thread_pointer)
    }

    /// Those of the modules that have a fixed place, and the control block.
    fn fixed(self) -> Words {
        // SAFETY: glibc allocates them together, for the thread's life.
        unsafe { Words::between(self.0 - BELOW.get(), self.0 + ABOVE.get()) }
    }

    /// Visits all that [`Locals::late_block`] does not give, but not the library's own.
    pub fn fixed_parts(self, mut visit: impl FnMut(Words)) {
        let own = self.0 + local::offset() as usize;
        let [below, above] = self.fixed().around(own, own + size_of::<local::Local>());
        visit(below);
        // A thread on a reused stack has the last one's result there for life. With no offset this
        // leaves out only the control block's pointer to itself.
        let result = self.0 + RESULT.get();
        above.around(result, result + WORD).into_iter().for_each(&mut visit);
        if KEYS.get() != 0 {
            // The first block is part of the control block.
            let table = self.0 + KEYS.get();
            for slot in self.fixed().clip(table + WORD, table + KEY_BLOCKS * WORD).slots() {
                checked(Addr(slot.load()), KEY_BLOCK_BYTES).map(&mut visit);
            }
        }
        if self.is_in_doubt() {
            self.doubtful_blocks(visit);
        }
    }

    /// Finds out whether the thread may have stopped while it replaced its table of blocks. The
    /// answer holds until [`forget_doubts`], if the loader was locked before the thread stopped.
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
        if !unsafe { remembered.review(self.0, newest_frames, |table| note(Some(table))) } {
            note(None);
            DOUBTING.set(true);
        }
    }

    fn is_in_doubt(self) -> bool {
        DOUBTING.get() && DOUBTS.lock().iter().any(|&(thread, _)| thread == self.0)
    }

    /// Visits the blocks of every table that may be the thread's.
    fn doubtful_blocks(self, mut visit: impl FnMut(Words)) {
        let doubts = DOUBTS.lock();
        for table in doubts.iter().filter(|doubt| doubt.0 == self.0).filter_map(|doubt| doubt.1) {
            iterate(|module| {
                module.locals().and_then(|locals| block_in(table, locals)).map(&mut visit);
                true
            });
        }
    }

    /// The block that glibc allocated for a module loaded later, if the thread has one.
    pub fn late_block(self, locals: (usize, usize)) -> Option<Words> {
        // SAFETY: the table is not in doubt.
        block_in((!self.is_in_doubt()).then(|| unsafe { Table::of(self.0) })?, locals)
    }

    /// All such blocks of the calling thread, found without the loader's lock.
    pub fn own_late_blocks() -> impl Iterator<Item = Words> {
        // SAFETY: the calling thread is here, and not in the loader.
        let table = unsafe { Table::of(cpu::thread_pointer()) };
        (1..=table.length).filter_map(move |module| table.allocated(module)).map(
            |[block, whole]| {
                // SAFETY: `whole` came from `malloc`, and only this thread frees it.
                unsafe { Words::between(block, whole + libc::malloc_usable_size(whole.ptr())) }
            },
        )
    }
}

/// The stopped threads whose tables are in doubt, with each table that may be the live one.
static DOUBTS: Mutex<List<(Addr, Option<Table>)>> = Mutex::new(List::new());
static DOUBTING: AtomicBool = AtomicBool::new(false);

/// Call it before the threads that were reviewed run again.
pub fn forget_doubts() {
    if DOUBTING.get() {
        DOUBTING.set(false);
        DOUBTS.lock().clear();
    }
}

/// The thread may have stopped while it replaced the block, so the kernel is asked if it can be
/// read.
fn block_in(table: Table, (module, size): (usize, usize)) -> Option<Words> {
    checked(table.allocated(module)?[0], size)
}

fn checked(start: Addr, size: usize) -> Option<Words> {
    let readable = !start.is_null() && memory::is_readable(start, start + size);
    // SAFETY: just found to be readable, and its thread is not running.
    readable.then(|| unsafe { Words::between(start, start + size) })
}
