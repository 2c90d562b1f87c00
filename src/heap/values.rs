//! Words that hold an immediate or a tagged pointer: low-bit tags and NaN-boxing.

use super::object::Object;
use super::types::FieldKind;
use crate::os::meta::List;
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD};
use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;

/// The bits that an aligned address in the heap leaves free, unless the heap lies unusually high.
const LOW: usize = 7;
const HIGH: usize = usize::MAX << 47;
/// What is left of a word without any tag that it could have at its top.
pub const ADDRESS: usize = !HIGH;
const MAX_TAGS: usize = 64;

/// A value is a pointer if its bits under the mask are one of the tags.
#[derive(Clone, Copy)]
pub struct Format {
    mask: usize,
    first: usize,
    others: &'static [usize],
}

impl Format {
    /// The address in `word`, or null if it is an immediate.
    #[inline(always)]
    pub fn decode(self, word: usize, field: FieldKind) -> Addr {
        match field {
            FieldKind::Pointer => Addr(word),
            FieldKind::Value if self.is_pointer(word) => self.strip(word),
            FieldKind::Value => Addr::NULL,
        }
    }

    #[inline(always)]
    #[allow(clippy::manual_contains, reason = "`contains` is unrolled for long slices")]
    pub fn is_pointer(self, word: usize) -> bool {
        let tag = word & self.mask;
        tag == self.first || self.others.iter().any(|&other| other == tag)
    }

    pub fn mask(self) -> usize {
        self.mask
    }

    /// The tags of pointers, as the program listed them.
    pub fn tags(self) -> impl Iterator<Item = usize> + Clone {
        [self.first].into_iter().chain(self.others.iter().copied())
    }

    /// What word `index` of a weak reference or an ephemeron points at.
    pub fn target_of(self, object: Object, index: usize) -> Addr {
        self.decode(object.field(index * WORD).load(), object.header().built_in_field(index))
    }

    /// The address in `word`, if it should turn out to be a pointer.
    #[inline(always)]
    pub fn strip(self, word: usize) -> Addr {
        Addr(word & !self.mask)
    }

    /// What to keep of an ambiguous word. A low tag only makes it an interior pointer.
    #[inline(always)]
    pub fn ambiguous_mask(self) -> usize {
        !(self.mask & HIGH)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum FormatError {
    Mask(usize),
    Overlap(usize),
    Tag(usize),
    Count(usize),
    Defined,
}

impl fmt::Display for FormatError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Mask(mask) => {
                write!(out, "the mask {mask:#x} must use some of the low 3 and top 17 bits, only")
            }
            Self::Overlap(mask) => {
                write!(out, "the mask {mask:#x} uses bit 47, which this process's heap needs")
            }
            Self::Tag(tag) => write!(out, "the tag {tag:#x} has bits outside the mask"),
            Self::Count(count) => write!(out, "there must be 1 to {MAX_TAGS} tags, not {count}"),
            Self::Defined => out.write_str("another format of values is already defined"),
        }
    }
}

#[derive(Default)]
pub struct Values {
    format: OnceLock<Format>,
    /// The format's bits above an address, where the barrier gets them with one load.
    high: AtomicUsize,
}

impl Values {
    /// Defining the same format again is no error. No object lies beyond `end`.
    pub fn define(&self, mask: usize, tags: &[usize], end: Addr) -> Result<(), FormatError> {
        if mask == 0 || mask & !(LOW | HIGH) != 0 {
            return Err(FormatError::Mask(mask));
        }
        if mask & HIGH & (end.0.next_power_of_two() - 1) != 0 {
            return Err(FormatError::Overlap(mask));
        }
        if !(1..=MAX_TAGS).contains(&tags.len()) {
            return Err(FormatError::Count(tags.len()));
        }
        if let Some(&tag) = tags.iter().find(|&&tag| tag & !mask != 0) {
            return Err(FormatError::Tag(tag));
        }
        let (first, others) = (tags[0], &tags[1..]);
        let keep = || others.iter().copied().collect::<List<_>>().leak();
        let format = self.format.get_or_init(|| Format { mask, first, others: keep() });
        self.high.set(format.mask & HIGH);
        let same = (format.mask, format.first, format.others) == (mask, first, others);
        same.then_some(()).ok_or(FormatError::Defined)
    }

    /// As [`Format::ambiguous_mask`].
    #[inline(always)]
    pub fn ambiguous_mask(&self) -> usize {
        !self.high.get()
    }

    pub fn is_defined(&self) -> bool {
        self.format.get().is_some()
    }

    /// Until one is defined, no value is a pointer.
    #[inline]
    pub fn format(&self) -> Format {
        self.format.get().copied().unwrap_or(Format { mask: 0, first: 1, others: &[] })
    }
}
