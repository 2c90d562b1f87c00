//! Address space that grows with use.
//!
//! A *plot* is a long range of addresses that the collector means to use, and that it has not
//! reserved: only what is mapped counts against the process's limits, is locked by `mlockall`, or
//! goes into a core dump. Plots lie far from where the kernel puts other mappings, but one may
//! still turn up inside, so mapping never replaces anything and can find its place taken. A ledger
//! says which addresses are the collector's. Nothing is ever unmapped.

use super::memory::{HUGE_PAGE, Region, page_size};
use super::meta::{List, Sorting, mix};
use super::sync::{Announced, Relaxed};
use super::{Addr, errno, keeping_errno, limits};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};

/// Plots begin a whole number of these past [`FAR`].
const TERABYTE: usize = 1 << 40;
/// From here to twice this, Linux maps nothing unless it is asked to. These addresses leave 17
/// bits for a tag, as those that an aarch64 kernel chooses do not.
const FAR: usize = 1 << 45;
/// Within its terabyte, a plot begins where no text in UTF-8 looks like one of its addresses.
const UNLIKE_TEXT: usize = 0xc0 << 32;
const TRIES: usize = 4;
const ANONYMOUS: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Another mapping is in the way.
    Taken,
    NoMemory,
}

/// A run of the collector's addresses, which only gets longer.
struct Entry {
    start: AtomicUsize,
    /// Zero until the entry is complete.
    end: AtomicUsize,
    /// It is a whole plot, inaccessible until it is mapped.
    reserved: AtomicBool,
}

/// It has no lock, so any thread may read it at any time.
static LEDGER: [Entry; 1024] = [const {
    Entry { start: AtomicUsize::new(0), end: AtomicUsize::new(0), reserved: AtomicBool::new(false) }
}; 1024];
static ENTRIES: AtomicUsize = AtomicUsize::new(0);
static EXECUTE: AtomicU8 = AtomicU8::new(0);

fn entries() -> impl Iterator<Item = (Region, &'static Entry)> {
    LEDGER.iter().take(ENTRIES.get()).filter_map(|entry| {
        let end = Some(entry.end.announced()).filter(|&end| end != 0)?;
        Some((Region::between(Addr(entry.start.get()), Addr(end)), entry))
    })
}

/// False if the ledger is full.
fn record(region: Region, reserved: bool) -> bool {
    let Some(entry) = LEDGER.get(ENTRIES.fetch_add(1, Ordering::Relaxed)) else { return false };
    entry.start.set(region.start().0);
    entry.reserved.set(reserved);
    entry.end.announce(region.end().0);
    true
}

/// All of the collector's address space, in no order.
pub fn own_regions() -> impl Iterator<Item = Region> {
    entries().map(|(region, _)| region)
}

/// The same by address.
pub fn own_ranges() -> List<std::ops::Range<usize>> {
    let mut all: List<_> = own_regions().map(|region| region.start().0..region.end().0).collect();
    all.sort_plainly(|range| range.start);
    all
}

/// Whether some of that is a plot that had to be reserved whole.
pub fn has_reservation() -> bool {
    entries().any(|(_, entry)| entry.reserved.get())
}

/// The calls are raw, since a program's or a sanitizer's `mmap` may allocate or move the place.
fn unmap(start: Addr, size: usize) {
    // SAFETY: the callers have just mapped it, and nothing uses it.
    unsafe { libc::syscall(libc::SYS_munmap, start.0, size) };
}

fn map_at(region: Region, access: i32, placement: i32) -> Result<(), Refusal> {
    let (start, size, flags) = (region.start(), region.size(), ANONYMOUS | placement);
    keeping_errno(|| {
        // SAFETY: it replaces nothing, or else only a part of the collector's own reservation.
        match unsafe { libc::syscall(libc::SYS_mmap, start.0, size, access, flags, -1, 0usize) } {
            -1 if errno() == libc::EEXIST => Err(Refusal::Taken),
            -1 => Err(Refusal::NoMemory),
            at if at as usize == start.0 => Ok(()),
            // Before Linux 4.17, and in emulators, the place is only a hint.
            elsewhere => {
                unmap(Addr(elsewhere as usize), size);
                Err(Refusal::Taken)
            }
        }
    })
}

/// A plot of `size` bytes, aligned for huge pages. Where the far addresses cannot be had, as under
/// ThreadSanitizer or with fewer bits of address, it is a reservation of at most `modest` bytes.
pub fn plot(size: usize, modest: usize) -> Option<Region> {
    (0..TRIES).find_map(|_| far_plot(size)).or_else(|| {
        let most = modest.min(limits::free_address_space() / 3);
        let sizes = std::iter::successors(Some(most), |size| Some(size / 2));
        sizes.take_while(|&size| size >= HUGE_PAGE).find_map(reserved_plot)
    })
}

