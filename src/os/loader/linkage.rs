//! Whether the program was linked with this library, or has only had it slipped underneath.

use super::{Module, iterate};
use crate::os::Addr;
use std::ffi::CStr;

const DT_NEEDED: usize = 1;
const DT_STRTAB: usize = 5;
const DT_SONAME: usize = 14;
const PINFOLD: &[u8] = b"libpinfold.so";

impl Module<'_> {
    /// The tag and the value of each entry in its dynamic section.
    pub(super) fn dynamic(&self) -> impl Iterator<Item = [usize; 2]> {
        let entries = self.headers(libc::PT_DYNAMIC).flat_map(|header| {
            let (start, end) = self.extent(header);
            // SAFETY: the section is an array of such pairs.
            unsafe { std::slice::from_raw_parts(start.ptr(), (end - start) / 16) }
        });
        entries.copied().take_while(|&[tag, _]: &[usize; 2]| tag != 0)
    }

    /// Whether an entry with this tag has a name that starts with `prefix`.
    fn names(&self, wanted: usize, prefix: &[u8]) -> bool {
        let Some([_, table]) = self.dynamic().find(|&[tag, _]| tag == DT_STRTAB) else {
            return false;
        };
        // The loader relocates the entry only where the section is writable.
        let bias = self.info.dlpi_addr as usize;
        let table = Addr(if table < bias { table + bias } else { table });
        self.dynamic().filter(|&[tag, _]| tag == wanted).any(|[_, offset]| {
            // SAFETY: the value of such an entry is the offset of a C string in the table.
            unsafe { CStr::from_ptr((table + offset).ptr()) }.to_bytes().starts_with(prefix)
        })
    }

    fn holds_this_code(&self) -> bool {
        let code = Addr(is_linked as *const () as usize);
        let mut segments = self.headers(libc::PT_LOAD).map(|header| self.extent(header));
        segments.any(|(start, end)| (start..end).contains(&code))
    }
}

/// Whether some module asks for the shared library by its own name, or has the static one in it.
pub fn is_linked() -> bool {
    let mut linked = false;
    iterate(|module| {
        let is_shared_library = || !module.name().is_empty() && module.names(DT_SONAME, PINFOLD);
        // as-libgc.so asks for it only to stand in for Boehm.
        let asks = module.names(DT_NEEDED, PINFOLD) && !module.names(DT_SONAME, b"libgc.so");
        linked = asks || module.holds_this_code() && !is_shared_library();
        !linked
    });
    linked
}
