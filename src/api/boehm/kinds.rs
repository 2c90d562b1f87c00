//! Boehm's numbered object kinds, each of which stands for a kind of the heap.

use std::ffi::{c_int, c_uint};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use super::bridge::{self, heap};
use super::callback::Callback;
use super::descriptors::Descriptor;
use super::free_lists::Lists;
use super::settings::{GC_all_interior_pointers, is_on};
use super::{allocation, give, messages, start};
use crate::heap::block::{Scan, State};
use crate::heap::find::Found;
use crate::heap::kinds::{self as heap_kinds, CustomScan, DISPLACEMENTS, KindId, Marker};
use crate::mutator::untyped::Shortcut;
use crate::os::Words;
use crate::os::sync::{Announced, Relaxed};

// Clients compile these four numbers in.
pub const ATOMIC: c_int = 0;
pub const NORMAL: c_int = 1;
pub const UNCOLLECTABLE: c_int = 2;
pub const ATOMIC_UNCOLLECTABLE: c_int = 3;

/// The bytes added to a size: one, if all interior pointers count. Before `GC_init` it makes
/// every size too large for the fast path.
pub static PADDING: AtomicUsize = AtomicUsize::new(usize::MAX);
/// For atomic and for normal objects.
pub static SHORTCUTS: [Shortcut; 2] = [const { Shortcut::closed() }; 2];
static BUILT_IN: [AtomicU8; 4] = [const { AtomicU8::new(0) }; 4];

/// What a defined kind has beyond the heap's description.
pub struct DefinedKind {
    descriptor: Descriptor,
    add_size: bool,
    /// Asked before an object is reclaimed; a result other than 0 spares it.
    pub disclaim: Callback<extern "C" fn(usize) -> c_int>,
    /// Only the client fills them.
    free_lists: OnceLock<&'static Lists>,
}

/// By the heap's index. A defined kind's number is that index, which is above the built-in ones.
static DEFINED: [OnceLock<DefinedKind>; heap_kinds::KINDS] =
    [const { OnceLock::new() }; heap_kinds::KINDS];

#[inline]
pub fn defined(number: c_int) -> Option<&'static DefinedKind> {
    DEFINED.get(number as usize)?.get()
}

pub fn free_lists() -> impl Iterator<Item = &'static Lists> {
    DEFINED.iter().filter_map(|kind| kind.get()?.free_lists.get().copied())
}

/// `None` before `GC_init`, and for a number that is no kind.
#[inline(always)]
pub fn usable(number: c_int) -> Option<KindId> {
    match BUILT_IN.get(number as usize) {
        Some(id) => start::has_begun().then(|| KindId(id.get())),
        None => defined(number).map(|_| KindId(number as u8)),
    }
}

#[inline(always)]
pub fn heap_kind(number: c_int) -> KindId {
    match BUILT_IN.get(number as usize) {
        Some(id) => KindId(id.get()),
        None if defined(number).is_some() => KindId(number as u8),
        None => messages::fail(format_args!("{number} is not an object kind")),
    }
}

/// Whether another interface has allocated in this heap.
pub fn has_foreign_objects() -> bool {
    let is_ours =
        |id: u8| BUILT_IN.iter().any(|ours| ours.get() == id) || defined(id.into()).is_some();
    let mut blocks = heap().pool.blocks_with(State::SPAN);
    heap().types.in_use() || blocks.any(|block| !is_ours(heap().tables.shape(block).kind()))
}

/// An object from another interface counts as atomic or normal.
#[inline]
pub fn number_of(id: KindId) -> c_int {
    match BUILT_IN.iter().position(|built_in| built_in.get() == id.0) {
        Some(number) => number as c_int,
        None if defined(id.0.into()).is_some() => id.0.into(),
        None if heap().kinds.get(id).scan == Scan::Nothing => ATOMIC,
        None => NORMAL,
    }
}

/// A padded object needs no help for pointers past its end, and an unpadded one is promised none.
fn add_to_heap(kind: heap_kinds::Kind) -> KindId {
    let base_only = !is_on(&GC_all_interior_pointers);
    let id = heap().kinds.define(heap_kinds::Kind { base_only, past_end: false, ..kind });
    id.unwrap_or_else(|| messages::fail(format_args!("there is no room for another object kind")))
}

