//! The types of tagged objects, and walking an object's fields by its type.

use super::SMALL;
use super::layout::{Layout, LayoutError, MAX_SIZE, Part};
use super::object::{Header, Object};
use super::special::Special;
use crate::os::meta::{List, Promise, Sorting, Stable};
use crate::os::print::{Escaped, fatal};
use crate::os::sync::Relaxed;
use crate::os::{Addr, Slot, WORD};
use std::ffi::c_void;

use std::sync::atomic::{AtomicBool, AtomicU8};

/// What a traced word holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldKind {
    Pointer,
    /// An immediate or a tagged pointer; see [`super::values`].
    Value,
}

/// What the program's trace and root callbacks report their slots to.
pub struct Visitor<'a>(pub &'a mut dyn FnMut(Slot, FieldKind));

pub type TraceFn = unsafe extern "C" fn(*mut c_void, *mut Visitor);

/// Runs a callback of the program's on `argument`.
pub fn call_back(callback: TraceFn, argument: Addr, visit: &mut dyn FnMut(Slot, FieldKind)) {
    // SAFETY: the program gave the callback for this use.
    unsafe { callback(argument.ptr(), &mut Visitor(visit)) }
}

/// The types that the collector itself defines. Their first word is the weak one, and an
/// ephemeron's second is its value. See [`Header::built_in_field`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weakness {
    Short,
    Long,
    Ephemeron,
}

/// The fields among the first 64 words of an object, a bit for each word. For an array they are
/// those of one that is long enough.
#[derive(Clone, Copy)]
pub struct Outline {
    pub fields: u64,
    /// Those of them that hold values.
    values: u64,
}

impl Outline {
    const WORDS: usize = u64::BITS as usize;

    /// What the field in this word holds.
    #[inline(always)]
    pub fn field(self, index: usize) -> FieldKind {
        if self.values >> index & 1 == 0 { FieldKind::Pointer } else { FieldKind::Value }
    }

    fn of(layout: &Layout) -> Outline {
        let (fixed, element) = (layout.fixed, layout.element.unwrap_or_default());
        let bits = |in_fixed: &[usize], in_element: &[usize]| {
            let starts = (0..Outline::WORDS).map(|index| fixed.size + index * element.size);
            let repeated = starts.flat_map(|start| in_element.iter().map(move |at| start + at));
            let words = in_fixed.iter().copied().chain(repeated).map(|at| at / WORD);
            words.filter(|&word| word < Outline::WORDS).fold(0, |bits, word| bits | 1 << word)
        };
        let values = bits(fixed.values, element.values);
        Outline { fields: bits(fixed.pointers, element.pointers) | values, values }
    }
}

pub struct Type {
    /// The `gc_type`.
    pub word: Header,
    /// NUL-terminated.
    name: &'static [u8],
    pub alignment: usize,
    /// Offsets are sorted. A struct's element has size zero.
    pub fixed: Part<'static>,
    pub element: Part<'static>,
    /// `None` if it is traced whole, or has special fields.
    outline: Option<Outline>,
    pub trace: Option<TraceFn>,
    pub weakness: Option<Weakness>,
    pub partition: AtomicU8,
}

