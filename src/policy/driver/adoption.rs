//! Objects that have joined the old generation all at once, from an image.

use super::Collector;
use crate::os::cpu::OwnFloats;
use crate::policy::units::Bytes;

impl Collector {
    /// If a collection is running, that will count them.
    pub fn note_adopted(&self, bytes: usize) {
        if let Some(mut control) = self.control.try_lock() {
            OwnFloats::during(|| {
                let facts = self.facts();
                control.model.observe_adoption(&facts, Bytes(bytes));
                control.set_budget(self, &facts);
            });
        }
    }
}
