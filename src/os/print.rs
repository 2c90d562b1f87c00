//! Messages, formatted on the stack and written with one system call (NO-MALLOC).

use std::fmt::{self, Write};

/// A NUL-terminated string of bounded length. What does not fit is dropped.
#[derive(Clone, Copy)]
pub struct Text<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Default for Text<N> {
    fn default() -> Self {
        Text { bytes: [0; N], len: 0 }
    }
}

impl<const N: usize> Text<N> {
    pub fn new(arguments: fmt::Arguments) -> Self {
        let mut text = Self::default();
        let _ = text.write_fmt(arguments);
        text
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(self.as_bytes()).unwrap_or_default()
    }

    pub fn as_ptr(&self) -> *const libc::c_char {
        self.bytes.as_ptr().cast()
    }
}

impl<const N: usize> Write for Text<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let mut take = text.len().min(N - 1 - self.len);
        while !text.is_char_boundary(take) {
            take -= 1;
        }
        self.bytes[self.len..self.len + take].copy_from_slice(&text.as_bytes()[..take]);
        self.len += take;
        Ok(())
    }
}

/// Shows bytes that a user chose, with control characters escaped so that a line stays a line.
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        const LONGEST: usize = 200;
        for chunk in self.0[..self.0.len().min(LONGEST)].utf8_chunks() {
            for letter in chunk.valid().chars() {
                match letter.is_control() {
                    true => write!(out, "{}", letter.escape_default())?,
                    false => out.write_char(letter)?,
                }
            }
            chunk.invalid().iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))?;
        }
        if self.0.len() > LONGEST { out.write_str("...") } else { Ok(()) }
    }
}

/// Writes one line to standard error.
#[cold]
#[inline(never)]
pub fn line(arguments: fmt::Arguments) {
    let mut text = Text::<1024>::new(format_args!("pinfold: {arguments}"));
    text.bytes[text.len] = b'\n';
    // The raw call, because `write` is a point where the thread could be cancelled.
    // SAFETY: the buffer holds `len + 1` bytes.
    super::keeping_errno(|| unsafe {
        libc::syscall(libc::SYS_write, libc::STDERR_FILENO, text.bytes.as_ptr(), text.len + 1)
    });
}

/// Prints one line that starts with `pinfold:`.
macro_rules! say {
    ($($format:tt)*) => { $crate::os::print::line(format_args!($($format)*)) };
}

/// Reports a broken invariant and aborts.
macro_rules! fatal {
    ($($format:tt)*) => {{
        $crate::os::print::line(format_args!($($format)*));
        std::process::abort()
    }};
}

pub(crate) use {fatal, say};
