//! Ranges of addresses, and what the kernel does with their pages.

use super::sync::Relaxed;
use super::{Addr, Slot, Words};
use std::sync::atomic::AtomicU8;

pub const HUGE_PAGE: usize = 2 << 20;
/// No page is smaller.
pub const LEAST_PAGE: usize = 4096;

pub fn page_size() -> usize {
    // SAFETY: no preconditions.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

/// A part of one of the collector's plots; see [`super::space`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Region {
    start: Addr,
    size: usize,
}

impl Region {
    pub(super) fn between(start: Addr, end: Addr) -> Region {
        Region { start, size: end - start }
    }

    pub fn start(self) -> Addr {
        self.start
    }

    pub fn end(self) -> Addr {
        self.start + self.size
    }

    pub fn size(self) -> usize {
        self.size
    }

    pub fn part(self, offset: usize, size: usize) -> Region {
        assert!(offset + size <= self.size);
        Region { start: self.start + offset, size }
    }

    /// Cuts `size` bytes, rounded up to huge pages, off the front.
    pub fn split_off(&mut self, size: usize) -> Region {
        let front = self.part(0, size.next_multiple_of(HUGE_PAGE));
        *self = self.part(front.size, self.size - front.size);
        front
    }

    /// The pages that it touches.
    pub(super) fn outer_pages(self) -> Region {
        let page = page_size();
        Region::between(self.start.align_down(page), self.end().align_up(page))
    }

    /// Gives the pages wholly inside the region back to the kernel, which splits no mapping.
    /// Says whether all of the region now reads as zero.
    pub fn release(self) -> bool {
        let page = page_size();
        let (start, end) = (self.start.align_up(page), self.end().align_down(page));
        // SAFETY: the pages are mapped.
        let is_zero = || unsafe { Words::between(start, end) }.slots().all(|it| it.load() == 0);
        start < end
            && advise(start, end - start, libc::MADV_DONTNEED)
            && end - start == self.size
            && (!is_emulated() || is_zero())
    }

    pub(super) fn use_huge_pages(self, wanted: bool) {
        let advice = if wanted { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        advise(self.start, self.size, advice);
    }

    /// Asks for huge pages for the region, which is mapped and aligned for them, and touches it
    /// without changing it. The request is withdrawn at once. The pages stay huge, but the region
    /// is one mapping with its neighbours again, and khugepaged never refills what is given back.
    pub fn fill_with_huge_pages(self) {
        self.use_huge_pages(true);
        for offset in (0..self.size).step_by(HUGE_PAGE) {
            // SAFETY: the word is mapped.
            unsafe { Slot::new(self.start + offset) }.replace(0, 0);
        }
        self.use_huge_pages(false);
    }

    /// Takes the first-touch faults of the region now. Its contents do not change.
    pub fn populate(self) {
        if self.start.0.is_multiple_of(HUGE_PAGE) && self.size == HUGE_PAGE {
            self.fill_with_huge_pages();
        }
        let pages = self.outer_pages();
        advise(pages.start, pages.size, libc::MADV_POPULATE_WRITE);
    }

    /// The bytes of its pages that are in memory. A page that has only been read counts too.
    pub fn present_bytes(self) -> Option<usize> {
        let (pages, page, mut present) = (self.outer_pages(), page_size(), 0);
        for offset in (0..pages.size).step_by(HUGE_PAGE) {
            let (start, size) = (pages.start + offset, (pages.size - offset).min(HUGE_PAGE));
            let mut flags = [0u8; HUGE_PAGE / LEAST_PAGE];
            // SAFETY: the kernel writes a byte for each page, and there is room for those.
            let ask = || unsafe { libc::mincore(start.ptr(), size, flags.as_mut_ptr()) };
            (super::keeping_errno(ask) == 0).then_some(())?;
            present += flags[..size / page].iter().filter(|&&flag| flag & 1 != 0).count() * page;
        }
        Some(present)
    }
}

fn advise(start: Addr, size: usize, advice: i32) -> bool {
    // SAFETY: only `Region::release` discards contents, and only of the collector's own pages.
    super::keeping_errno(|| unsafe { libc::madvise(start.ptr(), size, advice) == 0 })
}

/// Whether every page from `start` to `end` is mapped, whatever its protection.
pub fn is_mapped(start: Addr, end: Addr) -> bool {
    let start = start.align_down(page_size());
    // SAFETY: an asynchronous `msync` does nothing but check its range.
    super::keeping_errno(|| unsafe {
        libc::syscall(libc::SYS_msync, start.0, end - start, libc::MS_ASYNC) == 0
    })
}

/// What becomes of a request to fault pages in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Populating {
    Works = 1,
    /// Before Linux 5.14, or in a sandbox.
    Refused,
    /// qemu-user answers that it has taken any advice.
    Feigned,
}

fn populating() -> Populating {
    static KNOWN: AtomicU8 = AtomicU8::new(0);
    if KNOWN.get() == 0 {
        let (own, null) = (Addr::of(&KNOWN), Addr::NULL);
        let found = match populate(own, own + 1) {
            false => Populating::Refused,
            true if populate(null, null + 1) && !each_page_reads(null, null + 1) => {
                Populating::Feigned
            }
            true => Populating::Works,
        };
        KNOWN.set(found as u8);
    }
    [Populating::Works, Populating::Refused, Populating::Feigned][usize::from(KNOWN.get() - 1)]
}

fn populate(start: Addr, end: Addr) -> bool {
    let start = start.align_down(page_size());
    advise(start, end - start, libc::MADV_POPULATE_READ)
}

/// Whether an emulator stands between the process and the kernel. It may ignore advice and not say
/// so, and /proc describes the emulator.
pub fn is_emulated() -> bool {
    populating() == Populating::Feigned
}

/// It takes a call for each page, from the top down.
fn each_page_reads(start: Addr, end: Addr) -> bool {
    let mut pages = (start.align_down(page_size()).0..end.0).step_by(page_size()).rev();
    pages.all(|page| super::sync::compare(Addr(page), 0) != Err(libc::EFAULT))
}

/// Whether reading from `start` to `end` would succeed. A device's memory may count as unreadable.
pub fn is_readable(start: Addr, end: Addr) -> bool {
    // Probing makes page tables for all that it passes, and a sanitizer maps terabytes. The range is
    // mostly a guess at a stack, so it is taken from the top, where a guard page soon ends it.
    const PIECE: usize = 16 << 20;
    let piece = |top: usize| populate(start.max(Addr(top.saturating_sub(PIECE))), Addr(top));
    start <= end
        && match populating() {
            Populating::Works => (start.0..=end.0).rev().step_by(PIECE).all(piece),
            _ => is_mapped(start, end) && each_page_reads(start, end),
        }
}

/// The same, for a device's memory too.
pub fn can_read(start: Addr, end: Addr) -> bool {
    populating() == Populating::Works && populate(start, end) || each_page_reads(start, end)
}

/// The most bytes, up to `most` and in whole pages, for which `holds` is true. It is true of
/// every size below one for which it is true.
pub fn longest(most: usize, holds: impl Fn(usize) -> bool) -> usize {
    let page = page_size();
    let (mut good, mut bad) = (0, most / page + 1);
    while bad - good > 1 {
        let middle = (good + bad) / 2;
        *(if holds(middle * page) { &mut good } else { &mut bad }) = middle;
    }
    good * page
}
