//! Reserving address space, and moving parts of it in and out of use.
//!
//! memmap2 cannot reserve space without committing it, which strict overcommit would charge for.

use super::Addr;
use super::sync::Relaxed;
use std::sync::atomic::AtomicU8;

pub const HUGE_PAGE: usize = 2 << 20;

pub fn page_size() -> usize {
    // SAFETY: no preconditions.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

static EXECUTE: AtomicU8 = AtomicU8::new(0);

/// What is committed from now on may hold code.
pub fn make_commits_executable() {
    EXECUTE.set(libc::PROT_EXEC as u8);
}

/// Address space that belongs to the collector. It is never unmapped.
#[derive(Clone, Copy, Debug, Default)]
pub struct Region {
    start: Addr,
    size: usize,
}

impl Region {
    /// Reserves `size` inaccessible bytes, aligned for huge pages.
    pub fn reserve(size: usize) -> Option<Region> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let length = size.checked_add(HUGE_PAGE)?;
        // SAFETY: a fresh anonymous mapping disturbs nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), length, 0, flags, -1, 0) };
        (start != libc::MAP_FAILED)
            .then(|| Region { start: Addr::of(start).align_up(HUGE_PAGE), size })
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

    /// Makes the pages that the region touches readable and writable.
    #[must_use]
    pub fn commit(self) -> bool {
        let page = page_size();
        let start = self.start.align_down(page);
        let access = libc::PROT_READ | libc::PROT_WRITE | i32::from(EXECUTE.get());
        // SAFETY: the pages are the collector's own, and only gain access.
        unsafe { libc::mprotect(start.ptr(), self.end().align_up(page) - start, access) == 0 }
    }

    /// Gives the pages wholly inside the region back to the kernel, which splits no mapping.
    /// Says whether all of the region now reads as zero.
    pub fn release(self) -> bool {
        let page = page_size();
        let (start, end) = (self.start.align_up(page), self.end().align_down(page));
        start < end && advise(start, end - start, libc::MADV_DONTNEED) && end - start == self.size
    }

    pub fn use_huge_pages(self, wanted: bool) {
        let advice = if wanted { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        advise(self.start, self.size, advice);
    }

    /// Takes the first-touch faults of the region now. Its contents do not change.
    pub fn populate(self) {
        let start = self.start.align_down(page_size());
        advise(start, self.end() - start, libc::MADV_POPULATE_WRITE);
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

/// Whether reading from `start` to `end` would succeed. Before Linux 5.14 the kernel can only say
/// whether the pages are mapped.
pub fn is_readable(start: Addr, end: Addr) -> bool {
    const UNKNOWN: u8 = 0;
    const WORKS: u8 = 1;
    const MISSING: u8 = 2;
    static POPULATE: AtomicU8 = AtomicU8::new(UNKNOWN);
    let probe = |start: Addr, end: Addr| {
        let start = start.align_down(page_size());
        advise(start, end - start, libc::MADV_POPULATE_READ)
    };
    if POPULATE.get() == UNKNOWN {
        let known = Addr::of(&POPULATE);
        POPULATE.set(if probe(known, known + 1) { WORKS } else { MISSING });
    }
    start <= end && if POPULATE.get() == WORKS { probe(start, end) } else { is_mapped(start, end) }
}

/// The same, exactly, on any kernel and for a device's memory too. It takes a call for each page
/// where the quick way says no.
pub fn can_read(start: Addr, end: Addr) -> bool {
    let pages = (start.align_down(page_size()).0..end.0).step_by(page_size());
    let readable = |page| super::sync::compare(Addr(page), 0) != Err(libc::EFAULT);
    let first = start.align_down(page_size());
    advise(first, end - first, libc::MADV_POPULATE_READ) || pages.into_iter().all(readable)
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
