//! Reads all the memory that the process has written, wherever it came from.
//!
//! `/proc/self/smaps` lists the mappings, the loader's and the C library's too, which no wrapper of
//! `mmap` would see, and says which have anonymous pages at all. `/proc/self/pagemap` tells which
//! pages those are: an untouched page or a clean page of a file holds no pointer, so a huge
//! reservation costs little. Pages are read through `/proc/self/mem`, so their protection does not
//! matter, and one that vanishes meanwhile is an error code and not a fault.
//!
//! Nothing here allocates or takes a lock, and no descriptor outlives the call.

use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::FromRawFd;
use std::os::unix::fs::FileExt;

const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const FILE_OR_SHARED: u64 = 1 << 61;

/// Room to work in. It must lie in memory that the walk leaves out.
pub struct Buffers {
    /// Longer than a line of the list of mappings, whose path may be `PATH_MAX` long.
    text: [u8; 8192],
    pages: [[u8; 8]; 4096],
    words: [usize; 1 + 8192],
}

#[derive(Debug, PartialEq, Eq)]
enum Backing {
    /// Only the pages that were written hold data of this process.
    Private,
    /// Shared memory that no disk holds, or code that may have been written through another
    /// mapping. Its pages may be absent from this process's page tables.
    Shared,
    /// A shared file, a device, or the kernel's own pages.
    Other,
}

#[derive(Debug, PartialEq, Eq)]
struct Mapping {
    range: Range<usize>,
    backing: Backing,
    is_main_stack: bool,
    has_anonymous_pages: bool,
    has_swapped_pages: bool,
}

impl Mapping {
    /// From the line that begins its description.
    fn parse(line: &[u8]) -> Option<Mapping> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
        let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        let &[_, _, execute, sharing] = fields.next()? else { return None };
        let name = fields.nth(3).unwrap_or_default().trim_ascii();
        let memory = [&b"/dev/zero"[..], b"[anon_shmem:", b"/SYSV", b"/memfd:", b"/dev/shm/"];
        let backing = if name.starts_with(b"[v") {
            Backing::Other
        } else if sharing == b'p' {
            Backing::Private
        } else if execute == b'x' || memory.iter().any(|prefix| name.starts_with(prefix)) {
            Backing::Shared
        } else {
            Backing::Other
        };
        let is_main_stack = name == b"[stack]";
        // Until a later line says otherwise.
        let (has_anonymous_pages, has_swapped_pages) = (true, false);
        Some(Mapping { range, backing, is_main_stack, has_anonymous_pages, has_swapped_pages })
    }

    /// Takes in one of the lines that follow.
    fn describe(&mut self, line: &[u8]) {
        let is_zero = || line.ends_with(b" 0 kB");
        if line.starts_with(b"Anonymous:") {
            self.has_anonymous_pages = !is_zero();
        } else if line.starts_with(b"Swap:") {
            self.has_swapped_pages = !is_zero();
        } else if line.starts_with(b"Private_Hugetlb:") || line.starts_with(b"Shared_Hugetlb:") {
            // These lines come after the one on anonymous pages, which does not count theirs.
            self.has_anonymous_pages |= !is_zero();
        }
    }

    fn may_hold_data(&self) -> bool {
        match self.backing {
            Backing::Private => self.has_anonymous_pages || self.has_swapped_pages,
            Backing::Shared => true,
            Backing::Other => false,
        }
    }
}

fn open(path: &CStr) -> io::Result<File> {
    // SAFETY: the path is a C string.
    match unsafe { libc::open(path.as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC) } {
        -1 => Err(io::Error::last_os_error()),
        // SAFETY: the descriptor is new, and nothing else owns it.
        descriptor => Ok(unsafe { File::from_raw_fd(descriptor) }),
    }
}

fn for_each_line(
    mut file: File,
    text: &mut [u8],
    mut visit: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut filled = 0;
    loop {
        match file.read(&mut text[filled..])? {
            0 if filled == 0 => return Ok(()),
            0 => return Err(io::ErrorKind::InvalidData.into()),
            count => filled += count,
        }
        let mut start = 0;
        while let Some(length) = text[start..filled].iter().position(|&byte| byte == b'\n') {
            visit(&text[start..start + length])?;
            start += length + 1;
        }
        text.copy_within(start..filled, 0);
        filled -= start;
    }
}

