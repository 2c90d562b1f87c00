//! From a reference in the image to an address, if it is one that its field may hold.

use super::super::format::{PAGE, PAGE_WORDS, Reference};
use super::super::layouts::Role;
use super::plan::{Piece, Staging};
use super::tables::Tables;
use super::{Error, with_room};
use crate::heap::Heap;
use crate::heap::block::BlockId;
use crate::heap::object::Object;
use crate::heap::types::FieldKind;
use crate::heap::values::Format;
use crate::os::{Addr, WORD};

const STRAY: &str = "a field points at no object";
pub const NO_VALUES: &str = "it has a value and no format for it";

/// The pages alone, which is all that most references need.
#[derive(Clone, Copy)]
pub struct Pages<'r> {
    origin: Addr,
    starts: &'r [[u64; PAGE_WORDS]],
    blocks: &'r [BlockId],
}

impl Pages<'_> {
    /// Whether `reference` is to the very start of a small object, and if so its address. It takes
    /// no branch, and needs a page to exist.
    #[inline(always)]
    pub fn look_up(self, reference: usize) -> (bool, usize) {
        // A reference that is not aligned becomes a number beyond every page.
        let label = reference.wrapping_sub(Reference::FIRST_SMALL + WORD).rotate_right(3);
        let (wanted, word) = (label / (PAGE / WORD), label / 64 % PAGE_WORDS);
        let page = wanted.min(self.starts.len() - 1);
        let is_start = (page == wanted) & (self.starts[page][word] >> (label % 64) & 1 != 0);
        (is_start, self.origin.0 + self.blocks[page].index() * PAGE + reference % PAGE)
    }

    #[inline(always)]
    pub fn object(self, reference: usize) -> Option<usize> {
        let (is_start, address) = (!self.starts.is_empty()).then(|| self.look_up(reference))?;
        is_start.then_some(address)
    }

    /// The last object that begins at or before `offset` in its page, with the distance.
    fn around(self, offset: usize) -> Option<(Addr, usize)> {
        let (starts, label) =
            (self.starts.get(offset / PAGE)?, (offset % PAGE / WORD).checked_sub(1)?);
        let first = (label / 64, starts[label / 64] & u64::MAX >> (63 - label % 64));
        let earlier = starts[..label / 64].iter().copied().enumerate().rev();
        let (word, bits) = [first].into_iter().chain(earlier).find(|&(_, bits)| bits != 0)?;
        let start = (word * 64 + bits.ilog2() as usize + 1) * WORD;
        Some((
            self.origin + self.blocks[offset / PAGE].index() * PAGE + start,
            offset % PAGE - start,
        ))
    }
}

pub struct References<'r> {
    pub heap: &'static Heap,
    pub format: Format,
    pub tables: &'r Tables<'r>,
    pub staging: &'r Staging<'r>,
    pub pages: Pages<'r>,
}

impl<'r> References<'r> {
    pub fn new(heap: &'static Heap, tables: &'r Tables, staging: &'r Staging) -> References<'r> {
        let (origin, starts) = (heap.tables.memory.start(), tables.starts);
        let pages = Pages { origin, starts, blocks: &staging.pages[..starts.len()] };
        References { heap, format: heap.values.format(), tables, staging, pages }
    }

    /// The address of its first object.
    #[inline]
    pub fn address_of(&self, piece: &Piece) -> Addr {
        self.heap.tables.start(self.staging.heads[piece.span]) + piece.offset
    }

    /// The piece that has the byte at `offset` among the loose objects, and the offset in that.
    #[inline]
    fn piece_at(&self, offset: usize) -> Result<(&Piece, usize), &'static str> {
        let plan = self.staging.plan;
        let piece = &plan.pieces[*plan.piece_at.get(offset / PAGE).ok_or(STRAY)?];
        (offset - piece.start < piece.bytes).then_some((piece, offset - piece.start)).ok_or(STRAY)
    }

    /// What a field that holds `word` in the image is to hold in the heap. For an interior field,
    /// every object must have its header by now.
    #[inline(never)]
    pub fn translate(&self, word: usize, role: Role) -> Result<usize, &'static str> {
        let is_value = role.field() == FieldKind::Value;
        if is_value && !self.format.is_pointer(word) {
            return Ok(word);
        }
        let tag_mask = if is_value { self.format.mask() } else { 0 };
        let addr = match (Reference::from_word(word & !tag_mask).ok_or(STRAY)?, role) {
            (Reference::Constant(_), _) => return Ok(word),
            (Reference::Cleared, Role::Weak(_, cleared)) => return Ok(cleared),
            (Reference::Cleared, _) => return Err(STRAY),
            (Reference::Named(index), _) => {
                let addr = *self.tables.names.get(index).ok_or("a pointer has no name")?;
                let fits = addr.0 & tag_mask == 0;
                fits.then_some(addr)
                    .ok_or("a named address is not aligned for the tag of its value")?
            }
            (Reference::Small(offset), Role::Interior) => {
                let (start, inside) = self.pages.around(offset).ok_or(STRAY)?;
                let words = self.heap.tables.object(start).header().payload_words();
                (inside / WORD < words).then_some(start + inside).ok_or(STRAY)?
            }
            (Reference::Small(_), _) => Addr(self.pages.object(word & !tag_mask).ok_or(STRAY)?),
            (Reference::Loose(offset), _) => {
                let (piece, inside) = self.piece_at(offset)?;
                let may_be_inside = match role {
                    Role::Interior => true,
                    Role::Strong(_) => piece.tagged.is_none(),
                    Role::Weak(..) => false,
                };
                let is_allowed = may_be_inside || inside.is_multiple_of(piece.stride);
                is_allowed.then(|| self.address_of(piece) + inside).ok_or(STRAY)?
            }
        };
        Ok(word & tag_mask | addr.0)
    }

    /// The tagged object that `word`, which has been found valid, leads into.
    pub fn tagged_target(&self, word: usize, role: Role) -> Option<Object> {
        let start = match Reference::from_word(self.format.decode(word, role.field()).0)? {
            Reference::Small(offset) => self.pages.around(offset)?.0,
            Reference::Loose(offset) => {
                let (piece, _) = self.piece_at(offset).ok()?;
                piece.tagged.map(|_| self.address_of(piece))?
            }
            _ => return None,
        };
        Some(self.heap.tables.object(start))
    }

    pub fn root(&self) -> Result<Addr, &'static str> {
        match self.tables.root {
            (FieldKind::Value, _) if !self.tables.has_values => Err(NO_VALUES),
            (FieldKind::Value, word) if !self.format.is_pointer(word) => Err(STRAY),
            (field, word) => self.translate(word, Role::Strong(field)).map(Addr),
        }
    }

    /// Those of the loose objects, each after the object's offset in the heap.
    pub fn hashes(&self) -> Result<Vec<(usize, usize)>, Error> {
        let mut hashes = with_room(self.tables.hashes.len())?;
        for &[offset, hash] in self.tables.hashes {
            let found = self.piece_at(offset as usize).ok();
            let found = found.filter(|(piece, inside)| inside.is_multiple_of(piece.stride));
            let (piece, inside) = found.ok_or("a hash belongs to no object")?;
            hashes.push((self.address_of(piece) + inside - self.pages.origin, hash as usize));
        }
        Ok(hashes)
    }
}
