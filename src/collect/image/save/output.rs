//! Writing in a pause: through a buffer, by raw system calls, with a checksum on the way.

use super::super::format::bytes_of;
use super::Error;
use crate::os::draft::write_at;
use crate::os::meta::List;
use crate::os::{Addr, WORD};
use crc32fast::Hasher;
use std::fs::File;

const BUFFER: usize = 128 << 10;

pub struct Output<'f> {
    file: &'f File,
    buffer: List<u8>,
    /// In the file: where the current part begins, and where the buffer goes.
    part_start: usize,
    offset: usize,
    sum: Hasher,
}

impl<'f> Output<'f> {
    pub fn new(file: &'f File, offset: usize) -> Result<Output<'f>, Error> {
        let mut buffer = List::default();
        buffer.make_room_for(BUFFER).then_some(()).ok_or(Error::NoMemory)?;
        Ok(Output { file, buffer, part_start: offset, offset, sum: Hasher::new() })
    }

    /// The bytes of the current part so far.
    pub fn position(&self) -> usize {
        self.offset + self.buffer.len() - self.part_start
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.sum.update(&self.buffer);
        write_at(self.file, self.offset as u64, &self.buffer).map_err(Error::Io)?;
        self.offset += self.buffer.len();
        self.buffer.clear();
        Ok(())
    }

    /// Returns the size and the checksum of the part.
    pub fn end_part(&mut self) -> Result<(usize, u32), Error> {
        self.flush()?;
        let size = self.offset - std::mem::replace(&mut self.part_start, self.offset);
        Ok((size, std::mem::take(&mut self.sum).finalize()))
    }

    /// # Safety
    /// `size` bytes at `start` are readable. A thread in `gc_blocking` may be writing them, so they
    /// are read once, and the checksum is that of the copy.
    #[inline]
    pub unsafe fn memory(&mut self, mut start: Addr, mut size: usize) -> Result<(), Error> {
        while size > 0 {
            if self.buffer.len() == BUFFER {
                self.flush()?;
            }
            let (filled, piece) = (self.buffer.len(), size.min(BUFFER - self.buffer.len()));
            // SAFETY: the caller's promise, and the buffer has room for `BUFFER` bytes.
            unsafe {
                self.buffer.as_mut_ptr().add(filled).copy_from_nonoverlapping(start.ptr(), piece);
                self.buffer.set_len(filled + piece);
            }
            (start, size) = (start + piece, size - piece);
        }
        Ok(())
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        // SAFETY: they are a slice.
        unsafe { self.memory(Addr::of(bytes.as_ptr()), bytes.len()) }
    }

    #[inline]
    pub fn word(&mut self, word: usize) -> Result<(), Error> {
        self.bytes(&word.to_le_bytes())
    }

    /// Writes zeroes up to `position`.
    #[inline]
    pub fn pad_to(&mut self, position: usize) -> Result<(), Error> {
        const ZEROES: [u8; 64] = [0; 64];
        while self.position() < position {
            self.bytes(&ZEROES[..ZEROES.len().min(position - self.position())])?;
        }
        Ok(())
    }

    /// Their count, and then the words.
    pub fn list(&mut self, words: &[u64]) -> Result<(), Error> {
        self.word(words.len())?;
        self.bytes(bytes_of(words))
    }

    /// Its length, and then its bytes, up to a whole word.
    pub fn text(&mut self, text: &[u8]) -> Result<(), Error> {
        self.word(text.len())?;
        self.bytes(text)?;
        self.pad_to(self.position().next_multiple_of(WORD))
    }
}
