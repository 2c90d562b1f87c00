//! Where the loader and glibc keep globals and thread-locals.

use super::dtv::{self, Remembered, Table};
use super::memory;
use super::meta::List;
use super::sync::{Mutex, Relaxed};
use super::{Addr, Slot, WORD, Words, cpu};
use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};

/// One loaded executable or library.
pub struct Module<'a>(&'a libc::dl_phdr_info);

impl Module<'_> {
    /// Its path; empty for the executable.
    pub fn name(&self) -> &CStr {
        // SAFETY: the loader's name is null or a C string.
        unsafe { self.0.dlpi_name.as_ref().map_or(c"", |name| CStr::from_ptr(name)) }
    }

    fn headers(&self, kind: u32) -> impl Iterator<Item = &libc::Elf64_Phdr> {
        // SAFETY: the loader gives this many headers.
        let all = unsafe { std::slice::from_raw_parts(self.0.dlpi_phdr, self.0.dlpi_phnum.into()) };
        all.iter().filter(move |header| header.p_type == kind)
    }

    fn extent(&self, header: &libc::Elf64_Phdr) -> (Addr, Addr) {
        let start = Addr(self.0.dlpi_addr as usize) + header.p_vaddr as usize;
        (start, start + header.p_memsz as usize)
    }

    /// Its writable data, less what is read-only after relocation.
    pub fn globals(&self) -> impl Iterator<Item = Words> {
        let fixed = self.headers(libc::PT_GNU_RELRO).next().map(|header| self.extent(header));
        let (fixed_start, fixed_end) = fixed.unwrap_or_default();
        let writable = self.headers(libc::PT_LOAD).filter(|load| load.p_flags & libc::PF_W != 0);
        writable
            .map(|header| self.extent(header))
            // SAFETY: a module is unmapped only under the lock that the caller's visit holds.
            .map(|(start, end)| unsafe { Words::between(start, end) })
            .flat_map(move |words| words.around(fixed_start, fixed_end))
            .filter(|words| !words.is_empty())
    }

    /// Its index in each thread's table of thread-local blocks, and the size of its block.
    pub fn locals(&self) -> Option<(usize, usize)> {
        let size = self.headers(libc::PT_TLS).next()?.p_memsz as usize;
        (self.0.dlpi_tls_modid != 0).then_some((self.0.dlpi_tls_modid, size))
    }
}

fn iterate<F: FnMut(Module) -> bool>(mut visit: F) {
    unsafe extern "C" fn each<F: FnMut(Module) -> bool>(
        info: *mut libc::dl_phdr_info,
        _size: usize,
        visit: *mut c_void,
    ) -> i32 {
        // SAFETY: the loader passes a valid `info`, and `iterate` passes its closure.
        unsafe { i32::from(!(*visit.cast::<F>())(Module(&*info))) }
    }
    // SAFETY: `each` matches the closure, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(each::<F>), (&raw mut visit).cast()) };
}

/// Proof that the calling thread holds the lock under which modules come and go. Taken before the
/// world is stopped, it cannot be in the hands of a stopped thread.
pub struct Loader(());

impl Loader {
    /// Runs `work` under the lock, which `dl_iterate_phdr` holds and may take again.
    pub fn lock<T>(work: impl FnOnce(&Loader) -> T) -> T {
        let (mut work, mut result) = (Some(work), None);
        iterate(|first| {
            dtv::MODULES_EVER.set(first.0.dlpi_adds as usize);
            result = work.take().map(|work| work(&Loader(())));
            false
        });
        result.expect("every process has an executable")
    }

    pub fn modules(&self, mut visit: impl FnMut(Module)) {
        iterate(|module| {
            visit(module);
            true
        });
    }
}

/// The loader's lock while it is held across a `fork`; otherwise zero.
static HELD_FOR_FORK: AtomicUsize = AtomicUsize::new(0);

/// How many times the calling thread has locked the recursive mutex at the start of `words`.
fn times_locked(words: Words, tid: i32) -> Option<usize> {
    let mut slots = words.slots().map(Slot::load);
    let (count, owner, kind) = (slots.next()? >> 32, slots.next()? as i32, slots.next()? as i32);
    (owner == tid && kind == libc::PTHREAD_MUTEX_RECURSIVE).then_some(count)
}

unsafe extern "C" {
    safe fn pinfold_sees_fork_handlers() -> bool;
    safe fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
}

/// Takes two locks of glibc's until [`after_fork`], while their holders can still allocate.
pub fn before_fork() {
    hold_for_fork();
    // `fork` takes the lock on the list of streams after every handler has run. Its holder may be
    // in a stream's own functions, or waiting for a stream that is in `malloc`. But where other
    // handlers may run after ours, they may wait for a thread that opens a file.
    if pinfold_sees_fork_handlers() {
        _IO_list_lock();
    }
}

/// Holds the loader's lock. glibc neither takes it for a `fork` nor resets it, so a child could
/// otherwise never collect if some other thread had it. It has no name, but it is the one mutex of
/// the loader's whose count follows the nesting of `dl_iterate_phdr`.
fn hold_for_fork() {
    let (state, tid) = (Addr(LOADER_STATE.get()), super::thread::id());
    Loader::lock(|loader| {
        let mut found = None;
        loader.modules(|module| {
            for globals in module.globals().filter(|globals| globals.contains(state)) {
                let from = |slot: Slot| globals.clip(slot.addr(), globals.end());
                let mut places = globals.clip(state, globals.end()).slots().map(from);
                found = places.rfind(|&place| times_locked(place, tid) == Some(2));
            }
        });
        if let Some(mutex) = found.filter(|&place| times_locked(place, tid) == Some(1)) {
            // SAFETY: it is a recursive mutex, and this thread has it already.
            unsafe { libc::pthread_mutex_lock(mutex.start().ptr()) };
            HELD_FOR_FORK.set(mutex.start().0);
        }
    });
}

