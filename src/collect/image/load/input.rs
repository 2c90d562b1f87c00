//! Reading the file, and telling why one cannot be read.

use super::super::format::{Head, MAGIC, VERSION, bytes_of, bytes_of_mut};
use super::{Error, with_room};
use crate::os::WORD;
use crc32fast::Hasher;
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

/// So much is read at once. It is still in the cache when it is summed and relocated.
pub const PIECE: usize = 256 << 10;
/// Less than this is copied from a buffer, which costs less than a system call.
const WORTH_A_CALL: usize = 16 << 10;
const BUFFER: usize = 64 << 10;

fn damaged(part: &str) -> Error {
    Error::Unfit(format!("the image is damaged: the checksum of its {part} is wrong"))
}

fn read_at(file: &File, offset: usize, into: &mut [u8]) -> Result<(), Error> {
    file.read_exact_at(into, offset as u64).map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => Error::Unfit("the image was truncated as it was read".into()),
        _ => Error::Io(error),
    })
}

/// The sizes in it add up to that of the file.
pub fn read_head(file: &File) -> Result<Head, Error> {
    let unfit = |reason: String| Err(Error::Unfit(reason));
    let (status, mut words) = (file.metadata()?, [0; Head::WORDS]);
    if !status.is_file() {
        return unfit("it is not a regular file".into());
    }
    let size = status.len() as usize;
    read_at(file, 0, &mut bytes_of_mut(&mut words)[..size.min(Head::BYTES)])?;
    if size == 0 {
        return unfit("the file is empty, so it is truncated or not an image".into());
    } else if !MAGIC.starts_with(&bytes_of(&words)[..size.min(MAGIC.len())]) {
        return unfit("the file is not an image of pinfold's".into());
    } else if size >= 2 * WORD && words[1] > VERSION {
        let version = words[1];
        return unfit(format!(
            "the image has version {version} of the format, which is newer than this library's \
             {VERSION}"
        ));
    } else if size < Head::BYTES {
        return unfit(format!("the image is truncated: it has only {size} bytes"));
    }
    let head = Head::from_words(words).ok_or_else(|| damaged("head"))?;
    let parts = [head.page_bytes, head.loose_bytes, head.table_bytes];
    match parts.into_iter().fold(Head::BYTES, usize::saturating_add) {
        whole if size < whole => {
            unfit(format!("the image is truncated: it has {size} of its {whole} bytes"))
        }
        whole if size > whole => {
            unfit(format!("the image is damaged: it has {size} bytes, and should end at {whole}"))
        }
        _ if parts.iter().all(|part| part.is_multiple_of(WORD)) => Ok(head),
        _ => Err("a part is not made of whole words".into()),
    }
}

pub fn read_tables(file: &File, head: &Head) -> Result<Vec<u64>, Error> {
    let mut words = with_room(head.table_bytes / WORD)?;
    words.resize(head.table_bytes / WORD, 0);
    read_at(file, Head::BYTES + head.page_bytes + head.loose_bytes, bytes_of_mut(&mut words))?;
    let is_whole = crc32fast::hash(bytes_of(&words)) == head.tables_sum;
    if is_whole { Ok(words) } else { Err(damaged("tables")) }
}

/// The pages and the loose objects, in order.
pub struct Input<'f> {
    file: &'f File,
    /// In the file: what has not been read yet.
    offset: usize,
    end: usize,
    buffer: Vec<u8>,
    /// What has been handed on from the buffer.
    taken: usize,
    sum: Hasher,
    expected: u32,
}

impl<'f> Input<'f> {
    pub fn new(file: &'f File, head: &Head) -> Result<Input<'f>, Error> {
        let (offset, end) = (Head::BYTES, Head::BYTES + head.page_bytes + head.loose_bytes);
        let (buffer, sum) = (with_room(BUFFER)?, Hasher::new());
        Ok(Input { file, offset, end, buffer, taken: 0, sum, expected: head.objects_sum })
    }

    fn fetch(&mut self, into: &mut [u8]) -> Result<(), Error> {
        read_at(self.file, self.offset, into)?;
        self.sum.update(into);
        self.offset += into.len();
        Ok(())
    }

    fn refill(&mut self) -> Result<(), Error> {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.resize(BUFFER.min(self.end - self.offset), 0);
        self.fetch(&mut buffer)?;
        (self.buffer, self.taken) = (buffer, 0);
        Ok(())
    }

    pub fn read(&mut self, mut into: &mut [u8]) -> Result<(), Error> {
        assert!(into.len() <= self.buffer.len() - self.taken + self.end - self.offset);
        while !into.is_empty() {
            let buffered = &self.buffer[self.taken..];
            let size = into.len().min(if buffered.is_empty() { PIECE } else { buffered.len() });
            if !buffered.is_empty() {
                into[..size].copy_from_slice(&buffered[..size]);
                self.taken += size;
            } else if size >= WORTH_A_CALL {
                self.fetch(&mut into[..size])?;
            } else {
                self.refill()?;
                continue;
            }
            into = &mut into[size..];
        }
        Ok(())
    }

    /// Reads whatever is left, and compares the checksum.
    pub fn verify(mut self) -> Result<(), Error> {
        while self.offset < self.end {
            self.refill()?;
        }
        if self.sum.finalize() == self.expected { Ok(()) } else { Err(damaged("objects")) }
    }
}
