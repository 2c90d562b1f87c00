//! Images: all that one root reaches, in a file that another process can load.
//!
//! [`save`] works in one pause, and changes nothing in the heap. [`load`] needs no pause: it reads
//! into blocks that the heap cannot see, checks every header and field as it relocates them, and
//! only then has the heap adopt them. docs/images.md states the [`format`], which must stay
//! readable for good.

mod format;
mod layouts;
pub mod load;
pub mod names;
pub mod save;