/// A copy of some of the process's memory.
pub struct Piece<'a> {
    #[cfg_attr(not(test), expect(dead_code, reason = "only the tests ask"))]
    pub address: usize,
    pub words: &'a [usize],
    /// It is from the frames of [`MainStack::AboveCaller`].
    pub are_own_frames: bool,
}

struct Walk<'a> {
    pagemap: File,
    memory: File,
    page_size: usize,
    pages: &'a mut [[u8; 8]],
    /// The last word that was read, and then room for more.
    words: &'a mut [usize],
    /// The address after that word.
    read_up_to: usize,
    in_own_frames: bool,
    visit: &'a mut dyn FnMut(Piece),
}

impl Walk<'_> {
    fn written_pages(&mut self, range: Range<usize>, mapping: &Mapping) -> io::Result<()> {
        let is_shared = mapping.backing == Backing::Shared;
        // Nothing tells a shared page in swap from one that was never touched.
        if is_shared && mapping.has_swapped_pages {
            self.read(range);
            return Ok(());
        }
        let step = self.pages.len() * self.page_size;
        for start in range.clone().step_by(step) {
            let count = (range.end - start).min(step) / self.page_size;
            let entries = self.pages[..count].as_flattened_mut();
            self.pagemap.read_exact_at(entries, (start / self.page_size * 8) as u64)?;
            let mut run = start;
            for page in 0..count {
                let entry = u64::from_ne_bytes(self.pages[page]);
                let written = entry & (PRESENT | SWAPPED) != 0 && entry & FILE_OR_SHARED == 0;
                let address = start + page * self.page_size;
                if !(written || is_shared && self.in_core(address)) {
                    self.read(run..address);
                    run = address + self.page_size;
                }
            }
            self.read(run..start + count * self.page_size);
        }
        Ok(())
    }

    fn in_core(&self, page: usize) -> bool {
        let mut state = 0;
        // SAFETY: the call writes one byte for one page, and fails if that is not mapped.
        unsafe { libc::mincore(page as *mut _, self.page_size, &mut state) == 0 && state & 1 != 0 }
    }

    fn read(&mut self, mut range: Range<usize>) {
        while !range.is_empty() {
            let room = &mut self.words[1..];
            let size = range.len().min(size_of_val(room));
            // SAFETY: the bytes lie in the buffer, and any bytes make valid words.
            let bytes = unsafe { std::slice::from_raw_parts_mut(room.as_mut_ptr().cast(), size) };
            match self.memory.read_at(bytes, range.start as u64) {
                Ok(count @ 1..) => {
                    let again = usize::from(range.start == self.read_up_to);
                    (self.visit)(Piece {
                        address: range.start - again * 8,
                        words: &self.words[1 - again..=count / 8],
                        are_own_frames: self.in_own_frames,
                    });
                    range.start += count;
                    (self.words[0], self.read_up_to) = (self.words[count / 8], range.start);
                }
                // Unmapped just now, by a thread that is on its way out.
                _ => range.start += self.page_size,
            }
        }
    }
}

/// What is read of the main stack, if the caller is on it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MainStack {
    /// Also what lies below the caller. That is dead, unless the caller is a coroutine or a signal
    /// handler whose stack is a local array.
    Whole,
    AboveCaller,
}

