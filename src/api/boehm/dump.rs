//! Descriptions of the heap for people who are debugging.

use std::ffi::{CStr, c_char};
use std::io::{Result, Write};

use super::messages::Stream::Output;
use super::statistics as stats;
use super::{bridge, finalizers, links};
use crate::os::meta::List;

/// Takes no lock.
pub fn summary(name: Option<&CStr>) -> Result<()> {
    let name = name.map_or("heap".into(), CStr::to_string_lossy);
    writeln!(Output, "pinfold: {name}, after {} collections", stats::GC_get_gc_no())?;
    for (what, bytes) in [
        ("in the heap", stats::GC_get_heap_size()),
        ("in use", stats::GC_get_memory_use()),
        ("free", stats::GC_get_free_bytes()),
        ("allocated in all", stats::GC_get_total_bytes()),
    ] {
        writeln!(Output, "{bytes:>14} bytes {what}")?;
    }
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn GC_dump() {
    let _ = summary(None);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_dump_named(name: *const c_char) {
    // SAFETY: a name that is not null is a C string.
    let _ = summary((!name.is_null()).then(|| unsafe { CStr::from_ptr(name) }));
}

#[unsafe(no_mangle)]
extern "C" fn GC_dump_regions() {
    for region in bridge::heap().tables.mapped_regions() {
        let _ = writeln!(Output, "pinfold: heap region {:?}..{:?}", region.start(), region.end());
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_dump_finalization() {
    // Copied first, since the tables are not held while the program's `malloc` or `write` runs.
    let (links, objects) = (
        links::with_table(|table| table.iter().collect::<List<_>>()),
        finalizers::with_table(|table| table.objects().collect::<List<_>>()),
    );
    let _ = writeln!(Output, "pinfold: {} disappearing links", links.len());
    links.iter().for_each(|(link, target)| _ = writeln!(Output, "  at {link:?}, to {target:?}"));
    let _ = writeln!(Output, "pinfold: {} objects with finalizers", objects.len());
    objects.iter().for_each(|object| _ = writeln!(Output, "  {object:?}"));
    bridge::critically(|| drop((links, objects)));
}
