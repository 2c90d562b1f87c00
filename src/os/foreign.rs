//! Memory that the collector does not scan, such as `malloc`'s, as the kernel shows it.
//!
//! It is read through `/proc`, so a mapping that vanishes meanwhile is an error code and not a
//! fault. Only [`wipe_freed`] calls `malloc`.

use super::memory::{LEAST_PAGE, page_size};
use super::meta::List;
use super::{Addr, WORD, space};
use std::ffi::c_void;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// An inaccessible mapping of up to this size is taken for the guard of a stack above it.
const LONGEST_GUARD: usize = 1 << 20;
/// A longer mapping is mostly a reservation, or another collector's heap.
const LONGEST_MAPPING: usize = 256 << 20;
/// The words that are read at once.
const PIECE: usize = 8192;

/// The ranges in a list of mappings that `malloc` may have made: anonymous, writable, and no stack.
fn parse(text: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut guard_end = 0;
    text.split(|&byte| byte == b'\n').filter_map(move |line| {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
        let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        let (access, name) = (fields.next()?, fields.nth(3).unwrap_or_default().trim_ascii());
        let is_anonymous = name.is_empty() || name.starts_with(b"[anon:");
        if access == b"---p" && is_anonymous && range.len() <= LONGEST_GUARD {
            guard_end = range.end;
        }
        let is_data = name == b"[heap]" || is_anonymous && range.start != guard_end;
        (access == b"rw-p" && is_data && range.len() <= LONGEST_MAPPING).then_some(range)
    })
}

/// Those of this process that are not the collector's, and the bytes of the list that was read.
pub fn mappings() -> (List<Range<usize>>, usize) {
    let (mut text, mut filled) = (List::default(), 0);
    let mut file = File::open("/proc/thread-self/maps").ok();
    while let Some(list) = &mut file {
        text.resize(filled + PIECE, 0);
        match list.read(&mut text[filled..]) {
            Ok(count @ 1..) => filled += count,
            _ => file = None,
        }
    }
    let own = space::own_ranges();
    let is_foreign = |range: &Range<usize>| !own.iter().any(|own| own.contains(&range.start));
    (parse(&text[..filled]).filter(is_foreign).collect(), filled)
}

/// It changes when the first of `malloc`'s mappings does.
pub fn program_break() -> usize {
    // SAFETY: the kernel refuses this address, and answers with the one in force.
    unsafe { libc::syscall(libc::SYS_brk, 0) as usize }
}

pub struct Memory {
    file: File,
    buffer: List<usize>,
}

impl Memory {
    pub fn open() -> Option<Memory> {
        Some(Memory { file: File::open("/proc/thread-self/mem").ok()?, buffer: List::default() })
    }

    /// A copy of the words in `range`, as far as they can be read.
    pub fn read(&mut self, range: Range<usize>) -> &[usize] {
        let length = self.buffer.len().max(range.len() / WORD);
        self.buffer.resize(length, 0);
        let (start, size) = (self.buffer.as_mut_ptr().cast(), range.len() / WORD * WORD);
        // SAFETY: the bytes lie in the buffer, and any bytes make valid words.
        let bytes = unsafe { std::slice::from_raw_parts_mut(start, size) };
        let count = self.file.read_at(bytes, range.start as u64).unwrap_or(0);
        &self.buffer[..count / WORD]
    }

    pub fn holds(&mut self, place: Addr, word: usize) -> bool {
        self.read(place.0..place.0 + WORD) == [word]
    }

