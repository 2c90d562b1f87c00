//! Seeing into the heap, from C or from a debugger.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]

use super::native::regions::{gc_region, refuse};
use super::native::types::gc_type;
use super::{enter, fail, failure};
use crate::collect::cycle::Pause;
use crate::collect::inspect::Label;
use crate::collect::inspect::census::{self, Census};
use crate::collect::inspect::path::{self, Path};
use crate::heap::kinds::KindId;
use crate::heap::regions::RegionId;
use crate::mutator::Spend;
use crate::os::meta::{List, Map};
use crate::os::print::Escaped;
use crate::os::symbols::{self, Place};
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD};
use std::ffi::{c_char, c_int, c_void};
use std::fmt::{self, Write};
use std::time::Duration;

/// A debugger may call in while this very thread, or one that it holds still, is collecting.
const PATIENCE: Duration = Duration::from_secs(30);
/// How many steps are shown from each end of a long path.
const SHOWN: usize = 16;

/// One row of a census. `type` is 0 for the rows "(untyped)" and "(atomic)". `bytes` counts headers
/// and rounding too. The name stays valid for good.
pub type gc_census_fn = Option<
    unsafe extern "C" fn(
        data: *mut c_void,
        type_: gc_type,
        name: *const c_char,
        objects: usize,
        bytes: usize,
    ),
>;

/// Runs `work` with the world stopped. `None`, with a reason, if the collector cannot be had.
pub(super) fn stopped<T>(function: &str, work: impl FnOnce(&mut Pause) -> T) -> Option<T> {
    let (collector, me) = enter();
    if me.calling_back.get() {
        failure::<()>(format_args!("{function}: a collection's callback cannot look at the heap"));
        return None;
    }
    let idle = !me.is_busy();
    let result =
        idle.then(|| collector.take_turn(me, Some(PATIENCE), |turn| turn.inspect(work))).flatten();
    if result.is_none() {
        failure::<()>(format_args!(
            "{function}: the collector is busy; in a debugger, leave the library's frames first"
        ));
    }
    result
}

/// Copies `text` into a new atomic object. It never collects, since a debugger hides registers.
fn hand_over(function: &str, text: impl fmt::Display) -> *const c_char {
    let mut bytes = String::new();
    let _ = write!(bytes, "{text}\0");
    // A region that is full is the very one that someone will ask about.
    let (collector, me) = enter();
    let region = collector.enter_region(me, 0).0;
    let copy = me.enter().allocate(KindId::ATOMIC, bytes.len(), WORD, Spend::Regardless);
    collector.enter_region(me, region);
    let Ok(copy) = copy else { fail!("out of memory: {function} has no room for its tables") };
    // SAFETY: the new object has room for the bytes.
    unsafe { copy.ptr::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    copy.ptr::<c_char>()
}

/// Counts the reachable objects by type, and calls `row` for each type that has any, the most bytes
/// first. The world is running again by then. Nothing is collected or moved. 0 on success.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_census(row: gc_census_fn, data: *mut c_void) -> c_int {
    // SAFETY: the caller's promise.
    unsafe { report("gc_census", None, row, data) }
}

/// `gc_census` for the objects of one region.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_region_census(
    region: gc_region,
    row: gc_census_fn,
    data: *mut c_void,
) -> c_int {
    // SAFETY: the caller's promise.
    unsafe { report("gc_region_census", Some(region), row, data) }
}

/// # Safety
/// `row` may be called with `data`.
unsafe fn report(
    function: &str,
    only: Option<gc_region>,
    row: gc_census_fn,
    data: *mut c_void,
) -> c_int {
    let Some(row) = row else { fail!("{function}: the callback is null") };
    let count = |pause: &mut Pause| {
        let find = |handle| pause.heap().regions.find(handle).ok_or(handle);
        let only = only.map(find).transpose()?;
        let file = |region| only.is_none_or(|only| only == region).then_some(RegionId::DEFAULT);
        Ok(census::reachable(pause, file))
    };
    let census = match stopped(function, count) {
        None => return -1,
        Some(Err(handle)) => return refuse(function, handle),
        Some(Ok(census)) => census,
    };
    for entry in census.iter() {
        let word = if let Label::Tagged(of) = entry.label { of.word.0 } else { 0 };
        // SAFETY: the caller's promise.
        unsafe { row(data, word, entry.label.name().as_ptr(), entry.objects, entry.bytes) };
    }
    // The collector's own memory is given back only in a critical section.
    let _critical = enter().1.enter();
    drop(census);
    0
}