pub fn define_built_in() {
    let (atomic, normal) = (heap_kinds::Kind::ATOMIC, heap_kinds::Kind::WORDS);
    let lasting = |kind| heap_kinds::Kind { uncollectable: true, ..kind };
    for (id, kind) in BUILT_IN.iter().zip([atomic, normal, lasting(normal), lasting(atomic)]) {
        id.set(add_to_heap(kind).0);
    }
    set_padding(is_on(&GC_all_interior_pointers));
}

fn set_padding(padded: bool) {
    // A fast path that sees the padding sees the kinds too.
    PADDING.announce(padded.into());
    for (shortcut, id) in SHORTCUTS.iter().zip(&BUILT_IN) {
        shortcut.open(KindId(id.get()), padded);
    }
}

/// The kinds cannot change, so turning interior pointers on late makes each displacement valid.
pub fn follow_interior_pointers() {
    if is_on(&GC_all_interior_pointers) && PADDING.get() == 0 {
        (0..DISPLACEMENTS).for_each(|offset| _ = heap().kinds.add_displacement(offset));
        set_padding(true);
    }
}

fn scan_by_descriptor(id: KindId, object: Words, marker: &mut dyn Marker) {
    let Some(kind) = DEFINED[id.index()].get() else { return };
    let added = if kind.add_size { object.bytes() } else { 0 };
    let descriptor = Descriptor(kind.descriptor.0.wrapping_add(added));
    // SAFETY: the heap passes a whole object of this kind, whose layout the client described.
    unsafe { descriptor.scan(object.start().0, object.bytes(), marker) }
}

fn add(kind: heap_kinds::Kind, descriptor: Descriptor, add_size: bool) -> c_int {
    start::ensure();
    let id = add_to_heap(kind);
    DEFINED[id.index()].get_or_init(|| DefinedKind {
        descriptor,
        add_size,
        disclaim: Callback::new(None),
        free_lists: OnceLock::new(),
    });
    id.0.into()
}

fn scanned_by(scan: CustomScan, external: bool) -> heap_kinds::Kind {
    heap_kinds::Kind { scan: Scan::Custom, custom: Some(scan), external, ..heap_kinds::Kind::WORDS }
}

pub fn define(descriptor: Descriptor, add_size: bool) -> c_int {
    let kind = match descriptor {
        Descriptor::NO_POINTERS if add_size => heap_kinds::Kind::WORDS,
        Descriptor::NO_POINTERS => heap_kinds::Kind { zeroed: true, ..heap_kinds::Kind::ATOMIC },
        _ => scanned_by(scan_by_descriptor, !descriptor.is_plain()),
    };
    add(kind, descriptor, add_size)
}

/// `scan` reads the object alone.
pub fn define_scanned_by(scan: CustomScan) -> c_int {
    add(scanned_by(scan, false), Descriptor::NO_POINTERS, false)
}

/// New objects are cleared whatever `_clear` says: a stale word would be marked otherwise.
#[unsafe(no_mangle)]
extern "C" fn GC_new_kind(
    lists: Option<&'static Lists>,
    of: Descriptor,
    add_size: c_int,
    _clear: c_int,
) -> c_uint {
    let number = define(of, add_size != 0);
    if let (Some(kind), Some(lists)) = (defined(number), lists) {
        kind.free_lists.get_or_init(|| lists);
    }
    number as c_uint
}

#[unsafe(no_mangle)]
extern "C" fn GC_new_kind_inner(
    lists: Option<&'static Lists>,
    of: Descriptor,
    add: c_int,
    clear: c_int,
) -> c_uint {
    GC_new_kind(lists, of, add, clear)
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_get_kind_and_size(object: usize, size: Option<&mut usize>) -> c_int {
    give(size, allocation::GC_size(object));
    match bridge::find(object) {
        Some(Found::Untyped(cell)) => number_of(KindId(cell.shape.kind())),
        _ => NORMAL,
    }
}

/// Boehm prints these descriptions in its leak reports, which pinfold does not make.
#[unsafe(no_mangle)]
extern "C" fn GC_register_describe_type_fn(_kind: c_int, _describe: usize) {}
