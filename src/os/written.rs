//! Which pages have been written, by asynchronous userfaultfd write protection (Linux 6.7).
//!
//! A protected page loses its protection at the first write, the kernel's own included, without
//! any thread having to answer. So a page counts as written unless it is protected, and anything
//! that goes wrong errs on that side.

use super::Addr;
use super::memory::Region;
use std::mem::zeroed;

const UFFD_USER_MODE_ONLY: i32 = 1;
const UFFD_API: u64 = 0xaa;
const UFFD_FEATURE_WP_UNPOPULATED: u64 = 1 << 13;
const UFFD_FEATURE_WP_ASYNC: u64 = 1 << 15;
const UFFDIO_API: u64 = 0xc018_aa3f;
const UFFDIO_REGISTER: u64 = 0xc020_aa00;
const UFFDIO_REGISTER_MODE_WP: u64 = 2;
const UFFDIO_WRITEPROTECT: u64 = 0xc018_aa06;
const PAGEMAP_SCAN: u64 = 0xc060_6610;
const PM_SCAN_CHECK_WPASYNC: u64 = 2;
const PAGE_IS_WRITTEN: u64 = 2;
const PAGE_IS_PRESENT: u64 = 8;
const PAGE_IS_PFNZERO: u64 = 32;

/// A descriptor that the program may close behind our back, and whose number it may then reuse.
struct Descriptor {
    number: i32,
    identity: (u64, u64),
}

fn identity(number: i32) -> Option<(u64, u64)> {
    // SAFETY: plain data, filled in by the kernel.
    unsafe {
        let mut status: libc::stat = zeroed();
        (libc::fstat(number, &mut status) == 0).then_some((status.st_dev, status.st_ino))
    }
}

impl Descriptor {
    /// Takes over `opened`, and moves it clear of the low numbers that programs count on.
    fn new(opened: libc::c_long) -> Option<Descriptor> {
        let opened = i32::try_from(opened).ok().filter(|&number| number >= 0)?;
        // SAFETY: the descriptor is ours.
        let number = unsafe {
            let moved = libc::fcntl(opened, libc::F_DUPFD_CLOEXEC, 200);
            libc::syscall(libc::SYS_close, opened);
            moved
        };
        Some(Descriptor { number, identity: identity(number)? })
    }

    fn is_ours(&self) -> bool {
        identity(self.number) == Some(self.identity)
    }

    fn control<const N: usize>(&self, request: u64, argument: &mut [u64; N]) -> Option<usize> {
        assert_eq!((request >> 16 & 0x3fff) as usize, size_of_val(argument));
        // SAFETY: the argument has the size that the request encodes.
        usize::try_from(unsafe { libc::ioctl(self.number, request as _, argument.as_mut_ptr()) })
            .ok()
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if self.is_ours() {
            // SAFETY: the descriptor is ours.
            unsafe { libc::syscall(libc::SYS_close, self.number) };
        }
    }
}

/// The kernel's description of the process's pages.
pub struct Pagemap(Descriptor);

impl Pagemap {
    pub fn open() -> Option<Pagemap> {
        // Not /proc/self, which shows no memory once the main thread has exited.
        let path = c"/proc/thread-self/pagemap".as_ptr();
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        // SAFETY: the call only makes a descriptor.
        let opened = unsafe { libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path, flags) };
        Descriptor::new(opened).map(Pagemap)
    }

    /// Calls `visit` with the bounds of each run of pages that are in the categories `with` and
    /// not in those `without`. False if the look failed.
    fn scan(
        &self,
        (start, end): (Addr, Addr),
        [flags, with, without]: [u64; 3],
        mut visit: impl FnMut(Addr, Addr),
    ) -> bool {
        let mut runs = [[0u64; 3]; 128];
        let (mut from, end) = (start.0 as u64, end.0 as u64);
        while from < end {
            let (vector, length) = (runs.as_mut_ptr() as u64, runs.len() as u64);
            let (size, all) = (96, with | without);
            let mut scan = [size, flags, from, end, 0, vector, length, 0, without, all, 0, with];
            let Some(count) = self.0.control(PAGEMAP_SCAN, &mut scan) else { return false };
            for &[start, end, _] in &runs[..count] {
                visit(Addr(start as usize), Addr(end as usize));
            }
            let [_, _, _, _, walk_end, ..] = scan;
            from = if count < runs.len() { end } else { walk_end };
        }
        true
    }

    /// The bytes of `region` that take memory, as pages that have only been read do not.
    pub fn resident_bytes(&self, region: Region) -> Option<usize> {
        let (mut bytes, categories) = (0, [0, PAGE_IS_PRESENT, PAGE_IS_PFNZERO]);
        self.scan((region.start(), region.end()), categories, |start, end| bytes += end - start)
            .then_some(bytes)
    }
}

