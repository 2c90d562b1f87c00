//! The image's tables, with its types, values and names matched to the program's.

use super::super::format::{Group, Head, PAGE, PAGE_WORDS, bytes_of, slot_of};
use super::super::layouts::{Catalogue, FIRST_WORDS, description};
use super::{Error, push, with_room};
use crate::collect::Runtime;
use crate::heap::Heap;
use crate::heap::types::{FieldKind, Type};
use crate::mutator::thread::Me;
use crate::os::print::Escaped;
use crate::os::{Addr, WORD};

const TOO_SHORT: &str = "a table ends too soon";

pub struct Tables<'w> {
    pub root: (FieldKind, usize),
    /// Its values have the program's format. Otherwise it may have none.
    pub has_values: bool,
    pub types: Vec<&'static Type>,
    pub names: Vec<Addr>,
    pub groups: &'w [[u64; Group::WORDS]],
    /// The offsets of loose objects, with their hashes.
    pub hashes: &'w [[u64; 2]],
    /// For each object with a trace callback, the list of its slots.
    pub traced: &'w [u64],
    /// For each page, a bit for each word that is a label.
    pub starts: &'w [[u64; PAGE_WORDS]],
}

/// What is left of some words.
pub struct Cursor<'w>(pub &'w [u64]);

impl<'w> Cursor<'w> {
    fn word(&mut self) -> Result<usize, Error> {
        Ok(*self.0.split_off_first().ok_or(TOO_SHORT)? as usize)
    }

    pub fn list(&mut self) -> Result<&'w [u64], Error> {
        let count = self.word()?;
        Ok(self.0.split_off(..count).ok_or(TOO_SHORT)?)
    }

    fn rows<const N: usize>(&mut self) -> Result<&'w [[u64; N]], Error> {
        match self.list()?.as_chunks() {
            (rows, []) => Ok(rows),
            _ => Err(TOO_SHORT.into()),
        }
    }

    fn text(&mut self) -> Result<&'w [u8], Error> {
        let length = self.word()?;
        Ok(&bytes_of(self.0.split_off(..length.div_ceil(WORD)).ok_or(TOO_SHORT)?)[..length])
    }
}

impl<'w> Tables<'w> {
    pub fn parse(
        runtime: &Runtime,
        me: Me,
        head: &Head,
        words: &'w [u64],
    ) -> Result<Tables<'w>, Error> {
        let (heap, mut rest) = (runtime.heap(), Cursor(words));
        let &[kind, root] = rest.list()? else { return Err("it has no root".into()) };
        let Some((0, field)) = slot_of(kind) else { return Err("its root has no kind".into()) };
        // Another format may make a layout seem changed, and no type with values exists without one.
        let values = rest.list()?;
        let matched = match_values(heap, values);
        let types = match matched {
            Err(error) if heap.values.is_defined() => Err(error),
            _ => match_types(heap, &mut rest).and_then(|types| matched.map(|()| types)),
        }?;
        let mut names = Vec::new();
        for _ in 0..rest.word()? {
            let name = rest.text()?;
            let address = runtime.image_names.get(&me.enter(), name);
            push(&mut names, address.ok_or_else(|| unknown_name(name))?)?;
        }
        let (groups, hashes, traced, starts) =
            (rest.rows()?, rest.rows()?, rest.list()?, rest.rows()?);
        if !rest.0.is_empty() || starts.len() != head.page_bytes.div_ceil(PAGE) {
            return Err("its tables have the wrong length".into());
        }
        let (root, has_values) = ((field, root as usize), !values.is_empty());
        Ok(Tables { root, has_values, types, names, groups, hashes, traced, starts })
    }

    pub fn type_at(&self, number: usize) -> Result<&'static Type, &'static str> {
        self.types.get(number).copied().ok_or("an object has no type")
    }
}

fn unknown_name(name: &[u8]) -> Error {
    Error::Unfit(format!(
        "the image has a pointer with the unknown name \"{}\"; give it to gc_image_name first",
        Escaped(name)
    ))
}

/// The order of the tags means nothing.
fn match_values(heap: &Heap, saved: &[u64]) -> Result<(), Error> {
    let Some((&mask, tags)) = saved.split_first() else { return Ok(()) };
    let format = heap.values.format();
    let is_same = format.mask() == mask as usize
        && format.tags().all(|tag| tags.contains(&(tag as u64)))
        && tags.iter().all(|&tag| format.tags().any(|own| own == tag as usize));
    let fault = match heap.values.is_defined() {
        true if is_same => return Ok(()),
        true => "was given another",
        false => "has not been called",
    };
    Err(Error::Unfit(format!(
        "the image has a format of values with the mask {mask:#x} and the tags {}, and \
         gc_define_values {fault}",
        Tags(tags)
    )))
}

/// Shows the first few.
struct Tags<'t>(&'t [u64]);

impl std::fmt::Display for Tags<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        const SHOWN: usize = 4;
        let comma = |index| if index == 0 { "" } else { ", " };
        self.0
            .iter()
            .zip(0..SHOWN)
            .try_for_each(|(tag, index)| write!(out, "{}{tag:#x}", comma(index)))?;
        if self.0.len() > SHOWN { out.write_str(", ...") } else { Ok(()) }
    }
}

fn match_types(heap: &Heap, rest: &mut Cursor) -> Result<Vec<&'static Type>, Error> {
    let (format, count) = (heap.values.format(), heap.types.len());
    let (mut all, mut types) = (with_room(count)?, Vec::new());
    all.extend(heap.types.iter().take(count));
    let catalogue = Catalogue::new(&mut all, format);
    for _ in 0..rest.word()? {
        let (name, rank, saved) = (rest.text()?, rest.word()?, rest.list()?);
        let Some(of) = catalogue.find(name, saved, rank) else {
            let now = catalogue.newest(name).map(|of| description(of, format));
            return Err(Error::Unfit(match now {
                None => {
                    format!("the image has the unknown type \"{}\"; define it first", Escaped(name))
                }
                Some(now) => {
                    let change = difference(saved, now);
                    format!("the layout of the type \"{}\" has changed: {change}", Escaped(name))
                }
            }));
        };
        // The collector's own types are not in use until they are asked for.
        push(&mut types, of.weakness.map_or(of, |weakness| heap.types.weak(weakness)))?;
    }
    Ok(types)
}

fn difference(saved: &[u64], now: impl Iterator<Item = u64>) -> String {
    let mut first = FIRST_WORDS.iter().zip(saved.iter().zip(now));
    match first.find(|(_, (saved, now))| *saved != now) {
        Some((what, (saved, now))) => format!("the image has {saved} for its {what}, not {now}"),
        None => "its fields differ".into(),
    }
}
