//! Fields that do not keep their targets alive.

use super::Field;

/// A field that becomes empty when nothing else holds its target. [`trace!`](crate::trace) lists
/// it after the others: `trace!(Node { left, right } weak { parent })`.
#[repr(transparent)]
pub struct Weak<T>(Field<T>);

impl<T> Weak<T> {
    /// A field that points nowhere.
    pub const fn null() -> Self {
        Self(Field::null())
    }

    /// The field itself, for [`Root::get`](super::Root::get), [`Root::set`](super::Root::set) and
    /// their bare counterparts. A target that is read from it is alive like any other.
    pub fn field(&self) -> &Field<T> {
        &self.0
    }
}

impl<T> Default for Weak<T> {
    fn default() -> Self {
        Self::null()
    }
}
