//! The allocation profile: who allocates, and whose objects stay.
//!
//! The allocators choose objects (`mutator/sampler.rs`). Here the allocating thread takes its call
//! stack for each, and enters it in the table that collections keep up (`mutator/samples.rs`).
//! [`names`] gives the frames their names, and [`pprof`] encodes the file.
//!
//! Nothing here calls `malloc` (NO-MALLOC). A profile is written under the collector's lock with the
//! world running, so the writer is never stopped while it holds a lock of the collector's.

pub mod calls;
mod file;
pub mod names;
mod pprof;

pub use file::finish;

use crate::heap::block::Scan;
use crate::mutator::samples::{ScriptFrame, Site, Sort, Weight};
use crate::mutator::thread::Me;
use crate::os::sync::Relaxed;
use crate::os::unwind::Unwinder;
use crate::os::{self, Addr, loader, stale};
use crate::policy::Collector;
use calls::{MOST_SCRIPT_FRAMES, gc_profile_frame};
use std::ops::Range;
use std::sync::OnceLock;

/// Return addresses are taken to this depth, counting the library's own.
const DEPTH: usize = 64;

struct Stacks {
    unwinder: Unwinder,
    /// The library's code, unless that is part of another module.
    own: Range<Addr>,
}

static STACKS: OnceLock<Stacks> = OnceLock::new();

/// Called once, when the collector has been made.
#[cold]
pub fn start(collector: &'static Collector, path: Option<&[u8]>) {
    if collector.heap().sample_every == 0 {
        return;
    }
    let _lock = collector.lock();
    os::symbols::program_name();
    let own = loader::with_module_at(Addr(start as *const () as usize), |module| {
        let is_ours = module.soname().is_some_and(|it| it.to_bytes().starts_with(b"libpinfold.so"));
        is_ours.then(|| module.range())
    });
    STACKS.get_or_init(|| Stacks {
        unwinder: Unwinder::new(),
        own: own.flatten().unwrap_or_default(),
    });
    path.inspect(|path| file::start(collector, path));
}

/// Follows an allocation on a slow path, and takes a sample if `object` has been chosen.
#[inline(always)]
pub fn note(me: Me, object: Addr) {
    if me.chosen.get() == object.0 && !object.is_null() {
        note_chosen(me, object);
    }
}

#[cold]
#[inline(never)]
fn note_chosen(me: Me, object: Addr) {
    me.chosen.set(0);
    let (heap, size) = (&me.thread().world.heap, me.enter().own.sampler.chosen_size);
    let (sort, label): (_, &[u8]) = match heap.untyped_at(object) {
        Some(cell) if cell.shape.scan() == Scan::Nothing => (Sort::Untyped, b"(atomic)"),
        Some(_) => (Sort::Untyped, b"(untyped)"),
        None => (Sort::Tagged, heap.types.of(heap.tables.object(object).header()).name()),
    };
    record(me, object, size, sort, label);
}

/// Enters a sample of an object that the calling thread has just allocated.
#[inline(always)]
pub fn record(me: Me, object: Addr, size: usize, sort: Sort, label: &'static [u8]) {
    os::keeping_errno(|| take_sample(me, object, size, sort, label));
    // TIDY
    stale::wipe_shallow();
}

#[inline(never)]
fn take_sample(me: Me, object: Addr, size: usize, sort: Sort, label: &'static [u8]) {
    let Some(Stacks { unwinder, own }) = STACKS.get() else { return };
    let mut native = [0; DEPTH];
    let stack = me.enter().own.stack;
    let top = stack.contains(Addr::of(&native)).then_some(stack.top);
    let count = unwinder.callers(&mut native, top);
    let skipped = native[..count].iter().take_while(|&&it| own.contains(&Addr(it))).count();
    let add = |script: &[ScriptFrame]| {
        let critical = me.enter();
        let region = Some(critical.heap().region_at(object)).filter(|it| !it.is_default());
        let name = region.map(|region| critical.heap().regions.account(region).name());
        let region = name.as_ref().map(|name| &name[..]);
        let site = Site { label, region, script, native: &native[skipped..count] };
        let weight = Weight::of(size, critical.heap().sample_every);
        critical.world.samples.add(object, sort, site, weight);
    };
    with_script_frames(me, add);
}

/// Its own frame, so that its arrays and the unwinder's are not on the stack at once.
#[inline(never)]
fn with_script_frames(me: Me, add: impl FnOnce(&[ScriptFrame])) {
    let Some(ask) = calls::frames_callback(me) else { return add(&[]) };
    let mut given = [gc_profile_frame::BLANK; MOST_SCRIPT_FRAMES];
    let count = ask(&mut given);
    // SAFETY: the callback's strings last until the allocation returns. If they lie in objects that
    // move, these arrays on the stack pin them.
    add(&given.map(|frame| unsafe { frame.read() })[..count]);
}