pub fn after_fork(in_child: bool) {
    if pinfold_sees_fork_handlers() {
        // SAFETY: `before_fork` locked it. In the child, which is alone, glibc may have reset it.
        unsafe { if in_child { _IO_list_resetlock() } else { _IO_list_unlock() } };
    }
    let mutex = Addr(HELD_FOR_FORK.swap(0, Ordering::Relaxed));
    // SAFETY: `before_fork` locked it. The child's thread has another id, and so cannot unlock it,
    // but it is alone; the first two words hold the state, the count and the owner.
    unsafe {
        match in_child {
            _ if mutex.is_null() => {}
            true => Words::new(mutex, 2 * WORD).fill(0),
            false => _ = libc::pthread_mutex_unlock(mutex.ptr()),
        }
    }
}

/// The address of a global symbol, if the process has it. May call `malloc`.
pub fn symbol(name: &CStr) -> Option<Addr> {
    // SAFETY: `name` is a C string. A failure's message is not left for the program to find.
    unsafe {
        let found = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        if found.is_null() {
            libc::dlerror();
        }
        (!found.is_null()).then(|| Addr::of(found))
    }
}

/// Bytes of thread-locals below a thread pointer, and of control block above it.
static BELOW: AtomicUsize = AtomicUsize::new(0);
static ABOVE: AtomicUsize = AtomicUsize::new(0);
/// Where in the control block the table of `pthread_setspecific` blocks lies; zero if unknown.
static KEYS: AtomicUsize = AtomicUsize::new(0);
/// Where the control block has the thread's result; zero if that is not known.
static RESULT: AtomicUsize = AtomicUsize::new(0);
/// The addresses of glibc's count of threads and of the loader's variables; zero if unknown.
static THREAD_COUNT: AtomicUsize = AtomicUsize::new(0);
static LOADER_STATE: AtomicUsize = AtomicUsize::new(0);
const KEY_BLOCKS: usize = 32;
const KEY_BLOCK_BYTES: usize = 512;

/// A member of one of glibc's structs, as glibc describes it to debuggers.
#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    bytes: usize,
    /// The bytes of one element, if it is described as an array.
    element: usize,
}

impl Field {
    fn named(name: &CStr) -> Option<Field> {
        // SAFETY: every such description is three numbers.
        let [bits, count, offset] = unsafe { *symbol(name)?.ptr::<[u32; 3]>() }.map(|n| n as usize);
        Some(Field { offset, bytes: bits / 8 * count, element: bits / 8 })
    }
}

/// Asks glibc for the layout that it publishes for debuggers and sanitizers. Call it first.
pub fn learn_thread_layout() {
    // SAFETY: each symbol has had this type since it appeared in glibc.
    unsafe {
        let control = symbol(c"_thread_db_sizeof_pthread").map_or(2304, |size| *size.ptr::<u32>());
        let (mut size, mut alignment) = (0usize, 0usize);
        let Some(query) = symbol(c"_dl_get_tls_static_info") else {
            super::print::fatal!("this C library does not say where its thread-locals are")
        };
        std::mem::transmute::<Addr, extern "C" fn(*mut usize, *mut usize)>(query)(
            &mut size,
            &mut alignment,
        );
        ABOVE.set(control as usize);
        BELOW.set(size - control as usize);
    }
    let keys = Field::named(c"_thread_db_pthread_specific");
    let differs = |name, same: fn(Field) -> bool| Field::named(name).is_some_and(|it| !same(it));
    if keys.is_some_and(|keys| keys.bytes != KEY_BLOCKS * WORD)
        || differs(c"_thread_db_pthread_key_data_level2_data", |it| it.bytes == KEY_BLOCK_BYTES)
        || differs(c"_thread_db_pthread_dtvp", |it| it.offset == dtv::POINTER)
        || differs(c"_thread_db_dtv_dtv", |it| it.element == dtv::ENTRY)
        || differs(c"_thread_db_dtv_t_pointer_val", |it| it.offset == 0)
    {
        super::print::fatal!("this C library lays out its thread-locals in an unknown way")
    }
    KEYS.set(keys.map_or(0, |keys| keys.offset));
    // The result lies just before this.
    let priority = Field::named(c"_thread_db_pthread_schedparam_sched_priority");
    RESULT.set(priority.map_or(0, |priority| priority.offset - WORD));
    THREAD_COUNT.set(symbol(c"__nptl_nthreads").unwrap_or_default().0);
    LOADER_STATE.set(symbol(c"_rtld_global").unwrap_or_default().0);
}

/// Takes a thread that never ends out of glibc's count. After `pthread_exit` in `main` the process
/// ends when that count falls to zero, and would otherwise stay for good, deaf to every signal.
pub fn discount_thread() {
    // SAFETY: the address is null or that of an `unsigned` which glibc changes atomically.
    if let Some(count) = unsafe { Addr(THREAD_COUNT.get()).ptr::<AtomicU32>().as_ref() } {
        count.fetch_sub(1, Ordering::Relaxed);
    }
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
        let own = self.0 + super::local::offset() as usize;
        let [below, above] = self.fixed().around(own, own + size_of::<super::local::Local>());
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
    pub unsafe fn review(self, remembered: &mut Remembered, newest_frames: impl FnOnce() -> Words) {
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
