//! The functions that modules export, read from their tables without `dlsym`, which waits for any
//! `dlopen`, may call `malloc`, and changes what `dlerror` says.

use super::{Module, iterate};
use crate::os::Addr;
use crate::os::memory::page_size;
use libc::Elf64_Sym;
use std::ffi::CStr;
use std::io;
use std::ops::Range;

const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_SONAME: usize = 14;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const STT_FUNC: u8 = 2;

/// A module's tables of dynamic symbols. They are valid for as long as it is loaded.
#[derive(Clone, Copy)]
pub struct Exports {
    bias: Addr,
    /// A header of four numbers, a filter, the buckets, and then a number for each symbol, which is
    /// odd for the last of a bucket.
    hashes: Addr,
    symbols: Addr,
    names: Addr,
    versions: Option<Addr>,
}

impl Exports {
    fn number(self, index: usize) -> usize {
        // SAFETY: the table's own header and links give the index.
        unsafe { *self.hashes.ptr::<u32>().add(index) as usize }
    }

    /// The entry and the name of each function that is defined in one bucket.
    fn bucket(self, bucket: usize) -> impl Iterator<Item = (*mut Elf64_Sym, &'static CStr)> {
        let (buckets, first_hashed) = (self.number(0), self.number(1));
        let start = 4 + 2 * self.number(2);
        let next = move |&index: &usize| {
            (self.number(start + buckets + index - first_hashed) & 1 == 0).then_some(index + 1)
        };
        let first = Some(self.number(start + bucket)).filter(|&first| first != 0);
        // SAFETY: the hash table gives the index of an entry, which gives the offset of a C string.
        std::iter::successors(first, next).filter_map(move |index| unsafe {
            let symbol = self.symbols.ptr::<Elf64_Sym>().add(index);
            let Elf64_Sym { st_name, st_info, st_shndx, .. } = *symbol;
            (st_info & 0xf == STT_FUNC && st_shndx != 0)
                .then(|| (symbol, CStr::from_ptr((self.names + st_name as usize).ptr())))
        })
    }

    fn address(self, symbol: *mut Elf64_Sym) -> Addr {
        // SAFETY: it is an entry of the table.
        self.bias + unsafe { *symbol }.st_value as usize
    }

    /// The entry of each version of the function.
    fn definitions(self, name: &CStr) -> impl Iterator<Item = *mut Elf64_Sym> {
        let hash = (name.to_bytes().iter())
            .fold(5381u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
        let bucket = (hash as usize).checked_rem(self.number(0)).into_iter();
        bucket.flat_map(move |it| self.bucket(it)).filter(move |it| it.1 == name).map(|it| it.0)
    }

    /// Its default version, as `dlsym` would give.
    pub fn function(self, name: &CStr) -> Option<Addr> {
        const HIDDEN: u16 = 0x8000;
        let is_default = |&symbol: &*mut Elf64_Sym| {
            let index = (Addr::of(symbol) - self.symbols) / size_of::<Elf64_Sym>();
            // SAFETY: the table has a number for each symbol.
            self.versions
                .is_none_or(|table| unsafe { *table.ptr::<u16>().add(index) } & HIDDEN == 0)
        };
        self.definitions(name).find(is_default).map(|symbol| self.address(symbol))
    }

    pub fn functions(self) -> impl Iterator<Item = (&'static CStr, Addr)> {
        let all = (0..self.number(0)).flat_map(move |bucket| self.bucket(bucket));
        all.map(move |(symbol, name)| (name, self.address(symbol)))
    }
}

impl Module<'_> {
    pub(super) fn bias(&self) -> Addr {
        Addr(self.info.dlpi_addr as usize)
    }

    pub(super) fn segment_at(&self, addr: Addr) -> Option<&libc::Elf64_Phdr> {
        self.headers(libc::PT_LOAD).find(|load| {
            let (start, end) = self.extent(load);
            (start..end).contains(&addr)
        })
    }