impl Type {
    pub fn name(&self) -> &'static [u8] {
        &self.name[..self.name.len() - 1]
    }

    pub fn c_name(&self) -> *const libc::c_char {
        self.name.as_ptr().cast()
    }

    pub fn is_array(&self) -> bool {
        self.word.has(Header::ARRAY)
    }

    /// The header of a new small object.
    #[inline(always)]
    pub fn header(&self, length: usize, size: usize) -> Header {
        if self.is_array() { self.word.with_extra(length) } else { self.word }.with_size(size)
    }

    /// The bytes that the program may use. `None` if no such object can exist.
    pub fn payload(&self, length: usize) -> Option<usize> {
        let bytes = length.checked_mul(self.element.size)?.checked_add(self.fixed.size)?;
        (bytes <= MAX_SIZE).then_some(bytes)
    }

    /// Whether a field's meaning depends on the rest of the object, so that a field is never
    /// remembered apart from its object.
    pub fn is_traced_whole(&self) -> bool {
        self.trace.is_some() || self.weakness.is_some()
    }

    /// The offset that a declaration uses for the field at `offset`: that in the first element.
    pub fn canonical(&self, offset: usize) -> usize {
        let inside =
            offset.checked_sub(self.fixed.size).and_then(|o| o.checked_rem(self.element.size));
        inside.map_or(offset, |inside| self.fixed.size + inside)
    }

    #[inline]
    pub fn field_at(&self, offset: usize) -> Option<FieldKind> {
        if self.has_special()
            && let Some(special) = self.special_at(offset)
        {
            return Some(special.field());
        }
        // The usual array needs no division.
        if offset >= self.fixed.size && self.element.size == WORD && self.element.has_fields() {
            return Some(if self.element.values.is_empty() {
                FieldKind::Pointer
            } else {
                FieldKind::Value
            });
        }
        let (part, offset) = match self.canonical(offset).checked_sub(self.fixed.size) {
            Some(inside) => (&self.element, inside),
            None => (&self.fixed, offset),
        };
        let pointer = part.pointers.binary_search(&offset).map(|_| FieldKind::Pointer);
        pointer.or_else(|_| part.values.binary_search(&offset).map(|_| FieldKind::Value)).ok()
    }

    /// The canonical offsets of all its fields.
    pub fn offsets(&self) -> impl Iterator<Item = usize> + use<> {
        let of = |part: Part<'static>, base| part.offsets().map(move |o| base + o);
        of(self.fixed, 0).chain(of(self.element, self.fixed.size))
    }

    /// Visits every field that is not special, for code where speed is not the point.
    pub fn fields(&self, object: Object, visit: &mut dyn FnMut(Slot, FieldKind)) {
        if let Some(trace) = self.trace {
            return call_back(trace, object.addr(), visit);
        }
        assert!(object.header().index() == self.word.index(), "an object is of another type");
        // SAFETY: the offsets are those of the object's own type and length.
        let field = |offset| unsafe { object.field_unchecked(offset) };
        let mut part = |part: Part, start: usize| {
            part.pointers.iter().for_each(|at| visit(field(start + at), FieldKind::Pointer));
            part.values.iter().for_each(|at| visit(field(start + at), FieldKind::Value));
        };
        part(self.fixed, 0);
        if self.element.has_fields() {
            for index in 0..object.length(object.header()) {
                part(self.element, self.fixed.size + index * self.element.size);
            }
        }
    }
}

impl std::fmt::Display for Type {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        Escaped(self.name()).fmt(out)
    }
}

/// What the analysis of the type graph takes for each type, in a pause (RESERVE).
const ROOM_IN_A_PAUSE: usize = 512;

pub struct Types {
    table: Stable<Type, 512>,
    /// Some type has a field that is not a plain pointer, so the barrier must look at types.
    rich: AtomicBool,
    callbacks: AtomicBool,
    special: AtomicBool,
    interior: AtomicBool,
    /// A tagged object may exist.
    in_use: AtomicBool,
}

fn keep(part: Part) -> Part<'static> {
    let sorted = |offsets: &[usize]| -> &'static [usize] {
        let kept = offsets.iter().copied().collect::<List<_>>().leak();
        kept.sort_unstable();
        kept
    };
    let special = part.special.iter().copied().collect::<List<_>>().leak();
    special.sort_plainly(|&(offset, _)| offset);
    Part { size: part.size, pointers: sorted(part.pointers), values: sorted(part.values), special }
}

/// The flags, size and `extra` of the `gc_type`.
fn type_word(layout: &Layout, index: usize, weak: bool) -> Header {
    let (fixed, element) = (layout.fixed, layout.element.unwrap_or_default());
    let flag = |flag, set| if set { flag } else { 0 };
    let opaque = weak || layout.trace.is_some() || layout.special().next().is_some();
    let aligned = layout.alignment > WORD;
    let word = Header::new(index, 0)
        .with(flag(Header::LEAF, !opaque && !fixed.has_fields() && !element.has_fields()))
        .with(flag(Header::ALIGNED, aligned))
        .with(flag(Header::IMMUTABLE, layout.immutable));
    if layout.element.is_some() {
        let inline = !aligned && fixed.size + element.size < SMALL;
        let size = if inline { WORD + fixed.size + WORD - 1 } else { Header::NEVER_INLINE };
        let plain = fixed.size == 0 && element.size == WORD && element.pointers.len() == 1;
        let word = word.with(Header::ARRAY | flag(Header::POINTERS, plain));
        return word.with_size(Header::ARRAY_TYPE | size).with_extra(element.size.min(SMALL));
    }
    let size = small_size(fixed.size);
    let word = word.with_size(if aligned || size > SMALL { Header::NEVER_INLINE } else { size });
    if opaque || !fixed.values.is_empty() || fixed.pointers.iter().any(|&at| at >= 16 * WORD) {
        return word;
    }
    word.with(Header::MAPPED).with_extra(fixed.pointers.iter().map(|at| 1 << (at / WORD)).sum())
}

