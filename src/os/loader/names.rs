//! Leaving a program its own functions whose names begin with `gc_`, as this library's do.
//!
//! A preloaded library comes first in every search for a symbol, so the loader binds the calls of
//! such a function to ours. After it has done so, and before any code of the new modules runs,
//! [`give_way`] binds them to what they would have found without us. It goes by the library's table
//! of exports, so a new function needs nothing here. A module that is linked with the library
//! keeps ours, and so does one that has no other to find.
//!
//! This is no collector path. It calls `malloc` and `dlsym` only once some name is in dispute.

use super::{Module, find, iterate, with_module_at};
use crate::os::memory::page_size;
use crate::os::{self, Addr, WORD};
use libc::{Elf64_Rela, Elf64_Sym};
use std::ffi::{CStr, CString};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

const DT_NEEDED: usize = 1;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
/// The tags of a table of relocations and of its size: those of calls, and the others.
const CALLS: (usize, usize) = (23, 2);
const OTHERS: (usize, usize) = (7, 8);
const MOST_NAMES: usize = 256;

/// How many modules had ever been loaded at the last look.
static SEEN: AtomicU64 = AtomicU64::new(0);
static HAS_DISPUTES: AtomicBool = AtomicBool::new(false);

impl Module<'_> {
    fn string(&self, offset: usize) -> Option<&CStr> {
        // SAFETY: the callers' offsets come from the module's own tables.
        Some(unsafe { CStr::from_ptr((self.table(DT_STRTAB)? + offset).ptr()) })
    }

    /// Also from a module that has only the older sort of hash table.
    fn definition(&self, name: &CStr) -> Option<Addr> {
        if let Some(exports) = self.exports() {
            return exports.function(name);
        }
        let (hashes, symbols) = (self.table(DT_HASH)?, self.table(DT_SYMTAB)?);
        // SAFETY: the table's second number is the count of symbols.
        let symbols: &[Elf64_Sym] = unsafe {
            std::slice::from_raw_parts(symbols.ptr(), *hashes.ptr::<u32>().add(1) as usize)
        };
        let is_it =
            |it: &&Elf64_Sym| it.st_shndx != 0 && self.string(it.st_name as _) == Some(name);
        symbols.iter().find(is_it).map(|symbol| self.bias() + symbol.st_value as usize)
    }

    /// It is this library or another copy, whose functions ours are meant to replace.
    fn is_collector(&self) -> bool {
        self.definition(c"gc_get_fast_paths").is_some()
    }

    /// Each word that the loader sets to the address of the function `name`.
    fn references(&self, (table, size): (usize, usize), name: &CStr) -> impl Iterator<Item = Addr> {
        let count = self.entry(size).unwrap_or(0) / size_of::<Elf64_Rela>();
        // SAFETY: the dynamic section gives the table's place and size.
        let all = |start: Addr| unsafe { std::slice::from_raw_parts(start.ptr(), count) };
        let (all, symbols) = (self.table(table).map_or(&[][..], all), self.table(DT_SYMTAB));
        all.iter().filter_map(move |it: &Elf64_Rela| {
            let index = Some(it.r_info as usize >> 32).filter(|&index| index != 0)?;
            // SAFETY: a relocation gives the index of an entry.
            let symbol = unsafe { *symbols?.ptr::<Elf64_Sym>().add(index) };
            (self.string(symbol.st_name as _)? == name).then(|| self.bias() + it.r_offset as usize)
        })
    }

    /// Makes `theirs` of each reference that is `ours`, or would be at its first call.
    pub fn rebind(&self, name: &CStr, ours: Addr, theirs: Addr) {
        let (range, own, page) = (self.range(), self.definition(name), page_size());
        let sealed = self.headers(libc::PT_GNU_RELRO).next().map(|header| self.extent(header));
        let sealed = sealed.map(|(start, end)| start.align_down(page)..end.align_down(page));
        let is_writable =
            |slot| self.segment_at(slot).is_some_and(|it| it.p_flags & libc::PF_W != 0);
        for table in [CALLS, OTHERS] {
            for slot in
                self.references(table, name).filter(|&it| it.0 % WORD == 0 && is_writable(it))
            {
                // SAFETY: it is an aligned word of the module.
                let word = unsafe { os::Slot::new(slot) };
                let now = Addr(word.load());
                let is_unbound = table == CALLS && range.contains(&now) && Some(now) != own;
                let is_sealed = sealed.as_ref().is_some_and(|sealed| sealed.contains(&slot));
                // SAFETY: the page ends up as the loader left it.
                let protect = |rights| unsafe {
                    !is_sealed || libc::mprotect(slot.align_down(page).ptr(), page, rights) == 0
                };
                if (now == ours || is_unbound) && protect(libc::PROT_READ | libc::PROT_WRITE) {
                    word.store(theirs.0);
                    protect(libc::PROT_READ);
                }
            }
        }
    }
}

/// What decides where a module looks for one name.
struct Searched {
    /// Its soname, its path, and the last part of that.
    names: Vec<CString>,
    needed: Vec<CString>,
    definition: Option<Addr>,
    is_collector: bool,
}

impl Searched {
    fn of(module: &Module, name: &CStr) -> Searched {
        let (path, soname) = (module.name(), module.soname().unwrap_or_default());
        let last = path.to_bytes().iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1);
        let is_collector = module.is_collector();
        // To ask for Boehm's library, or for malloc, is not to ask for our functions.
        let stands_in = |name: &CStr| {
            [&b"libgc.so"[..], b"libpinfold_malloc"]
                .iter()
                .any(|it| name.to_bytes().starts_with(it))
        };
        let names = [soname, path, &path[last..]].into_iter().filter(|name| !stands_in(name));
        let needed = module.dynamic().filter(|&[tag, _]| tag == DT_NEEDED && !stands_in(soname));
        Searched {
            names: names.map(CString::from).collect(),
            needed: needed.filter_map(|[_, at]| module.string(at).map(CString::from)).collect(),
            definition: module.definition(name),
            is_collector,
        }
    }
}