    /// From the start of its first segment to the end of its last.
    pub fn range(&self) -> Range<Addr> {
        let extents = self.headers(libc::PT_LOAD).map(|load| self.extent(load));
        extents.fold(Addr(usize::MAX)..Addr::NULL, |all, (start, end)| {
            all.start.min(start)..all.end.max(end)
        })
    }

    /// `addr` as the module's file has it.
    pub fn offset_of(&self, addr: Addr) -> usize {
        addr - self.bias()
    }

    /// Its `.eh_frame_hdr`, or null.
    pub fn unwind_index(&self) -> Addr {
        self.headers(libc::PT_GNU_EH_FRAME).next().map_or(Addr::NULL, |it| self.extent(it).0)
    }

    pub(super) fn entry(&self, wanted: usize) -> Option<usize> {
        self.dynamic().find(|&[tag, _]| tag == wanted).map(|[_, value]| value)
    }

    /// The loader turns offsets into addresses only where the dynamic section is writable.
    pub(super) fn table(&self, tag: usize) -> Option<Addr> {
        let value = self.entry(tag)?;
        [Addr(value), self.bias() + value].into_iter().find(|&at| self.segment_at(at).is_some())
    }

    pub fn soname(&self) -> Option<&CStr> {
        // SAFETY: the entry is the offset of a C string in the table.
        Some(unsafe { CStr::from_ptr((self.table(DT_STRTAB)? + self.entry(DT_SONAME)?).ptr()) })
    }

    pub fn exports(&self) -> Option<Exports> {
        Some(Exports {
            bias: self.bias(),
            hashes: self.table(DT_GNU_HASH)?,
            symbols: self.table(DT_SYMTAB)?,
            names: self.table(DT_STRTAB)?,
            versions: self.table(DT_VERSYM),
        })
    }

    /// From now on, whoever looks up one of these functions in this module is given the address
    /// that goes with its name. What has been bound already stays, and no code is changed.
    ///
    /// # Safety
    /// Each address is that of a function which does the same job, and is never unloaded.
    pub unsafe fn redirect(&self, functions: &[(&CStr, Addr)]) -> io::Result<()> {
        let exports = self.exports().ok_or(io::ErrorKind::NotFound)?;
        let segment = self.segment_at(exports.symbols).ok_or(io::ErrorKind::NotFound)?;
        let rights = [libc::PF_R, libc::PF_W, libc::PF_X]
            .into_iter()
            .zip([libc::PROT_READ, libc::PROT_WRITE, libc::PROT_EXEC])
            .fold(
                0,
                |all, (flag, right)| if segment.p_flags & flag != 0 { all | right } else { all },
            );
        let (start, end) = self.extent(segment);
        let start = start.align_down(page_size());
        // SAFETY: the segment keeps every right that it had.
        let protect = |rights| match unsafe { libc::mprotect(start.ptr(), end - start, rights) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        };
        protect(rights | libc::PROT_WRITE)?;
        for &(name, target) in functions {
            for symbol in exports.definitions(name) {
                // SAFETY: the entry is writable now. The loader adds the bias again, which wraps.
                unsafe {
                    (&raw mut (*symbol).st_value).write_volatile(self.offset_of(target) as _)
                };
            }
        }
        protect(rights)
    }
}

/// The first answer that `ask` gives, asking the modules in the order in which they were loaded.
pub fn find<T>(mut ask: impl FnMut(&Module) -> Option<T>) -> Option<T> {
    let mut answer = None;
    iterate(|module| {
        answer = ask(&module);
        answer.is_none()
    });
    answer
}

/// The function of this name in the first module that exports one.
pub fn function(name: &CStr) -> Option<Addr> {
    find(|module| module.exports()?.function(name))
}

/// What `ask` says of the module that `addr` lies in.
pub fn with_module_at<T>(addr: Addr, ask: impl Fn(&Module) -> T) -> Option<T> {
    find(|module| module.segment_at(addr).map(|_| ask(module)))
}