    /// Visits each word of `mapping` with its place, but for the pages that are not in memory.
    /// Returns about what that has cost, in bytes read.
    pub fn each_word(
        &mut self,
        mapping: Range<usize>,
        mut visit: impl FnMut(Addr, usize),
    ) -> usize {
        let (page, mut flags, mut cost) = (page_size(), [0u8; 512], 0);
        for mut start in mapping.clone().step_by(flags.len() * page) {
            let size = (mapping.end - start).min(flags.len() * page);
            // SAFETY: the kernel writes a byte for each page, and there is room for those.
            if unsafe { libc::mincore(start as *mut c_void, size, flags.as_mut_ptr()) } != 0 {
                continue;
            }
            cost += LEAST_PAGE;
            for run in flags[..size / page].chunk_by(|first, second| (first ^ second) & 1 == 0) {
                let end = start + run.len() * page;
                for from in (start..end).step_by(PIECE * WORD).filter(|_| run[0] & 1 != 0) {
                    let words = self.read(from..end.min(from + PIECE * WORD));
                    words
                        .iter()
                        .zip((from..).step_by(WORD))
                        .for_each(|(&it, at)| visit(Addr(at), it));
                    cost += size_of_val(words);
                }
                start = end;
            }
        }
        cost
    }
}

/// How much of a mapping's free memory [`wipe_freed`] has reached.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    All,
    Some,
    /// It is no part of what `malloc` hands this thread: a large block, or another thread's.
    Nothing,
}

/// Zeroes the free memory of `malloc` in `mapping`, by allocating until none is left in `all` the
/// mappings, any of which it may use first, and freeing it again. Returns also the bytes that it has
/// allocated. The world is running.
pub fn wipe_freed(mapping: &Range<usize>, all: &[Range<usize>]) -> (Reach, usize) {
    /// Allocators keep a few freed blocks of each small size apart from the rest.
    const CACHED: Range<usize> = 24..1040;
    const OF_EACH_SIZE: usize = 8;
    const MOST: usize = 8 << 20;
    let (mut taken, mut bytes, mut any_inside) = (std::ptr::null_mut::<c_void>(), 0, false);
    // Says whether the block lies in any of the mappings.
    let mut take = |size: usize| {
        // SAFETY: a block from `malloc` is the caller's as far as it is usable, and holds a word.
        let block = unsafe {
            let block = std::hint::black_box(libc::malloc(size));
            if !block.is_null() {
                block.write_bytes(0, libc::malloc_usable_size(block));
                block.cast::<*mut c_void>().write(std::mem::replace(&mut taken, block));
            }
            std::hint::black_box(block)
        };
        bytes += size + WORD;
        any_inside |= mapping.contains(&block.addr());
        let first = all.get(all.partition_point(|it| it.end <= block.addr()));
        (bytes < MOST).then_some(first.is_some_and(|it| it.contains(&block.addr())))
    };
    // A larger request has the small free blocks merged, and then the smallest can come from any.
    take(2 * CACHED.end);
    let mut outside = 0;
    while let Some(is_inside) = (outside < 64).then(|| take(CACHED.start)).flatten() {
        outside = if is_inside { 0 } else { outside + 1 };
    }
    // These come last, since a request for one refills them from the rest.
    CACHED.step_by(2 * WORD).for_each(|size| (0..OF_EACH_SIZE).for_each(|_| _ = take(size)));
    while !taken.is_null() {
        // SAFETY: each block begins with the address of the one before.
        unsafe {
            let before = taken.cast::<*mut c_void>().read();
            libc::free(std::mem::replace(&mut taken, before));
        }
    }
    let reach = match () {
        () if !any_inside => Reach::Nothing,
        () if bytes >= MOST => Reach::Some,
        () => Reach::All,
    };
    (reach, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stacks_and_files_are_left_out() {
        let text = "1000-2000 rw-p 0 08:01 7    /bin/a\n3000-5000 rw-p 0 00:00 0    [heap]\n\
                    6000-7000 ---p 0 00:00 0 \n7000-9000 rw-p 0 00:00 0 \n\
                    a000-b000 rw-p 0 00:00 0 \nb000-4000000 ---p 0 00:00 0 \n\
                    4000000-4001000 rw-p 0 00:00 0\n5000000-5001000 rw-p 0 00:00 0    [stack]\n";
        let found: Vec<_> = parse(text.as_bytes()).collect();
        assert_eq!(found, [0x3000..0x5000, 0xa000..0xb000, 0x400_0000..0x400_1000]);
    }
}
