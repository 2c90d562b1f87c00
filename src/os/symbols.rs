//! Names for addresses, from the symbol tables of the loaded files.
//!
//! `dladdr` alone knows only exported names, which leaves out nearly all of an executable. This is
//! no collector path: it may call `malloc`, and takes the lock on the loader's list. It does not
//! wait for the constructors of another thread's `dlopen`, so it may be called from inside `free`.

pub mod table;

use std::ffi::{CStr, OsStr, c_char};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

use super::meta::List;
use super::print::Escaped;
use super::{Addr, loader};

unsafe extern "C" {
    static program_invocation_short_name: *const c_char;
}

/// The last part of the name that the program was started by. It is kept from the first call that
/// finds it, since a server may write its title over its arguments.
pub fn program_name() -> &'static [u8] {
    static KEPT: OnceLock<&[u8]> = OnceLock::new();
    // SAFETY: the C library points it into the first argument, or at an empty string.
    let now = || unsafe { CStr::from_ptr(program_invocation_short_name) }.to_bytes();
    if KEPT.get().is_none() && now().is_empty() {
        return b"";
    }
    KEPT.get_or_init(|| now().iter().copied().collect::<List<u8>>().leak())
}

fn number<const N: usize>(bytes: &[u8], at: usize) -> Option<usize> {
    let mut word = [0; 8];
    word[..N].copy_from_slice(bytes.get(at..)?.get(..N)?);
    Some(usize::from_le_bytes(word))
}

/// The name, start and size of each function and variable, in the bytes of a 64-bit ELF file.
fn symbols(file: &[u8]) -> impl Iterator<Item = (&CStr, usize, usize)> {
    const SYMBOL_TABLES: [usize; 2] = [2, 11];
    const DATA_OR_FUNCTION: [usize; 2] = [1, 2];
    let headers =
        file.strip_prefix(b"\x7fELF\x02").and_then(|_| file.get(number::<8>(file, 0x28)?..));
    let count = number::<2>(file, 0x3c).unwrap_or(0);
    let sections = move || headers.unwrap_or_default().chunks_exact(64).take(count);
    let contents =
        move |at: &[u8]| file.get(number::<8>(at, 0x18)?..)?.get(..number::<8>(at, 0x20)?);
    let tables = sections().filter_map(move |section| {
        SYMBOL_TABLES.contains(&number::<4>(section, 4)?).then_some(())?;
        let names = contents(sections().nth(number::<4>(section, 0x28)?)?)?;
        Some(contents(section)?.chunks_exact(24).filter_map(move |symbol| {
            DATA_OR_FUNCTION.contains(&(number::<1>(symbol, 4)? & 0xf)).then_some(())?;
            let name = CStr::from_bytes_until_nul(names.get(number::<4>(symbol, 0)?..)?).ok()?;
            Some((name, number::<8>(symbol, 8)?, number::<8>(symbol, 16)?))
        }))
    });
    tables.flatten()
}

/// The name and start of the symbol that covers `address`.
fn find_symbol(file: &[u8], address: usize) -> Option<(&CStr, usize)> {
    let covers = |&(_, start, size): &(_, usize, usize)| {
        address.wrapping_sub(start) < size && address >= start
    };
    symbols(file).find(covers).map(|(name, start, _)| (name, start))
}

/// A file's bytes, which are not to be kept longer than this is.
struct Contents(&'static [u8]);

impl Contents {
    fn map(file: &File) -> Option<Contents> {
        let (size, descriptor) = (file.metadata().ok()?.len() as usize, file.as_raw_fd());
        // SAFETY: a fresh mapping, only read, of a file that the loader has mapped too.
        unsafe {
            let start = libc::mmap(0 as _, size, libc::PROT_READ, libc::MAP_PRIVATE, descriptor, 0);
            (start != libc::MAP_FAILED)
                .then(|| Contents(std::slice::from_raw_parts(start.cast(), size)))
        }
    }
}

impl Drop for Contents {
    fn drop(&mut self) {
        // SAFETY: nothing borrows from the mapping any more.
        unsafe { libc::munmap(self.0.as_ptr().cast_mut().cast(), self.0.len()) };
    }
}

/// A place in a loaded file.
pub struct Place {
    path: &'static [u8],
    /// The address as the file has it, which is what `addr2line` takes.
    pub offset: usize,
    contents: Option<Contents>,
}

impl Place {
    /// Takes the loader's lock, so the world must be running.
    pub fn of(address: usize) -> Option<Self> {
        let (path, offset) = loader::with_module_at(Addr(address), |module| {
            (module.name().as_ptr(), module.offset_of(Addr(address)))
        })?;
        // SAFETY: the loader's name for the file lasts as long as the file is loaded.
        let (path, file) = match unsafe { CStr::from_ptr(path) }.to_bytes() {
            // Valgrind answers only for the first, and that is gone once the main thread has ended.
            b"" => (
                program_name(),
                File::open("/proc/self/exe").or_else(|_| File::open("/proc/thread-self/exe")),
            ),
            path => (path, File::open(OsStr::from_bytes(path))),
        };
        Some(Self { path, offset, contents: file.ok().and_then(|file| Contents::map(&file)) })
    }

    pub fn path(&self) -> &[u8] {
        self.path
    }

    /// The name, start and size of each function and variable in the file.
    pub fn symbols(&self) -> impl Iterator<Item = (&CStr, usize, usize)> {
        symbols(self.contents.as_ref().map_or(&[], |contents| contents.0))
    }

    /// The last part of the file's path.
    pub fn file_name(&self) -> Escaped<'_> {
        Escaped(self.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default())
    }

    /// The function or variable here, and how far into it the place lies.
    pub fn symbol(&self) -> Option<(&CStr, usize)> {
        let (name, start) = find_symbol(self.contents.as_ref()?.0, self.offset)?;
        Some((name, self.offset - start))
    }
}

/// Calls `with` on a C++ name as its source spells it, if the program has the C++ library, and
/// otherwise on `name` itself.
pub fn demangled<R>(name: &CStr, with: impl FnOnce(Escaped) -> R) -> R {
    type Demangle = unsafe extern "C" fn(*const c_char, usize, usize, usize) -> *mut c_char;
    if name.to_bytes().starts_with(b"_Z") {
        // SAFETY: the C++ ABI fixes the function's type; it returns null or a string from malloc.
        unsafe {
            let symbol = loader::function(c"__cxa_demangle").unwrap_or_default();
            let demangle = std::mem::transmute::<Addr, Option<Demangle>>(symbol);
            let text = demangle.map(|demangle| demangle(name.as_ptr(), 0, 0, 0));
            if let Some(text) = text.filter(|text| !text.is_null()) {
                let result = with(Escaped(CStr::from_ptr(text).to_bytes()));
                libc::free(text.cast());
                return result;
            }
        }
    }
    with(Escaped(name.to_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    static A_PRIVATE_TABLE: [u64; 4] = [1, 2, 3, 4];

    #[test]
    fn a_private_symbol_is_named() {
        let place = Place::of(std::ptr::from_ref(&A_PRIVATE_TABLE[2]).addr()).unwrap();
        let (name, offset) = place.symbol().unwrap();
        assert!(name.to_str().unwrap().contains("A_PRIVATE_TABLE"));
        assert_eq!(offset, 16);
    }

    #[test]
    fn a_damaged_file_has_no_symbols() {
        let mut file = [0xff; 256];
        file[..5].copy_from_slice(b"\x7fELF\x02");
        assert!((0..file.len()).all(|length| find_symbol(&file[..length], 0).is_none()));
    }
}
