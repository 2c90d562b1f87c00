//! The second pass, for objects whose fields can be judged only once every object has its header:
//! those with interior fields, with fields that `gc_declare_field` restricts, or with a trace
//! callback. The checksum has been verified by now, so a callback never sees a damaged object.

use super::super::format::{slot_of, slot_word};
use super::super::layouts::{Role, each_field};
use super::references::{NO_VALUES, References};
use super::tables::Cursor;
use super::{Error, with_room};
use crate::heap::Heap;
use crate::heap::object::Object;
use crate::heap::types::{FieldKind, TraceFn, Type, call_back};
use crate::mutator::thread::Me;
use crate::os::meta::mix;
use crate::os::{Addr, WORD};
use std::cell::Cell;

/// Edges that are remembered to have been declared.
const KNOWN: usize = 1 << 10;

thread_local! {
    /// The object that this thread is showing to a trace callback.
    static ON_TRIAL: Cell<Addr> = const { Cell::new(Addr::NULL) };
}

/// A callback may ask for the length of its array, which the heap has not adopted yet.
pub fn on_trial(heap: &Heap, addr: Addr) -> Option<Object> {
    (!addr.is_null() && ON_TRIAL.get() == addr).then(|| heap.tables.object(addr))
}

struct Pass<'r> {
    me: Me,
    references: &'r References<'r>,
    traced: Cursor<'r>,
    /// Each is a holder's type, a canonical offset, and a target's type.
    known: Vec<Option<(usize, usize, usize)>>,
    /// For each slot of the object on trial, whether the callback has reported it.
    seen: Vec<bool>,
}

pub fn pass(me: Me, references: &References, deferred: &[usize]) -> Result<(), Error> {
    let (heap, traced) = (references.heap, Cursor(references.tables.traced));
    let mut pass = Pass { me, references, traced, known: with_room(KNOWN)?, seen: Vec::new() };
    pass.known.resize(KNOWN, None);
    for &offset in deferred {
        let object = heap.tables.object(heap.tables.memory.start() + offset);
        let of = heap.types.of(object.header());
        match of.trace {
            Some(trace) => pass.traced(object, of, trace),
            None => pass.described(object, of),
        }?;
    }
    if pass.traced.0.is_empty() { Ok(()) } else { Err("it lists slots of no object".into()) }
}

impl Pass<'_> {
    fn described(&mut self, object: Object, of: &Type) -> Result<(), Error> {
        let (references, header) = (self.references, object.header());
        let has_declarations = references.heap.declarations.version() > 0;
        each_field(of, (header, object.length(header)), |offset, role| {
            // SAFETY: the first pass has made the object as large as its type and length say.
            let slot = unsafe { object.field_unchecked(offset) };
            let word = slot.load();
            slot.store(references.translate(word, role)?);
            match has_declarations.then(|| references.tagged_target(word, role)).flatten() {
                Some(target) if target != object || role != Role::Interior => {
                    self.require_declared(of, offset, references.heap.types.of(target.header()))
                }
                _ => Ok(()),
            }
        })
    }

    /// A collection of some of the types would free an object that such a field alone points at.
    fn require_declared(
        &mut self,
        holder: &Type,
        offset: usize,
        target: &Type,
    ) -> Result<(), Error> {
        let edge = (holder.word.index(), holder.canonical(offset), target.word.index());
        let known =
            &mut self.known[mix((edge.0 << 44 ^ edge.1 << 20 ^ edge.2) as u64) as usize % KNOWN];
        if *known == Some(edge)
            || self.me.enter().heap().declarations.allows(holder, offset, target)
        {
            *known = Some(edge);
            return Ok(());
        }
        Err(Error::Unfit(format!(
            "offset {offset} of a \"{holder}\" points at a \"{target}\", which gc_declare_field has \
             not declared for it"
        )))
    }

    /// Relocates the slots that the saving program's callback reported. This program's must then
    /// report just those, or a collection would meet a word that has not been checked.
    fn traced(&mut self, object: Object, of: &Type, trace: TraceFn) -> Result<(), Error> {
        const WRONG_SLOT: &str = "it lists a slot that its object does not have";
        let (references, slots) = (self.references, self.traced.list()?);
        let (payload, mut end) = (of.payload(object.length(object.header())).unwrap_or(0), 0);
        for &listed in slots {
            let slot = slot_of(listed).filter(|&(at, _)| at >= end && at / WORD < payload / WORD);
            let (offset, field) = slot.ok_or(WRONG_SLOT)?;
            if field == FieldKind::Value && !references.tables.has_values {
                return Err(NO_VALUES.into());
            }
            let slot = references.heap.tables.slot(object.addr() + offset);
            slot.store(references.translate(slot.load(), Role::Strong(field))?);
            end = offset + WORD;
        }
        self.seen.clear();
        self.seen.try_reserve(slots.len()).map_err(|_| Error::NoMemory)?;
        self.seen.resize(slots.len(), false);
        let (has_values, mut agrees) = (references.heap.values.is_defined(), true);
        ON_TRIAL.set(object.addr());
        call_back(trace, object.addr(), &mut |slot, field| {
            let offset = slot.addr() - object.addr();
            let is_inside = offset.is_multiple_of(WORD) && offset / WORD < payload / WORD;
            match slots.binary_search(&slot_word(offset, field)) {
                _ if !is_inside => agrees = false,
                Ok(index) => self.seen[index] = true,
                Err(_) => agrees &= slot.load() == 0 || field == FieldKind::Value && !has_values,
            }
        });
        ON_TRIAL.set(Addr::NULL);
        match agrees && self.seen.iter().all(|&seen| seen) {
            true => Ok(()),
            false => Err(Error::Unfit(format!(
                "the layout of the type \"{of}\" has changed: its trace callback reports other slots"
            ))),
        }
    }
}
