//! Writing JSON to a file while the world is stopped (NO-MALLOC).

use crate::os::draft;
use crate::os::meta::List;
use crate::os::symbols;
use std::ffi::CStr;
use std::fmt::{self, Write};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

const BUFFER: usize = 64 << 10;
/// The most that a number takes, with its comma.
const NUMBER: usize = 21;

/// A buffered file. It keeps its first error, and writes nothing after that.
pub struct Sink<'f> {
    file: &'f File,
    /// Its length never changes, so a sink may be used outside a critical section.
    buffer: List<u8>,
    used: usize,
    written: u64,
    error: Option<io::Error>,
}

impl<'f> Sink<'f> {
    /// `None` if there is no memory for it.
    pub fn new(file: &'f File) -> Option<Sink<'f>> {
        let mut buffer = List::new();
        buffer.make_room_for(BUFFER).then(|| buffer.resize(BUFFER, 0))?;
        Some(Sink { file, buffer, used: 0, written: 0, error: None })
    }

    pub fn has_failed(&self) -> bool {
        self.error.is_some()
    }

    fn flush(&mut self) {
        let used = std::mem::take(&mut self.used);
        if self.error.is_none() {
            self.error = draft::write_at(self.file, self.written, &self.buffer[..used]).err();
            self.written += used as u64;
        }
    }

    pub fn finish(&mut self) -> io::Result<()> {
        self.flush();
        self.error.take().map_or(Ok(()), Err)
    }

    pub fn put(&mut self, text: &str) {
        for piece in text.as_bytes().chunks(BUFFER) {
            if self.used + piece.len() > BUFFER {
                self.flush();
            }
            self.buffer[self.used..][..piece.len()].copy_from_slice(piece);
            self.used += piece.len();
        }
    }

    /// A line of an array of numbers, with a comma before it unless it is the `first`.
    #[inline]
    pub fn row<const N: usize>(&mut self, first: bool, numbers: [usize; N]) {
        if self.used + N * NUMBER + 1 > BUFFER {
            self.flush();
        }
        let (line, mut at) = (&mut self.buffer[self.used..][..N * NUMBER + 1], 0);
        for (index, mut number) in numbers.into_iter().enumerate() {
            line[at] = b',';
            at += usize::from(index > 0 || !first);
            let digits = number.checked_ilog10().unwrap_or(0) as usize + 1;
            for digit in line[at..at + digits].iter_mut().rev() {
                (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
            }
            at += digits;
        }
        line[at] = b'\n';
        self.used += at + 1;
    }

    /// An element of an array of strings, with a comma before it.
    pub fn string(&mut self, write: impl FnOnce(&mut Quoting) -> fmt::Result) {
        self.put(",\n\"");
        let _ = write(&mut Quoting(self));
        self.put("\"");
    }

    /// Adds all that was written to `other`.
    pub fn append(&mut self, other: &mut Sink) -> io::Result<()> {
        other.finish()?;
        let mut done = 0;
        while done < other.written {
            self.finish()?;
            self.used = match other.file.read_at(&mut self.buffer, done) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::Interrupted => 0,
                read => read?,
            };
            done += self.used as u64;
        }
        Ok(())
    }

    /// Writes over what stands at `offset`.
    pub fn patch(&mut self, offset: usize, text: &str) -> io::Result<()> {
        self.finish()?;
        draft::write_at(self.file, offset as u64, text.as_bytes())
    }
}

/// The inside of a string. It is ASCII, since not every reader decodes a character that lies across
/// two of the pieces that it reads.
pub struct Quoting<'s, 'f>(&'s mut Sink<'f>);

impl Quoting<'_, '_> {
    /// Bytes that are not UTF-8 are shown as in C.
    pub fn bytes(&mut self, bytes: &[u8]) -> fmt::Result {
        bytes.utf8_chunks().try_for_each(|chunk| {
            self.write_str(chunk.valid())?;
            chunk.invalid().iter().try_for_each(|byte| write!(self, "\\x{byte:02x}"))
        })
    }
}

impl Write for Quoting<'_, '_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for unit in text.encode_utf16() {
            match u8::try_from(unit).map(char::from) {
                Ok(plain @ ' '..='~') if plain != '"' && plain != '\\' => {
                    self.0.write_char(plain)?
                }
                _ => write!(self.0, "\\u{unit:04x}")?,
            }
        }
        Ok(())
    }
}

impl Write for Sink<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.put(text);
        Ok(())
    }
}

/// Names that hold symbols. They wait until the world runs, since demangling calls `malloc`.
/// Each piece is a tag, its bytes and a zero.
#[derive(Default)]
pub struct Names(List<u8>);

const TEXT: u8 = b't';
const SYMBOL: u8 = b's';
const END: u8 = b'e';

impl Names {
    /// It holds no zero.
    pub fn text(&mut self, text: fmt::Arguments) {
        self.0.push(TEXT);
        let _ = self.write_fmt(text);
        self.0.push(0);
    }

    pub fn symbol(&mut self, name: &CStr) {
        self.0.push(SYMBOL);
        self.0.extend_from_slice(name.to_bytes_with_nul());
    }

    pub fn end(&mut self) {
        self.0.extend([END, 0]);
    }

    pub fn write_to(&self, sink: &mut Sink) {
        let mut pieces = self.0.split_inclusive(|&byte| byte == 0).peekable();
        while pieces.peek().is_some() {
            sink.string(|out| {
                pieces.by_ref().take_while(|piece| piece[0] != END).try_for_each(|piece| {
                    let text = CStr::from_bytes_with_nul(&piece[1..]).unwrap_or_default();
                    match piece[0] {
                        SYMBOL => symbols::demangled(text, |name| write!(out, "{name}")),
                        _ => out.bytes(text.to_bytes()),
                    }
                })
            });
        }
    }
}

impl Write for Names {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.extend_from_slice(text.as_bytes());
        Ok(())
    }
}