fn far_plot(size: usize) -> Option<Region> {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    // As random as the addresses that the kernel has chosen for the library and the stack.
    let random = mix(mix(Addr::of(&NEXT).0 as u64) ^ Addr::of(&size).0 as u64) as usize;
    let first = FAR + random % (FAR / 2 / TERABYTE) * TERABYTE;
    let _ = NEXT.compare_exchange(0, first, Ordering::Relaxed, Ordering::Relaxed);
    let terabyte = NEXT.fetch_add(size.next_multiple_of(TERABYTE) + TERABYTE, Ordering::Relaxed);
    let start = Addr(terabyte + UNLIKE_TEXT + (random >> 28)).align_down(HUGE_PAGE);
    let is_vacant = |addr: Addr| {
        let page = Region::between(addr, addr + page_size());
        let mapped = map_at(page, libc::PROT_NONE, libc::MAP_FIXED_NOREPLACE);
        mapped.map(|()| unmap(addr, page.size())).is_ok()
    };
    (is_vacant(start) && is_vacant((start + size).align_down(HUGE_PAGE)))
        .then(|| Region::between(start, start + size))
}

fn reserved_plot(size: usize) -> Option<Region> {
    // SAFETY: a fresh anonymous mapping disturbs nothing.
    let reserve = || unsafe { libc::mmap(Addr::NULL.ptr(), size + HUGE_PAGE, 0, ANONYMOUS, -1, 0) };
    let start = Some(keeping_errno(reserve)).filter(|&start| start != libc::MAP_FAILED)?;
    let start = Addr::of(start).align_up(HUGE_PAGE);
    let plot = Region::between(start, start + size).outer_pages();
    record(plot, true).then_some(plot)
}

/// What is mapped from now on may hold code, and so may `mapped`. False if the system forbids it.
pub fn make_executable(mut mapped: impl Iterator<Item = Region>) -> bool {
    EXECUTE.set(libc::PROT_EXEC as u8);
    mapped.all(open)
}

fn access() -> i32 {
    libc::PROT_READ | libc::PROT_WRITE | i32::from(EXECUTE.get())
}

/// Has every access to `pages`, which are mapped and hold nothing, fault until they are opened.
pub fn shut(pages: Region) -> bool {
    let (start, size) = (pages.start().ptr(), pages.size());
    // SAFETY: the pages are the collector's own, and it reads none that it has shut.
    keeping_errno(|| unsafe { libc::mprotect(start, size, libc::PROT_NONE) == 0 })
}

pub fn open(pages: Region) -> bool {
    // SAFETY: the pages are the collector's own, and only gain access.
    keeping_errno(|| unsafe { libc::mprotect(pages.start().ptr(), pages.size(), access()) == 0 })
}

/// Makes the pages that `region` touches readable, writable and small. It lies in a plot that no
/// other thread is mapping, and may begin with pages that are mapped already.
pub fn map(region: Region) -> Result<(), Refusal> {
    let mut pages = region.outer_pages();
    let reaches = |own: &Region| own.start() <= pages.start() && pages.start() <= own.end();
    let before = entries().filter(|(own, _)| reaches(own)).max_by_key(|(own, _)| own.end());
    match before {
        Some((_, entry)) if entry.reserved.get() => {
            open(pages).then_some(()).ok_or(Refusal::NoMemory)?
        }
        Some((own, _)) if pages.end() <= own.end() => return Ok(()),
        Some((own, entry)) => {
            pages = Region::between(own.end(), pages.end());
            map_at(pages, access(), libc::MAP_FIXED_NOREPLACE)?;
            entry.end.announce(pages.end().0);
        }
        None => {
            map_at(pages, access(), libc::MAP_FIXED_NOREPLACE)?;
            if !record(pages, false) {
                unmap(pages.start(), pages.size());
                return Err(Refusal::NoMemory);
            }
        }
    }
    pages.use_huge_pages(false);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::Slot;
    use super::*;

    fn is_own(addr: Addr) -> bool {
        own_regions().any(|region| addr - region.start() < region.size())
    }

    #[test]
    fn another_mapping_is_neither_replaced_nor_counted_as_own() {
        let (plot, page) = (plot(1 << 30, 1 << 30).unwrap(), page_size());
        let foreign = plot.part(4 * page, page);
        map_at(foreign, access(), libc::MAP_FIXED_NOREPLACE).unwrap();
        assert_eq!(map(plot.part(0, 1)), Ok(()));
        assert_eq!(map(plot.part(0, 8 * page)), Err(Refusal::Taken));
        assert_eq!(map(plot.part(0, 4 * page)), Ok(()));
        assert_eq!(map(plot.part(5 * page, page)), Ok(()));
        assert!((0..7).all(|index| is_own(plot.start() + index * page) != [4, 6].contains(&index)));
    }

    #[test]
    fn mapping_again_keeps_the_contents_in_either_sort_of_plot() {
        for plot in [far_plot(HUGE_PAGE), reserved_plot(HUGE_PAGE)].map(Option::unwrap) {
            map(plot.part(0, 8)).unwrap();
            // SAFETY: the word has just been mapped.
            let word = unsafe { Slot::new(plot.start()) };
            word.store(7);
            map(plot).unwrap();
            assert!(word.load() == 7 && is_own(plot.end() - 1));
        }
    }
}
