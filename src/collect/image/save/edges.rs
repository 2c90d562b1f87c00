//! The fields of an object that is being saved, and where each leads.

use super::super::format::is_constant;
use super::super::layouts::{Role, each_field};
use super::walk::Stop;
use super::{Error, push};
use crate::heap::Heap;
use crate::heap::block::{Scan, State};
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::heap::object::Object;
use crate::heap::types::{FieldKind, Type, call_back, small_size};
use crate::heap::values::Format;
use crate::os::meta::{List, Sorting};
use crate::os::{Addr, WORD};

/// What cannot be saved.
#[derive(Clone, Copy)]
pub enum Fault {
    /// With its size.
    Scanned(usize),
    Uncollectable(usize),
    Unnamed(Addr),
    Stray(Addr),
    SlotOutside,
    SlotOfBothKinds,
}

#[derive(Clone, Copy)]
pub enum Target {
    /// An immediate, null or a marker: the word stays as it is.
    Constant,
    /// By its index in [`Edges::names`].
    Named(usize),
    /// The address that this weak field is cleared to.
    Cleared,
    /// DANGLING
    Freed,
    /// With the offset in it.
    Object(Found, usize),
}

#[derive(Clone, Copy)]
pub struct Edges<'n> {
    pub heap: &'static Heap,
    pub format: Format,
    /// Sorted.
    pub names: &'n [(Addr, &'static [u8])],
}

/// The type of an object, and the bytes that the program may use.
pub fn measure(heap: &Heap, object: Object) -> (&'static Type, usize) {
    let (header, of) = (object.header(), heap.types.of(object.header()));
    (of, of.payload(object.length(header)).unwrap_or(0))
}

impl<'n> Edges<'n> {
    pub fn new(heap: &'static Heap, names: &'n [(Addr, &'static [u8])]) -> Edges<'n> {
        Edges { heap, format: heap.values.format(), names }
    }

    pub fn name_of(&self, address: Addr) -> Option<usize> {
        self.names.binary_search_by_key(&address, |&(at, _)| at).ok()
    }

    /// How the root is read. It may be a value cast to a pointer.
    pub fn role_of_root(&self, root: usize) -> Role {
        let is_plain = is_constant(root)
            || self.heap.find_exact(Addr(root)).is_some()
            || self.name_of(Addr(root)).is_some();
        let is_value = !is_plain && self.format.is_pointer(root);
        Role::Strong(if is_value { FieldKind::Value } else { FieldKind::Pointer })
    }

    pub fn target(&self, word: usize, role: Role) -> Result<Target, Fault> {
        let (heap, addr) = (self.heap, self.format.decode(word, role.field()));
        if is_constant(addr.0) {
            return Ok(Target::Constant);
        }
        let Some(found) = heap.find(addr) else {
            return match role {
                _ if heap.tables.state_at(addr).any(State::SPAN) => Ok(Target::Freed),
                _ if heap.tables.contains(addr) => Err(Fault::Stray(addr)),
                Role::Weak(_, cleared) if word == cleared => Ok(Target::Cleared),
                _ => self.name_of(addr).map(Target::Named).ok_or(Fault::Unnamed(addr)),
            };
        };
        let offset = addr - found.addr();
        let is_allowed = offset == 0
            || match found.tagged() {
                None => !matches!(role, Role::Weak(..)),
                Some(object) => {
                    role == Role::Interior && offset < small_size(measure(heap, object).1) - WORD
                }
            };
        is_allowed.then_some(Target::Object(found, offset)).ok_or(Fault::Stray(addr))
    }

    /// Whether an object of this sort can be in an image.
    pub fn admit(&self, found: Found) -> Result<(), Fault> {
        let Found::Untyped(cell) = found else { return Ok(()) };
        match self.heap.kinds.get(KindId(cell.shape.kind())) {
            kind if kind.scan != Scan::Nothing => Err(Fault::Scanned(found.size())),
            kind if kind.uncollectable => Err(Fault::Uncollectable(found.size())),
            _ => Ok(()),
        }
    }

    /// Visits the offset, the role and the word of each field of `object`, in order. Those that a
    /// trace callback has reported are left in `reported`.
    #[inline]
    pub fn each(
        &self,
        object: Object,
        reported: &mut List<(usize, FieldKind)>,
        mut visit: impl FnMut(usize, Role, usize) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        let (header, of) = (object.header(), self.heap.types.of(object.header()));
        // SAFETY: the offsets are those of the object's own type and length, or have been checked.
        let mut visit = |at, role| visit(at, role, unsafe { object.field_unchecked(at) }.load());
        if of.trace.is_none() {
            return each_field(of, (header, object.length(header)), visit);
        }
        self.ask_callback(object, reported)?;
        reported.iter().try_for_each(|&(offset, field)| visit(offset, Role::Strong(field)))
    }

    /// Lists the slots that are not zero.
    fn ask_callback(
        &self,
        object: Object,
        reported: &mut List<(usize, FieldKind)>,
    ) -> Result<(), Stop> {
        let (of, payload) = measure(self.heap, object);
        let (has_values, mut outcome) = (self.heap.values.is_defined(), Ok::<_, Error>(()));
        reported.clear();
        of.trace.inspect(|&trace| {
            call_back(trace, object.addr(), &mut |slot, field| {
                if slot.load() != 0
                    && (field == FieldKind::Pointer || has_values)
                    && outcome.is_ok()
                {
                    outcome = push(reported, (slot.addr() - object.addr(), field));
                }
            })
        });
        outcome?;
        reported.sort_plainly(|&(offset, _)| offset);
        reported.dedup();
        let is_inside = |at: usize| at.is_multiple_of(WORD) && at / WORD < payload / WORD;
        if !reported.iter().all(|&(offset, _)| is_inside(offset)) {
            return Err(Fault::SlotOutside.into());
        }
        match reported.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            true => Err(Fault::SlotOfBothKinds.into()),
            false => Ok(()),
        }
    }
}