/// The size of a small object with its header.
pub fn small_size(payload: usize) -> usize {
    (WORD + payload).next_multiple_of(WORD).max(Header::SMALLEST)
}

impl Types {
    pub(super) fn new() -> Types {
        let types = Types {
            table: Stable::default(),
            rich: false.into(),
            callbacks: false.into(),
            special: false.into(),
            interior: false.into(),
            in_use: false.into(),
        };
        for (weakness, name, words) in [
            (Weakness::Short, "weak reference", 1),
            (Weakness::Long, "long weak reference", 1),
            (Weakness::Ephemeron, "ephemeron", 2),
        ] {
            let fixed = Part { size: words * WORD, ..Part::default() };
            let layout = Layout { name: name.as_bytes(), fixed, ..Layout::default() };
            types.add(&layout, Some(weakness)).unwrap_or_else(|error| fatal!("{error}"));
        }
        types
    }

    pub fn define(&self, layout: &Layout, has_values: bool) -> Result<&'static Type, LayoutError> {
        layout.validate(has_values)?;
        for special in layout.special() {
            self.special.set(true);
            if special == Special::Interior {
                self.interior.set(true);
            }
        }
        if layout.has_values() || layout.trace.is_some() {
            self.rich.set(true);
        }
        if layout.trace.is_some() {
            self.callbacks.set(true);
        }
        self.in_use.set(true);
        self.add(layout, None)
    }

    fn add(
        &self,
        layout: &Layout,
        weakness: Option<Weakness>,
    ) -> Result<&'static Type, LayoutError> {
        let is_plain =
            layout.trace.is_none() && weakness.is_none() && layout.special().next().is_none();
        let make = |index| {
            Promise::of(ROOM_IN_A_PAUSE)?.keep_for_good();
            (index < Header::TYPES).then(|| Type {
                word: type_word(layout, index, weakness.is_some()),
                name: layout.name.iter().copied().chain([0]).collect::<List<_>>().leak(),
                alignment: layout.alignment.max(WORD),
                fixed: keep(layout.fixed),
                element: keep(layout.element.unwrap_or_default()),
                outline: is_plain.then(|| Outline::of(layout)),
                trace: layout.trace,
                weakness,
                partition: AtomicU8::new(0),
            })
        };
        self.table.push(make).ok_or(LayoutError::TooManyTypes)
    }

    /// The type that a `gc_type` from the program names.
    pub fn lookup(&self, word: u64) -> Option<&'static Type> {
        self.table.get(Header(word).index()).filter(|found| found.word.0 == word)
    }

    pub fn by_index(&self, index: usize) -> Option<&'static Type> {
        self.table.get(index)
    }

    #[inline(always)]
    pub fn of(&self, header: Header) -> &'static Type {
        self.table.get(header.index()).unwrap_or_else(|| corrupt(header))
    }

    /// The fields of the object with this header, unless it is too long or is traced whole.
    #[inline(always)]
    pub fn outline(&self, header: Header) -> Option<Outline> {
        let words = Some(header.payload_words()).filter(|&words| words < Outline::WORDS)?;
        let outline = self.of(header).outline?;
        Some(Outline { fields: outline.fields & !(u64::MAX << words), ..outline })
    }

    pub fn weak(&self, weakness: Weakness) -> &'static Type {
        if !self.in_use() {
            self.in_use.set(true);
        }
        self.of(Header::new(weakness as usize, 0))
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static Type> {
        self.table.iter()
    }

    #[inline(always)]
    pub fn are_rich(&self) -> bool {
        self.rich.get()
    }

    #[inline(always)]
    pub fn have_callbacks(&self) -> bool {
        self.callbacks.get()
    }

    #[inline(always)]
    pub fn have_special(&self) -> bool {
        self.special.get()
    }

    #[inline(always)]
    pub fn have_interior(&self) -> bool {
        self.interior.get()
    }

    pub fn in_use(&self) -> bool {
        self.in_use.get()
    }
}

#[cold]
fn corrupt(header: Header) -> ! {
    fatal!("{:#x} is no header: the heap is corrupt; PINFOLD_CHECK=1 may name the cause", header.0)
}