/// Watches regions of one process. A forked child must drop it and open its own.
pub struct Watch {
    faults: Descriptor,
    pagemap: Pagemap,
    process: u32,
    /// The size of a page.
    pub page: usize,
}

impl Watch {
    /// `None` where the kernel is too old or forbids it. `scratch` is a word in the mapped `region`
    /// that nothing else uses, on which the mechanism is tried.
    pub fn open(region: Region, scratch: super::Slot) -> Option<Watch> {
        let flags = libc::O_CLOEXEC | UFFD_USER_MODE_ONLY;
        // SAFETY: the call only makes a descriptor.
        let faults = Descriptor::new(unsafe { libc::syscall(libc::SYS_userfaultfd, flags) })?;
        let features = UFFD_FEATURE_WP_ASYNC | UFFD_FEATURE_WP_UNPOPULATED;
        faults.control(UFFDIO_API, &mut [UFFD_API, features, 0])?;
        let (process, page) = (std::process::id(), super::memory::page_size());
        Some(Watch { faults, pagemap: Pagemap::open()?, process, page })
            .filter(|watch| watch.add(region) && watch.works(scratch))
    }

    /// Watches a mapped region too. All of it that has been used counts as written.
    pub fn add(&self, region: Region) -> bool {
        let (start, size) = (region.start().0 as u64, region.size() as u64);
        let faults = &self.faults;
        faults.control(UFFDIO_REGISTER, &mut [start, size, UFFDIO_REGISTER_MODE_WP, 0]).is_some()
            // Before Linux 6.9, a closed watch leaves pages marked as protected, written or not.
            && faults.control(UFFDIO_WRITEPROTECT, &mut [start, size, 0]).is_some()
    }

    fn works(&self, scratch: super::Slot) -> bool {
        let page = self.page;
        let start = scratch.addr().align_down(page);
        let written = || {
            let mut found = false;
            self.written(start, start + page, |_, _| found = true).then_some(found)
        };
        scratch.store(0);
        self.protect(start, start + page, true);
        let before = written();
        scratch.store(0);
        before == Some(false) && written() == Some(true)
    }

    /// False once the program has closed a descriptor, and in a child that was made without the
    /// handlers of `fork`. Ask before each series of calls.
    pub fn is_intact(&self) -> bool {
        self.process == std::process::id() && self.faults.is_ours() && self.pagemap.0.is_ours()
    }

    /// Calls `visit` with the bounds of each run of written pages. False if the look failed.
    pub fn written(&self, start: Addr, end: Addr, visit: impl FnMut(Addr, Addr)) -> bool {
        self.pagemap.scan((start, end), [PM_SCAN_CHECK_WPASYNC, PAGE_IS_WRITTEN, 0], visit)
    }

    /// Protects each page that the range touches, or lifts that so that writing it costs no fault.
    pub fn protect(&self, start: Addr, end: Addr, protected: bool) {
        let (start, end) = (start.align_down(self.page), end.align_up(self.page));
        let mut range = [start.0 as u64, (end - start) as u64, protected.into()];
        self.faults.control(UFFDIO_WRITEPROTECT, &mut range);
    }
}