/// A module and all that it depends on, breadth first, as the loader searches them.
fn scope_of(all: &[Searched], root: usize) -> Vec<usize> {
    let (mut scope, mut next) = (vec![root], 0);
    while let Some(&index) = scope.get(next) {
        for needed in &all[index].needed {
            let found = all.iter().position(|it| it.names.contains(needed));
            scope.extend(found.filter(|found| !scope.contains(found)));
        }
        next += 1;
    }
    scope
}

fn look_up(scope: *mut libc::c_void, name: &CStr) -> Option<Addr> {
    // SAFETY: the scope is one of the loader's. A failure's message is not left for the program.
    unsafe {
        let found = libc::dlsym(scope, name.as_ptr());
        (!found.is_null() || libc::dlerror().is_null()).then(|| Addr::of(found))
    }
}

/// Settles one name for the modules from the index `first` on.
fn settle(name: &CStr, ours: Addr, first: usize) {
    let mut all = Vec::new();
    iterate(|module| {
        all.push(Searched::of(&module, name));
        true
    });
    // SAFETY: this opens nothing, and gives the scope that all modules share.
    let winner = look_up(unsafe { libc::dlopen(std::ptr::null(), libc::RTLD_LAZY) }, name);
    // An executable at a fixed address stands in for a function whose address it takes.
    let is_stub = |at| with_module_at(at, |it| it.name().is_empty()) == Some(true);
    if !winner.is_some_and(|at| at == ours || all[0].definition.is_none() && is_stub(at)) {
        return;
    }
    let next = look_up(libc::RTLD_NEXT, name)
        .filter(|&at| with_module_at(at, |it| it.is_collector()) == Some(false));
    let scopes: Vec<_> = (0..all.len()).map(|root| scope_of(&all, root)).collect();
    let definer =
        |scope: &Vec<usize>| scope.iter().map(|&it| &all[it]).find(|it| it.definition.is_some());
    let wants_ours = |index: usize| definer(&scopes[index]).is_some_and(|it| it.is_collector);
    let mut indexes = 0..all.len();
    iterate(|module| {
        let Some(index) = indexes.next() else { return false };
        // The first module that leads to it is the one that was opened.
        let local = scopes.iter().find(|scope| scope.contains(&index)).and_then(definer);
        let theirs = next.or(local.filter(|it| !it.is_collector).and_then(|it| it.definition));
        if let Some(theirs) = theirs.filter(|_| index >= first && !wants_ours(index)) {
            module.rebind(name, ours, theirs);
        }
        true
    });
    // So that `dlsym` too finds the function of a library that the program was started with.
    let is_wanted = (0..all.len()).any(|index| !all[index].is_collector && wants_ours(index));
    if let Some(next) = next.filter(|_| first == 0 && !is_wanted) {
        // SAFETY: to this program that is what the name means, and such a library stays.
        with_module_at(ours, |library| _ = unsafe { library.redirect(&[(name, next)]) });
    }
}

/// Looks at the modules that have been loaded since the last call.
pub extern "C" fn give_way() {
    let loads = super::loads();
    let new = loads.wrapping_sub(SEEN.swap(loads, Relaxed)) as usize;
    let here = Addr(give_way as *const () as usize);
    // An executable's own functions come first in any case.
    let shared = |module: &Module| module.exports().filter(|_| !module.name().is_empty());
    let Some(exports) = (new > 0).then(|| with_module_at(here, shared)).flatten().flatten() else {
        return;
    };
    let ours = || exports.functions().filter(|(name, _)| name.to_bytes().starts_with(b"gc_"));
    let (mut count, mut index) = (0usize, 0);
    iterate(|_| {
        count += 1;
        true
    });
    let first = count.saturating_sub(new);
    let mut names = [c""; MOST_NAMES];
    let known = names.iter_mut().zip(ours()).map(|(entry, (name, _))| *entry = name).count();
    assert!(known < MOST_NAMES, "the library has more functions than MOST_NAMES");
    iterate(|module| {
        if index >= first && !module.is_collector() {
            let exports = module.exports();
            let defines = |name: &&CStr| {
                exports.map_or_else(|| module.definition(name), |it| it.function(name)).is_some()
            };
            HAS_DISPUTES.fetch_or(names[..known].iter().any(defines), Relaxed);
        }
        index += 1;
        true
    });
    if HAS_DISPUTES.load(Relaxed) {
        let rival = |name| find(|it| it.definition(name).filter(|_| !it.is_collector()));
        let disputed: Vec<_> = ours().filter(|&(name, _)| rival(name).is_some()).collect();
        os::keeping_errno(|| disputed.into_iter().for_each(|(name, at)| settle(name, at, first)));
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static GIVE_WAY_AT_START: extern "C" fn() = give_way;

// With glibc, every module calls this hook of the profiler's before its constructors, if some
// module defines it. It is weak, so that a program which is built for the profiler can still take
// in the static library.
std::arch::global_asm!(
    ".weak __gmon_start__",
    ".type __gmon_start__, %function",
    ".p2align 2",
    "__gmon_start__:",
    os::cpu::jump_to!(),
    sym give_way,
);

/// A Rust library exports only what Rust defines, which cannot be weak. But the linker takes this
/// name for a pattern, and so exports the hook too.
#[unsafe(export_name = "__gmon_start_?")]
extern "C" fn export_the_hook() {}
