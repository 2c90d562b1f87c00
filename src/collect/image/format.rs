//! Version 1 of the file. None of these numbers follows the heap's own: they are fixed for good.
//!
//! ```text
//! [ head ] [ pages of small objects ] [ loose objects: large and atomic ones ] [ tables ]
//! ```

use crate::heap::types::{FieldKind, Type, small_size};
use crate::os::WORD;

pub const MAGIC: [u8; 8] = *b"\x89pinfold";
pub const VERSION: u64 = 1;

/// No small object crosses a multiple of this, and each group of loose objects begins at one.
pub const PAGE: usize = 16 << 10;
/// The words of the table of starts for each page.
pub const PAGE_WORDS: usize = PAGE / WORD / 64;
/// The most that a small object takes with its header and its alignment, but without a hash.
const SMALL: usize = PAGE / 2;
/// The size of an atomic object is a multiple of this.
pub const GRANULE: usize = 16;

const _: () = assert!(u64::from_ne_bytes([1, 0, 0, 0, 0, 0, 0, 0]) == 1, "words are little-endian");

/// The first bytes of the file.
#[derive(Clone, Copy, Default)]
pub struct Head {
    pub page_bytes: usize,
    pub loose_bytes: usize,
    pub table_bytes: usize,
    /// The CRC-32 of the pages and the loose objects.
    pub objects_sum: u32,
    pub tables_sum: u32,
}

impl Head {
    pub const WORDS: usize = 8;
    pub const BYTES: usize = Head::WORDS * WORD;

    pub fn to_words(self) -> [u64; Head::WORDS] {
        let mut words = [
            u64::from_le_bytes(MAGIC),
            VERSION,
            self.page_bytes as u64,
            self.loose_bytes as u64,
            self.table_bytes as u64,
            self.objects_sum.into(),
            self.tables_sum.into(),
            0,
        ];
        words[Head::WORDS - 1] = crc32fast::hash(bytes_of(&words[..Head::WORDS - 1])).into();
        words
    }

    /// `None` if its own checksum is wrong.
    pub fn from_words(words: [u64; Head::WORDS]) -> Option<Head> {
        let [_, _, page_bytes, loose_bytes, table_bytes, objects_sum, tables_sum, _] = words;
        let head = Head {
            page_bytes: page_bytes as usize,
            loose_bytes: loose_bytes as usize,
            table_bytes: table_bytes as usize,
            objects_sum: objects_sum as u32,
            tables_sum: tables_sum as u32,
        };
        (head.to_words() == words).then_some(head)
    }
}

/// What stands in a field in place of an address. It leaves the bits of any tag alone.
#[derive(Clone, Copy)]
pub enum Reference {
    /// See [`is_constant`].
    Constant(usize),
    /// By its offset among the pages.
    Small(usize),
    /// By its offset among the groups, as if each began at a multiple of [`PAGE`].
    Loose(usize),
    /// By its index among the names.
    Named(usize),
    /// What the loading program clears this weak field to.
    Cleared,
}

/// Whether a pointer lies so near zero that it can only be null or a marker, such as -1.
#[inline]
pub fn is_constant(pointer: usize) -> bool {
    const NEAR: usize = 4096;
    pointer.wrapping_add(NEAR) < 2 * NEAR
}

impl Reference {
    pub const FIRST_SMALL: usize = PAGE;
    const FIRST_LOOSE: usize = 1 << 45;
    const FIRST_NAMED: usize = 2 << 45;
    const CLEARED: usize = 3 << 45;

    pub fn to_word(self) -> usize {
        match self {
            Reference::Constant(word) => word,
            Reference::Small(offset) => Reference::FIRST_SMALL + offset,
            Reference::Loose(offset) => Reference::FIRST_LOOSE + offset,
            Reference::Named(index) => Reference::FIRST_NAMED + index * WORD,
            Reference::Cleared => Reference::CLEARED,
        }
    }

    #[inline]
    pub fn from_word(word: usize) -> Option<Reference> {
        Some(match word {
            _ if is_constant(word) => Reference::Constant(word),
            Reference::FIRST_SMALL..Reference::FIRST_LOOSE => {
                Reference::Small(word - Reference::FIRST_SMALL)
            }
            Reference::FIRST_LOOSE..Reference::FIRST_NAMED => {
                Reference::Loose(word - Reference::FIRST_LOOSE)
            }
            Reference::FIRST_NAMED..Reference::CLEARED if word.is_multiple_of(WORD) => {
                Reference::Named((word - Reference::FIRST_NAMED) / WORD)
            }
            Reference::CLEARED => Reference::Cleared,
            _ => return None,
        })
    }
}

/// The word before a small object.
#[derive(Clone, Copy)]
pub struct Label {
    /// Its index among the image's types.
    pub number: usize,
    /// A word after the object has its hash.
    pub is_hashed: bool,
    /// A bit for each word of a weak reference or an ephemeron that holds a value.
    pub values: usize,
    pub length: usize,
}

impl Label {
    pub fn to_word(self) -> u64 {
        (self.number | usize::from(self.is_hashed) << 24 | self.values << 25 | self.length << 32)
            as u64
    }

    pub fn from_word(word: u64) -> Label {
        let word = word as usize;
        let (number, values) = (word & 0xff_ffff, word >> 25 & 0x7f);
        Label { number, is_hashed: word >> 24 & 1 != 0, values, length: word >> 32 }
    }
}

/// Whether an object of `payload` bytes lies in a page.
pub fn is_small(of: &Type, payload: usize) -> bool {
    small_size(payload) + of.alignment - WORD <= SMALL
}

/// An entry of the table of loose objects.
#[derive(Clone, Copy)]
pub enum Group {
    /// Several take no more than a page together.
    Atomic {
        size: usize,
        alignment: usize,
        count: usize,
    },
    Tagged {
        number: usize,
        length: usize,
    },
}

impl Group {
    pub const WORDS: usize = 4;

    pub fn to_words(self) -> [u64; Group::WORDS] {
        let words = match self {
            Group::Atomic { size, alignment, count } => [0, size, alignment, count],
            Group::Tagged { number, length } => [1, number, length, 0],
        };
        words.map(|word| word as u64)
    }

    pub fn from_words(words: [u64; Group::WORDS]) -> Option<Group> {
        match words.map(|word| word as usize) {
            [0, size, alignment, count] => Some(Group::Atomic { size, alignment, count }),
            [1, number, length, 0] => Some(Group::Tagged { number, length }),
            _ => None,
        }
    }
}

/// A slot that a trace callback has reported, or the root, as the tables list it.
pub fn slot_word(offset: usize, field: FieldKind) -> u64 {
    offset as u64 | if field == FieldKind::Pointer { 1 } else { 2 }
}

pub fn slot_of(word: u64) -> Option<(usize, FieldKind)> {
    match word & 7 {
        1 => Some((word as usize - 1, FieldKind::Pointer)),
        2 => Some((word as usize - 2, FieldKind::Value)),
        _ => None,
    }
}

pub fn bytes_of(words: &[u64]) -> &[u8] {
    // SAFETY: the same memory, with less alignment.
    unsafe { std::slice::from_raw_parts(words.as_ptr().cast(), size_of_val(words)) }
}

pub fn bytes_of_mut(words: &mut [u64]) -> &mut [u8] {
    // SAFETY: the same, and any bytes are a valid word.
    unsafe { std::slice::from_raw_parts_mut(words.as_mut_ptr().cast(), size_of_val(words)) }
}
