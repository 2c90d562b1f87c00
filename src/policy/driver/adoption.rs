//! Objects that have joined the old generation all at once, from an image.

use super::Collector;
use crate::mutator::thread::Me;
use crate::os::cpu::OwnFloats;
use crate::policy::units::Bytes;

impl Collector {
    /// Comes before the program is given any of them. If a collection is running, that will count them.
    pub fn note_adopted(&'static self, me: Me, bytes: usize) {
        let (regions, region) = (&self.heap().regions, me.enter().own.region);
        // WATCHED: only a pause can make every thread's barrier look at old values.
        if !region.is_default() && regions.account(region).is_watched() && !regions.is_watching() {
            self.take_turn(me, None, |turn| turn.inspect(|_| regions.watch_now()));
        }
        if let Some(mut control) = self.control.try_lock() {
            OwnFloats::during(|| {
                let facts = self.facts();
                control.model.observe_adoption(&facts, Bytes(bytes));
                control.set_budget(self, &facts);
            });
        }
    }
}
