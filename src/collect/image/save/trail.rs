//! The text of a refusal: what cannot be saved, and the path to it from the root.

use super::edges::Fault;
use crate::heap::Heap;
use crate::heap::object::Object;
use crate::heap::types::Type;
use crate::os::WORD;
use crate::os::print::{Escaped, Text};
use std::fmt::{self, Write};

const ROOM: usize = 300;
/// It fits `gc_last_error` after the function's name.
pub type Reason = Text<ROOM>;
/// The most bytes of a type's name.
const NAME: usize = 64;
/// The most steps that are shown from each end of a path.
const SHOWN: usize = 8;

type Path = [(Object, Option<usize>)];

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Fault::Scanned(size) => {
                write!(out, "an untyped object of {size} bytes that is scanned")
            }
            Fault::Uncollectable(size) => write!(out, "an uncollectable object of {size} bytes"),
            Fault::Unnamed(addr) => {
                write!(out, "{addr:?}, a pointer outside the heap with no name from gc_image_name")
            }
            Fault::Stray(addr) => write!(out, "{addr:?}, which is not the start of a live object"),
            Fault::SlotOutside => {
                out.write_str("an object whose callback traces a slot outside it")
            }
            Fault::SlotOfBothKinds => out
                .write_str("an object whose callback traces one slot as a pointer and as a value"),
        }
    }
}

fn write_step(out: &mut impl Write, of: &Type, offset: Option<usize>, times: usize) -> fmt::Result {
    let name = &of.name()[..of.name().len().min(NAME)];
    write!(out, "\"{}{}\"", Escaped(name), if name == of.name() { "" } else { "..." })?;
    let inside = offset.and_then(|it| it.checked_sub(of.fixed.size)).filter(|_| of.is_array());
    match (inside, offset, of.element.size) {
        (Some(inside), _, WORD) => write!(out, "[{}]", inside / WORD)?,
        (Some(inside), _, size) => write!(out, "[{}]+{}", inside / size, inside % size)?,
        (None, Some(offset), _) => write!(out, "+{offset}")?,
        (None, None, _) => {}
    }
    if times > 1 { write!(out, " ({times} times)") } else { Ok(()) }
}

/// Equal steps in a row count as one. No more than `shown` of them are written.
fn write_path(out: &mut impl Write, heap: &Heap, path: &Path, shown: usize) -> fmt::Result {
    let step = |&(object, offset): &(Object, Option<usize>)| (object.header().index(), offset);
    let runs = || path.chunk_by(|a, b| step(a) == step(b));
    let count = runs().count();
    let hidden = shown / 2..count.saturating_sub(shown - shown / 2);
    for (index, run) in runs().enumerate() {
        if !hidden.contains(&index) {
            out.write_str(" -> ")?;
            write_step(out, heap.types.of(run[0].0.header()), run[0].1, run.len())?;
        } else if index == hidden.start {
            let more: usize = runs().skip(index).take(hidden.len()).map(<[_]>::len).sum();
            write!(out, " -> ({more} more)")?;
        }
    }
    Ok(())
}

/// Writes as much of the path as fits.
pub fn explain(heap: &Heap, fault: Fault, path: &Path, reason: &mut Reason) {
    for shown in (1..=2 * SHOWN).rev() {
        *reason = Text::new(format_args!("cannot save {fault}, at root"));
        let _ = write_path(reason, heap, path, shown);
        // A letter that does not fit is dropped whole, and has up to four bytes.
        if reason.as_bytes().len() + 4 < ROOM {
            return;
        }
    }
}
