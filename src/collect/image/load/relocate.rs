//! The first pass: each label becomes a header, and each reference an address.
//!
//! What comes next in a page is as good as random, and a wrong guess costs the processor more than
//! an object does. So the usual object takes no branch of its own: the objects add their fields to a
//! bitmap of the page, and one loop goes through that.

use super::super::format::{Label, PAGE, PAGE_WORDS, bytes_of_mut, is_small};
use super::super::layouts::{Role, each_field};
use super::input::{Input, PIECE};
use super::plan::Piece;
use super::references::{NO_VALUES, References};
use super::{Error, push, with_room};
use crate::heap::bitmap::ones;
use crate::heap::object::Header;
use crate::heap::special::Special;
use crate::heap::types::{FieldKind, Type, Weakness, small_size};
use crate::mutator::thread::Me;
use crate::os::{Addr, WORD};
use std::hint::select_unpredictable;

const WRONG_LABEL: &str = "an object has a label that its type does not allow";
/// The most labels whose meaning is remembered, and how many for each page of a small image.
const FORMS: usize = 1 << 12;
const FORMS_PER_PAGE: usize = 64;

/// A bit for each word of a page. The last object's may be added as two words.
type Fields = [u64; PAGE_WORDS + 1];

/// What a label means, worked out once for all objects that have it.
#[derive(Clone, Copy)]
struct Form {
    label: u64,
    header: Header,
    /// With the header and any hash.
    words: usize,
    /// A bit for each of its words that is such a field, unless it is unusual.
    pointers: u64,
    values: u64,
    /// It is aligned or long, has fields of other kinds, or waits for the second pass.
    is_unusual: bool,
}

pub struct Relocation<'r> {
    references: &'r References<'r>,
    /// By the number of a type, whether its objects wait for the second pass.
    waits: Vec<bool>,
    /// The offsets of those objects in the heap, in the image's order.
    pub deferred: Vec<usize>,
    /// For each page, the bytes of its objects.
    pub used: Vec<usize>,
}

/// Memory that has been claimed for the image.
///
/// # Safety
/// It lies in staged blocks, and no other slice of it is in use.
unsafe fn staged<'m>(references: &References, start: Addr, bytes: usize) -> &'m mut [u64] {
    let words = references.heap.tables.words(start, bytes);
    // SAFETY: the caller's promise. No other thread uses blocks that this one has claimed.
    unsafe { std::slice::from_raw_parts_mut(words.start().ptr(), bytes / WORD) }
}

/// Relocates the listed words of a page, which all are `VALUES` or all are pointers.
#[inline(never)]
fn relocate_all<const VALUES: bool>(
    references: &References,
    page: &mut [u64],
    listed: &Fields,
) -> Result<(), &'static str> {
    let (pages, format) = (references.pages, references.format);
    let (role, mask) = match VALUES {
        true => (Role::Strong(FieldKind::Value), format.mask()),
        false => (Role::Strong(FieldKind::Pointer), 0),
    };
    for (words, &bits) in page.chunks_mut(64).zip(listed) {
        let mut others = 0;
        for bit in ones(bits) {
            let word = words[bit] as usize;
            let is_pointer =
                !VALUES || format.tags().fold(false, |any, tag| any | (word & mask == tag));
            let (is_start, address) = pages.look_up(word & !mask);
            words[bit] =
                select_unpredictable(is_pointer & is_start, word & mask | address, word) as u64;
            others |= u64::from(is_pointer & !is_start & (word & !mask != 0)) << bit;
        }
        for bit in ones(others) {
            words[bit] = references.translate(words[bit] as usize, role)? as u64;
        }
    }
    Ok(())
}

impl<'r> Relocation<'r> {
    pub fn new(me: Me, references: &'r References) -> Result<Relocation<'r>, Error> {
        let (types, mut waits) =
            (&references.tables.types, with_room(references.tables.types.len())?);
        for of in types {
            let mut special = of.fixed.special.iter().chain(of.element.special);
            let has_interior = special.any(|&(_, special)| special == Special::Interior);
            let is_declared = me.enter().heap().declarations.restricts(of);
            waits.push(has_interior || is_declared || of.trace.is_some());
        }
        let used = with_room(references.staging.pages.len())?;
        Ok(Relocation { references, waits, deferred: Vec::new(), used })
    }

    pub fn run(&mut self, input: &mut Input, page_bytes: usize) -> Result<(), Error> {
        let count = (page_bytes.div_ceil(PAGE) * FORMS_PER_PAGE).next_power_of_two().min(FORMS);
        let (references, mut forms) = (self.references, with_room(count)?);
        forms.resize(count, None);
        let runs = references.staging.pages.chunk_by(|a, b| a.plus(1) == *b);
        for run in runs.flat_map(|run| run.chunks(PIECE / PAGE)) {
            let (first, start) = (self.used.len(), references.heap.tables.start(run[0]));
            let bytes = (run.len() * PAGE).min(page_bytes - first * PAGE);
            // SAFETY: these blocks are in no other run.
            let words = unsafe { staged(references, start, bytes) };
            input.read(bytes_of_mut(words))?;
            for (page, starts) in
                words.chunks_mut(PAGE / WORD).zip(&references.tables.starts[first..])
            {
                let [mut pointers, mut values] = [[0; PAGE_WORDS + 1]; 2];
                let used = self.headers(page, starts, &mut forms, [&mut pointers, &mut values])?;
                relocate_all::<false>(references, page, &pointers)?;
                relocate_all::<true>(references, page, &values)?;
                self.used.push(used);
            }
        }
        references.staging.plan.pieces.iter().try_for_each(|piece| self.piece(input, piece))
    }

    /// Gives the objects of a page their headers, and returns their bytes. Their fields are either
    /// relocated, or listed in `pointers` and `values`.
    #[inline(never)]
    fn headers(
        &mut self,
        page: &mut [u64],
        starts: &[u64; PAGE_WORDS],
        forms: &mut [Option<Form>],
        [pointers, values]: [&mut Fields; 2],
    ) -> Result<usize, Error> {
        const MISPLACED: &str = "an object overlaps another, or ends beyond its page";
        let (mut end, mut used) = (0, 0);
        for (word, &bits) in starts.iter().enumerate() {
            let [mut new_pointers, mut new_values] = [0u128; 2];
            for bit in ones(bits) {
                let at = word * 64 + bit;
                let label = *page.get(at).filter(|_| at >= end).ok_or(MISPLACED)?;
                let hash = label.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - FORMS.ilog2());
                let form = match &mut forms[hash as usize & (forms.len() - 1)] {
                    Some(form) if form.label == label => form,
                    other => other.insert(self.form(label)?),
                };
                (end, used) = (at + form.words, used + form.words);
                let (header, fields) =
                    page.get_mut(at..end).and_then(<[_]>::split_first_mut).ok_or(MISPLACED)?;
                *header = form.header.0;
                if form.is_unusual {
                    self.unusual(form, fields)?;
                } else {
                    new_pointers |= u128::from(form.pointers) << (bit % 64);
                    new_values |= u128::from(form.values) << (bit % 64);
                }
            }
            for (all, new) in [(&mut *pointers, new_pointers), (&mut *values, new_values)] {
                all[word] |= new as u64;
                all[word + 1] = (new >> 64) as u64;
            }
        }
        if used > 0 { Ok(used * WORD) } else { Err("a page is empty".into()) }
    }

