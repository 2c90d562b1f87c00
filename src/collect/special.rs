//! Tracing weak and interior fields.
//!
//! A weak field whose target has been reached is traced like any other. The rest are listed, and
//! updated or cleared with the short weak references. A private collection keeps their targets, for
//! the next shared one to judge.

use super::tracer::{Alone, Mode, Tracer};
use crate::heap::block::State;
use crate::heap::find::Found;
use crate::heap::object::Object;
use crate::heap::special::Special;
use crate::heap::types::{FieldKind, Type};
use crate::mutator::log::Remembered;
use crate::os::{Addr, Slot, WORD, cpu};

/// A weak field whose target had not been reached when its holder was scanned.
#[derive(Clone, Copy)]
pub struct WeakField {
    place: Remembered,
    cleared: usize,
    old: bool,
}

impl Tracer {
    /// As [`Tracer::field`].
    #[inline(always)]
    pub(super) fn special_field<M: Mode>(&mut self, slot: Slot, special: Special, old: bool) {
        let target = self.format.decode(slot.load(), special.field());
        if self.tables.state_at(target).any(self.interest) {
            self.reach_specially::<M>(slot, special, target, old);
        }
    }

    #[inline(never)]
    fn reach_specially<M: Mode>(&mut self, slot: Slot, special: Special, target: Addr, old: bool) {
        match special {
            Special::Interior => self.interior_field::<M>(slot, target, old),
            // This also shades a target that only the concurrent marker can judge.
            Special::Weak { field, .. } if M::PRIVATE || self.survivor(target).is_some() => {
                self.any_field::<M>(slot, field, old);
            }
            Special::Weak { field, cleared } => {
                let place = Remembered::new(slot, field);
                self.out.weak_fields.push(WeakField { place, cleared, old });
            }
        }
    }

    fn interior_field<M: Mode>(&mut self, slot: Slot, mut target: Addr, old: bool) {
        let state = self.tables.state_at(target);
        if state.any(self.rules.moves) {
            let object = self.owns::<M>(target).then(|| self.heap.find_while_moving(target));
            let Some(object) = object.flatten() else { return };
            let moved = self.evacuate::<M>(object, state, old);
            target = Addr(moved.0.wrapping_add(target.0.wrapping_sub(object.addr().0)));
            slot.store(target.0);
        } else if state.any(self.rules.marks) && state.any(State::SPAN) {
            if !self.mark_in_span::<M>(target) {
                self.clear_dangling(slot, FieldKind::Pointer);
            }
        } else if state.any(self.rules.marks)
            && (self.rules.in_place || state.is_old_bump())
            && let Some(object) = self.heap.find_small(target, state)
        {
            self.mark_small::<M>(object);
        }
        if old && self.tables.state_at(target).any(self.rules.remembers) {
            self.remember(slot, FieldKind::Pointer, target);
        }
    }

    /// The start of the object that an interior field keeps alive, where it was before this pause.
    pub(super) fn interior_target(&self, addr: Addr) -> Addr {
        let found = match self.tables.state_at(addr).any(self.rules.moves) {
            true => self.heap.find_while_moving(addr).map(Object::addr),
            false => self.heap.find(addr).map(Found::addr),
        };
        found.unwrap_or(Addr::NULL)
    }

    /// The barrier does not say whether a field is special, so its holder's type must.
    #[inline(never)]
    pub(super) fn scan_remembered_by_type<M: Mode>(&mut self, entries: &[Remembered]) -> usize {
        // The last holder that was looked up, with its end.
        let mut holder: Option<(Addr, Addr, &Type)> = None;
        for (index, entry) in entries.iter().enumerate() {
            entries.get(index + 16).inspect(|coming| cpu::prefetch(coming.addr()));
            let place = entry.addr();
            if !holder.is_some_and(|(start, end, _)| (start..end).contains(&place)) {
                holder = self.heap.find(place).and_then(|found| {
                    let (object, end) = match found {
                        Found::Small(object) => (object, object.start() + found.size()),
                        Found::Large(object, cell) => (object, cell.words.end()),
                        Found::Untyped(_) => return None,
                    };
                    Some((object.addr(), end, self.heap.types.of(object.header())))
                });
            }
            let special = holder.filter(|(.., of)| of.has_special());
            match special.and_then(|(start, _, of)| of.special_at(place - start)) {
                Some(special) => self.special_field::<M>(entry.slot(), special, true),
                None => self.field::<M>(entry.slot(), entry.field(), true),
            }
        }
        entries.len() * 6
    }

    /// Updates or clears the weak fields found so far. All that is reachable has been traced.
    pub(super) fn settle_weak_fields(&mut self) {
        let listed = std::mem::take(&mut self.out.weak_fields);
        for (index, &field) in listed.iter().enumerate() {
            if let Some(coming) = listed.get(index + 8) {
                cpu::prefetch(self.format.strip(coming.place.slot().load()) - WORD);
            }
            self.settle_weak_field(field);
        }
        // RESERVE
        if listed.lost {
            self.each_survivor(&mut |tracer, found| {
                let Some(object) = found.tagged() else { return };
                let old = !tracer.tables.state_at(object.addr()).any(State::YOUNG | State::MOVING);
                tracer.heap.types.of(object.header()).special_fields(object, &mut |slot, it| {
                    if let Special::Weak { field, cleared } = it {
                        let place = Remembered::new(slot, field);
                        tracer.settle_weak_field(WeakField { place, cleared, old });
                    }
                });
            });
        }
    }

    /// The program may have stored into the field since a concurrent marker listed it.
    fn settle_weak_field(&mut self, WeakField { place, cleared, old }: WeakField) {
        let (slot, field) = (place.slot(), place.field());
        match self.survivor(self.format.decode(slot.load(), field)) {
            Some(_) => self.any_field::<Alone>(slot, field, old),
            None => slot.store(cleared),
        }
    }
}
