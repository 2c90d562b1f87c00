//! Layouts as programs describe them, and what makes one unacceptable.

use super::special::Special;
use super::types::{FieldKind, TraceFn};
use crate::os::WORD;
use crate::os::meta::List;
use std::fmt;

pub const MAX_ALIGNMENT: usize = 4096;
/// No object can be larger, so sums of sizes never overflow.
pub const MAX_SIZE: usize = 1 << 46;

/// A struct, or one element of an array.
#[derive(Clone, Copy, Default)]
pub struct Part<'a> {
    pub size: usize,
    pub pointers: &'a [usize],
    pub values: &'a [usize],
    pub special: &'a [(usize, Special)],
}

#[derive(Clone, Copy, Default)]
pub struct Layout<'a> {
    pub name: &'a [u8],
    /// Zero for a word.
    pub alignment: usize,
    pub immutable: bool,
    pub fixed: Part<'a>,
    /// `None` for a struct.
    pub element: Option<Part<'a>>,
    pub trace: Option<TraceFn>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LayoutError {
    TooLarge(usize),
    Alignment(usize),
    Unaligned(usize),
    Outside { offset: usize, size: usize },
    Repeated(usize),
    EmptyElement,
    UnalignedElements,
    TraceAndOffsets,
    NoValueFormat,
    ImmutableAndWeak,
    TooManyTypes,
}

impl fmt::Display for LayoutError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::TooLarge(size) => write!(out, "the size {size} is too large"),
            Self::Alignment(alignment) => {
                write!(out, "the alignment {alignment} is not a power of two up to {MAX_ALIGNMENT}")
            }
            Self::Unaligned(offset) => {
                write!(out, "offset {offset} is not aligned to {WORD} bytes")
            }
            Self::Outside { offset, size } => {
                write!(out, "a pointer at offset {offset} lies outside the size of {size} bytes")
            }
            Self::Repeated(offset) => write!(out, "offset {offset} is repeated"),
            Self::EmptyElement => out.write_str("the element size is zero"),
            Self::UnalignedElements => write!(
                out,
                "elements with pointers would not be aligned: both sizes must be multiples of \
                 {WORD}"
            ),
            Self::TraceAndOffsets => out.write_str("it has both a trace callback and offsets"),
            Self::NoValueFormat => out.write_str("value fields need gc_define_values first"),
            Self::ImmutableAndWeak => out.write_str("an immutable object cannot have a weak field"),
            Self::TooManyTypes => out.write_str("there is no room for more types"),
        }
    }
}

impl Part<'_> {
    pub fn has_fields(&self) -> bool {
        !self.pointers.is_empty() || !self.values.is_empty() || !self.special.is_empty()
    }

    pub fn offsets(self) -> impl Iterator<Item = usize> {
        let special = self.special.iter().map(|&(offset, _)| offset);
        self.pointers.iter().chain(self.values).copied().chain(special)
    }

    fn validate(&self) -> Result<(), LayoutError> {
        let size = self.size;
        if size > MAX_SIZE {
            return Err(LayoutError::TooLarge(size));
        }
        for offset in self.offsets() {
            if offset.saturating_add(WORD) > size {
                return Err(LayoutError::Outside { offset, size });
            }
            if offset % WORD != 0 {
                return Err(LayoutError::Unaligned(offset));
            }
        }
        let mut sorted: List<usize> = self.offsets().collect();
        sorted.sort_unstable();
        let repeated = sorted.windows(2).find(|pair| pair[0] == pair[1]);
        repeated.map_or(Ok(()), |pair| Err(LayoutError::Repeated(pair[0])))
    }
}

impl Layout<'_> {
    pub fn special(&self) -> impl Iterator<Item = Special> {
        let element = self.element.unwrap_or_default();
        self.fixed.special.iter().chain(element.special).map(|&(_, special)| special)
    }

    pub fn has_values(&self) -> bool {
        self.fixed.values.len() + self.element.map_or(0, |part| part.values.len()) > 0
            || self.special().any(|special| special.field() == FieldKind::Value)
    }

    pub fn validate(&self, has_value_format: bool) -> Result<(), LayoutError> {
        if self.alignment > MAX_ALIGNMENT || self.alignment.count_ones() > 1 {
            return Err(LayoutError::Alignment(self.alignment));
        }
        if self.element.is_some_and(|element| element.size == 0) {
            return Err(LayoutError::EmptyElement);
        }
        let element = self.element.unwrap_or_default();
        self.fixed.validate()?;
        element.validate()?;
        if element.has_fields() && !(element.size | self.fixed.size).is_multiple_of(WORD) {
            return Err(LayoutError::UnalignedElements);
        }
        if self.trace.is_some() && (self.fixed.has_fields() || element.has_fields()) {
            return Err(LayoutError::TraceAndOffsets);
        }
        if !has_value_format && self.has_values() {
            return Err(LayoutError::NoValueFormat);
        }
        if self.immutable && self.special().any(|special| special != Special::Interior) {
            return Err(LayoutError::ImmutableAndWeak);
        }
        Ok(())
    }
}