    #[cold]
    fn form(&self, word: u64) -> Result<Form, &'static str> {
        let (tables, label) = (self.references.tables, Label::from_word(word));
        let of = tables.type_at(label.number)?;
        let payload = of.payload(label.length).filter(|_| of.is_array() || label.length == 0);
        let size = small_size(payload.filter(|&it| is_small(of, it)).ok_or(WRONG_LABEL)?);
        let size = size + if label.is_hashed { WORD } else { 0 };
        let mut header = of.header(label.length, size);
        header = header.with(if label.is_hashed { Header::HASH_STORED } else { 0 });
        match (of.weakness, label.values) {
            (_, 0) => {}
            _ if !tables.has_values => return Err(NO_VALUES),
            (Some(_), 1) | (Some(Weakness::Ephemeron), 2 | 3) => {
                header = header.with_extra(label.values)
            }
            _ => return Err(WRONG_LABEL),
        }
        let (mut pointers, mut values) = (0, 0);
        let mapped = each_field(of, (header, label.length), |offset, role| {
            let bit = 1u64.checked_shl((1 + offset / WORD) as u32).ok_or(())?;
            match role {
                Role::Strong(FieldKind::Pointer) => pointers |= bit,
                Role::Strong(FieldKind::Value) => values |= bit,
                Role::Interior | Role::Weak(..) => return Err(()),
            }
            Ok(())
        });
        let is_unusual = mapped.is_err() || of.alignment > WORD || self.waits[label.number];
        Ok(Form { label: word, header, words: size / WORD, pointers, values, is_unusual })
    }

    #[inline(never)]
    fn unusual(&mut self, form: &Form, fields: &mut [u64]) -> Result<(), Error> {
        let label = Label::from_word(form.label);
        let of = self.references.tables.types[label.number];
        if fields.as_ptr().addr() & (of.alignment - 1) != 0 {
            return Err("an object is not aligned".into());
        }
        self.fields(of, self.waits[label.number], (form.header, label.length), fields)
    }

    fn fields(
        &mut self,
        of: &Type,
        waits: bool,
        (header, length): (Header, usize),
        fields: &mut [u64],
    ) -> Result<(), Error> {
        let (references, pages) = (self.references, self.references.pages);
        if waits {
            let offset = Addr::of(fields.as_ptr()) - references.heap.tables.memory.start();
            return push(&mut self.deferred, offset);
        }
        let relocate = |field: &mut u64, role: Role| {
            let word = *field as usize;
            let addr = references.format.decode(word, role.field()).0;
            if addr != 0 {
                let small = pages.object(addr).map(|at| word ^ addr | at);
                *field = small.map_or_else(|| references.translate(word, role), Ok)? as u64;
            }
            Ok::<_, &'static str>(())
        };
        // The usual long array has nothing but one kind of field after its fixed part.
        let plain =
            of.field_at(of.fixed.size).filter(|_| of.element.size == WORD && !of.has_special());
        let by_layout = if plain.is_some() { 0 } else { length };
        each_field(of, (header, by_layout), |at, role| relocate(&mut fields[at / WORD], role))?;
        if let Some(field) = plain {
            let elements = &mut fields[of.fixed.size / WORD..][..length];
            elements.iter_mut().try_for_each(|element| relocate(element, Role::Strong(field)))?;
        }
        Ok(())
    }

    fn piece(&mut self, input: &mut Input, piece: &Piece) -> Result<(), Error> {
        let (references, start) = (self.references, self.references.address_of(piece));
        // SAFETY: the plan gives each piece its own slots.
        let words = unsafe { staged(references, start, piece.bytes) };
        input.read(bytes_of_mut(words))?;
        let Some((number, length)) = piece.tagged else { return Ok(()) };
        let (of, object) = (references.tables.types[number], references.heap.tables.object(start));
        let header = of.header(Header::LONG, 0);
        object.set_long_length(length);
        object.set_header(header);
        self.fields(of, self.waits[number], (header, length), words)
    }
}