/// Calls `visit` with a copy of every written run of pages outside `skip`, which
/// are ranges of whole pages in order. A long run comes in pieces. Pieces that are neighbours in
/// memory overlap by a word, so that any eight bytes lie whole in some piece.
///
/// After an error, some memory has not been visited.
pub fn for_each(
    skip: &[Range<usize>],
    main_stack: MainStack,
    buffers: &mut Buffers,
    visit: &mut dyn FnMut(Piece),
) -> io::Result<()> {
    if super::memory::is_emulated() {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let page_size = super::memory::page_size();
    // Not /proc/self, which shows no memory once the main thread has exited.
    let list = open(c"/proc/thread-self/smaps")?;
    let mut walk = Walk {
        pagemap: open(c"/proc/thread-self/pagemap")?,
        memory: open(c"/proc/thread-self/mem")?,
        page_size,
        pages: &mut buffers.pages,
        words: &mut buffers.words,
        read_up_to: usize::MAX,
        in_own_frames: false,
        visit,
    };
    let here = std::ptr::from_ref(&page_size).addr();
    let mut read = |mapping: Option<Mapping>| {
        let Some(mapping) = mapping.filter(Mapping::may_hold_data) else { return Ok(()) };
        let Range { mut start, end } = mapping.range;
        if main_stack == MainStack::AboveCaller
            && mapping.is_main_stack
            && mapping.range.contains(&here)
        {
            let arguments = (super::clib::initial_stack_top().0 & !7).max(here);
            walk.in_own_frames = true;
            walk.read(here..arguments);
            walk.in_own_frames = false;
            walk.read(arguments..end);
            return Ok(());
        }
        for gap in skip {
            walk.written_pages(start..end.min(gap.start), &mapping)?;
            start = start.max(gap.end);
        }
        walk.written_pages(start..end, &mapping)
    };
    let mut current = None::<Mapping>;
    for_each_line(list, &mut buffers.text, |line| match &mut current {
        Some(mapping) if line.first().is_some_and(u8::is_ascii_uppercase) => {
            mapping.describe(line);
            Ok(())
        }
        _ => read(current.replace(Mapping::parse(line).ok_or(io::ErrorKind::InvalidData)?)),
    })?;
    read(current)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::{Slot, space};

    fn backing(line: &str) -> Option<Backing> {
        Mapping::parse(line.as_bytes()).map(|mapping| mapping.backing)
    }

    #[test]
    fn lines_are_classified() {
        assert_eq!(backing("1000-2000 rw-p 00000000 00:00 0 "), Some(Backing::Private));
        assert_eq!(backing("1000-2000 r--p 0 08:01 7    /lib/a b.so"), Some(Backing::Private));
        assert_eq!(backing("1000-2000 ---p 0 00:00 0"), Some(Backing::Private));
        assert_eq!(backing("1000-2000 r--p 0 00:00 0    [vvar]"), Some(Backing::Other));
        assert_eq!(backing("1000-2000 rw-s 0 08:01 7    /data/file"), Some(Backing::Other));
        let shared = backing("1000-2000 rw-s 0 00:01 7    /dev/zero (deleted)");
        assert_eq!(shared, Some(Backing::Shared));
        assert_eq!(backing("1000-2000 r-xs 0 08:01 7    /tmp/code"), Some(Backing::Shared));
        assert_eq!(backing("1000 rw-p 0 00:00 0"), None);
        assert_eq!(backing(""), None);
    }

    #[test]
    fn written_pages_are_visited_and_untouched_ones_are_not() {
        const SIZE: usize = 64 << 20;
        let region = space::plot(SIZE, SIZE).filter(|&plot| space::map(plot).is_ok()).unwrap();
        let start = region.start().0;
        // SAFETY: the word lies in the region.
        unsafe { Slot::new(region.start() + SIZE / 2) }.store(7);
        let mut buffers = Buffers { text: [0; 8192], pages: [[0; 8]; 4096], words: [0; 8193] };
        let mut walk = |skip| {
            let mut seen = Vec::with_capacity(SIZE / 8);
            let mut visit = |Piece { address, words, .. }: Piece| {
                let inside =
                    |(i, _): &(usize, _)| (start..start + SIZE).contains(&(address + i * 8));
                seen.extend(words.iter().enumerate().filter(inside).map(|(_, &word)| word));
            };
            for_each(&[skip], MainStack::Whole, &mut buffers, &mut visit).unwrap();
            seen
        };
        let seen = walk(0..0);
        assert_eq!(seen.iter().sum::<usize>(), 7);
        assert!(seen.len() * 8 < SIZE / 8);
        assert!(walk(start..start + SIZE).is_empty());
    }
}