/// The census as a table for people to read, in a collected string. Each region has rows of its own.
/// Null on failure.
#[unsafe(no_mangle)]
pub extern "C" fn gc_census_text() -> *const c_char {
    let Some(table) = stopped("gc_census_text", Table::of) else { return std::ptr::null() };
    let text = hand_over("gc_census_text", &table);
    let _critical = enter().1.enter();
    drop(table);
    text
}

/// Says, in a collected string for people to read, what keeps alive the object that `address`
/// points into: a root, and the path from it. Stacks are named only if no other root leads there.
/// Nothing is collected or moved. Null on failure.
#[unsafe(no_mangle)]
pub extern "C" fn gc_why_alive(address: *const c_void) -> *const c_char {
    let asker = enter().1.tid();
    let search = |pause: &mut Pause| {
        Some(path::find(pause, pause.heap().find_live(Addr::of(address))?, asker))
    };
    let path = match stopped("gc_why_alive", search) {
        None => return std::ptr::null(),
        Some(None) => fail!("gc_why_alive: {address:p} does not point into a collected object"),
        Some(Some(path)) => path,
    };
    let text = hand_over("gc_why_alive", Explanation(Addr::of(address), path.as_ref()));
    let _critical = enter().1.enter();
    drop(path);
    text
}

/// A census, with the names that its regions had.
struct Table(Census, Map<RegionId, List<u8>>);

impl Table {
    fn of(pause: &mut Pause) -> Table {
        let (census, regions) = (census::reachable(pause, Some), &pause.heap().regions);
        let ids = census.iter().map(|row| row.region).filter(|region| !region.is_default());
        let names = ids.map(|region| (region, regions.account(region).name().clone())).collect();
        Table(census, names)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{:>12} {:>10}  type", "bytes", "objects")?;
        for row in self.0.iter() {
            let name = Escaped(row.label.name().to_bytes());
            write!(out, "{:>12} {:>10}  {name}", row.bytes, row.objects)?;
            match self.1.get(&row.region) {
                Some(region) => writeln!(out, " in \"{}\"", Escaped(region))?,
                None => writeln!(out)?,
            }
        }
        let (bytes, objects) =
            self.0.iter().fold((0, 0), |sum, row| (sum.0 + row.bytes, sum.1 + row.objects));
        writeln!(out, "{bytes:>12} {objects:>10}  in total")
    }
}

struct Explanation<'a>(Addr, Option<&'a Path>);

impl fmt::Display for Explanation<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Explanation(address, Some(path)) = *self else {
            return writeln!(
                out,
                "{:?} is held by no root, or by only the calling thread's own stack",
                self.0
            );
        };
        write!(out, "{address:?} is held by ")?;
        write_root(out, path)?;
        let hidden = SHOWN..path.steps.len().saturating_sub(SHOWN);
        for (index, step) in path.steps.iter().enumerate() {
            if hidden.contains(&index) {
                if index == hidden.start {
                    writeln!(out, "  ... {} more", hidden.len())?;
                }
                continue;
            }
            write!(out, "  -> {} {:?}", Escaped(step.label.name().to_bytes()), step.addr)?;
            match step.offset {
                Some(offset) => writeln!(out, " at offset {offset}")?,
                None => writeln!(out)?,
            }
        }
        Ok(())
    }
}

fn write_root(out: &mut fmt::Formatter, path: &Path) -> fmt::Result {
    let place = path.is_global.then(|| Place::of(path.place.0)).flatten();
    match place.as_ref().and_then(|place| Some((place.symbol()?, place.file_name()))) {
        Some(((name, offset), file)) => symbols::demangled(name, |name| match offset {
            0 => writeln!(out, "the global {name} in {file}"),
            _ => writeln!(out, "the global {name}+{offset} in {file}"),
        }),
        None if path.place.is_null() => writeln!(out, "{}", path.root.as_str()),
        None => writeln!(out, "{}, at {:?}", path.root.as_str(), path.place),
    }
}
