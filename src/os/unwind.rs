//! Call stacks, for a caller that may be anywhere: in the loader, or in the program's unwinder.
//!
//! libgcc's unwinder will not do. It calls `malloc` with its locks held, and would then wait for
//! itself; and a child of `fork` could find them locked. This one reads the same tables,
//! `.eh_frame`, with no lock and no `malloc`, and remembers what it learns of each return address.
//! It follows only the stack pointer and the frame pointer. A walk ends at a frame that needs more,
//! such as a signal's, and at code that is in no loaded file.

pub mod stopped;

use super::cpu::{ADDRESS_BITS, dwarf};
use super::loader;
use super::memory::{is_readable, page_size};
use super::sync::Relaxed;
use super::{Addr, Slot, WORD, meta};
use gimli::{CfaRule, EndianSlice, LittleEndian, RegisterRule, UnwindSection};
use std::ops::Range;
use std::sync::atomic::AtomicU64;

/// The low bits of a return address choose its entry, which holds the others and a [`Rule`].
const INDEX_BITS: u32 = 14;
const RULE_BITS: u32 = 64 - (ADDRESS_BITS - dwarf::CODE_ALIGNMENT.ilog2() - INDEX_BITS);
/// The most of the library's own frames that lie below its caller's.
const OWN_FRAMES: usize = 16;

/// How to get from a frame to its caller's. The frame's *top* is the caller's stack pointer.
#[derive(Clone, Copy)]
struct Rule {
    base: Base,
    /// Words from the base to the top.
    distance: usize,
    /// Words from the top down to the caller's frame pointer; zero if that is still in its register.
    saved: usize,
    /// Words from the top down to the return address.
    link: usize,
}

#[derive(Clone, Copy)]
enum Base {
    /// The walk ends here.
    Unknown,
    StackPointer,
    FramePointer,
    /// The function has realigned its stack. It keeps the top `distance` words below where the
    /// frame pointer points, which is at the caller's.
    Realigned,
}

impl Rule {
    /// Packed, a rule that ends the walk.
    const END: u64 = Base::Unknown as u64;
    const GAP_SHIFT: u32 = 2 + dwarf::LINK_BITS;
    const DISTANCE_SHIFT: u32 = Rule::GAP_SHIFT + dwarf::GAP_BITS;

    /// `link` is counted from the top, or if its lowest bit is set, from the base. `None` if
    /// something does not fit.
    fn pack(self) -> Option<u64> {
        let Rule { base, distance, saved, link } = self;
        let gap = if saved == 0 { 0 } else { saved.checked_sub(link).filter(|&gap| gap > 0)? };
        let from_base = distance.checked_sub(link).map(|words| words << 1 | 1);
        let link = from_base.unwrap_or(usize::MAX).min(link.checked_sub(1)? << 1);
        let fits = link >> dwarf::LINK_BITS == 0
            && gap >> dwarf::GAP_BITS == 0
            && distance >> (RULE_BITS - Rule::DISTANCE_SHIFT) == 0;
        let places = distance << Rule::DISTANCE_SHIFT | gap << Rule::GAP_SHIFT | link << 2;
        fits.then_some((places | base as usize) as u64)
    }

    fn unpack(entry: u64) -> Rule {
        let bits = entry as usize % (1 << RULE_BITS);
        let bases = [Base::Unknown, Base::StackPointer, Base::FramePointer, Base::Realigned];
        let (distance, link) = (bits >> Rule::DISTANCE_SHIFT, (bits % (1 << Rule::GAP_SHIFT)) >> 2);
        let link = if link % 2 == 1 { distance - link / 2 } else { link / 2 + 1 };
        let gap = (bits >> Rule::GAP_SHIFT) % (1 << dwarf::GAP_BITS);
        Rule { base: bases[bits % 4], distance, saved: if gap == 0 { 0 } else { link + gap }, link }
    }
}

/// Room for the registers that a compiler saves, on a stack that may be small.
struct Storage;

impl gimli::UnwindContextStorage<usize> for Storage {
    type Rules = [(gimli::Register, RegisterRule<usize>); dwarf::SAVED];
    type Stack = [gimli::UnwindTableRow<usize, Self>; 4];
}

/// The rule at `address`, from the tables of the file that has their index at `index`, and ends at
/// `end`.
///
/// # Safety
/// The file stays loaded during the call.
unsafe fn read_rule(address: Addr, index: Addr, end: Addr) -> Option<Rule> {
    // SAFETY: the parser reads only where the file's own tables lead it.
    let from = |start: Addr| unsafe { std::slice::from_raw_parts(start.ptr(), end - start) };
    let bases = gimli::BaseAddresses::default().set_eh_frame_hdr(index.0 as u64);
    let header = gimli::EhFrameHdr::new(from(index), LittleEndian).parse(&bases, 8).ok()?;
    let start = Some(header.eh_frame_ptr().direct().ok()?).filter(|&start| start < end.0 as u64)?;
    let mut tables = gimli::EhFrame::new(from(Addr(start as usize)), LittleEndian);
    tables.set_vendor(dwarf::VENDOR);
    let (bases, pc) = (bases.set_eh_frame(start), address.0 as u64);
    let entry =
        header.table()?.fde_for_address(&tables, &bases, pc, UnwindSection::cie_from_offset);
    let mut context = gimli::UnwindContext::<usize, Storage>::new_in();
    let row = entry.ok()?.unwind_info_for_address(&tables, &bases, &mut context, pc).ok()?;
    let words = |bytes: i64| usize::try_from(bytes).ok().map(|bytes| bytes / WORD);
    let RegisterRule::Offset(link) = row.register(dwarf::RETURN_ADDRESS) else { return None };
    let (base, distance) = match *row.cfa() {
        CfaRule::RegisterAndOffset { register: dwarf::STACK_POINTER, offset } => {
            (Base::StackPointer, offset)
        }
        CfaRule::RegisterAndOffset { register: dwarf::FRAME_POINTER, offset } => {
            (Base::FramePointer, offset)
        }
        CfaRule::RegisterAndOffset { .. } => return None,
        CfaRule::Expression(expression) => {
            const FRAME_PLUS: u8 = gimli::DW_OP_breg0.0 + dwarf::FRAME_POINTER.0 as u8;
            const LOAD: u8 = gimli::DW_OP_deref.0;
            let code: EndianSlice<_> = expression.get(&tables).ok()?.0;
            // The offset is a negative number of seven bits.
            let &[FRAME_PLUS, offset @ 0x40..0x80, LOAD] = code.slice() else { return None };
            (Base::Realigned, 0x80 - i64::from(offset))
        }
    };
    let saved = match row.register(dwarf::FRAME_POINTER) {
        RegisterRule::Offset(offset) => words(-offset)?,
        _ => 0,
    };
    Some(Rule { base, distance: words(distance)?, saved, link: words(-link)? })
}

/// glibc's `struct dl_find_object`.
#[derive(Default)]
#[repr(C)]
struct Object {
    flags: u64,
    start: Addr,
    end: Addr,
    link_map: Addr,
    index: Addr,
    reserved: [u64; 7],
}

type FindObject = extern "C" fn(Addr, &mut Object) -> i32;

pub struct Unwinder {
    known: &'static [AtomicU64; 1 << INDEX_BITS],
    /// It takes no lock, but glibc has it only from 2.35 on.
    find_object: Option<FindObject>,
    loader: Range<Addr>,
}

impl Unwinder {
    /// Calls no `malloc`.
    pub fn new() -> Unwinder {
        let find_object = loader::function(c"_dl_find_object");
        let inside = loader::function(c"__tls_get_addr").unwrap_or_default();
        Unwinder {
            // SAFETY: an array of integers.
            known: unsafe { meta::leak_zeroed() },
            // SAFETY: that is the function's type.
            find_object: find_object.map(|at| unsafe { std::mem::transmute::<_, FindObject>(at) }),
            loader: loader::with_module_at(inside, |it| it.range()).unwrap_or_default(),
        }
    }

    /// To be told who calls `free`. The loader does once it has unloaded a file, and other code may
    /// then come to the same addresses.
    pub fn note_free(&self, caller: Addr) {
        if self.loader.contains(&caller) {
            self.known.iter().filter(|entry| entry.get() != 0).for_each(|entry| entry.set(0));
        }
    }

    #[cold]
    fn learn(&self, address: Addr) -> Option<Rule> {
        let (index, end) = match self.find_object {
            Some(find_object) => {
                let mut object = Object::default();
                (find_object(address, &mut object) == 0).then_some((object.index, object.end))?
            }
            None => loader::with_module_at(address, |it| (it.unwind_index(), it.range().end))?,
        };
        // Where a program's segments lie apart, glibc gives the end of the one with the code.
        let end = if end > index { end } else { index + (1 << 40) };
        // SAFETY: the calling thread is to return into the file.
        (!index.is_null()).then(|| unsafe { read_rule(address, index, end) })?
    }

    fn rule(&self, return_address: Addr) -> Rule {
        let key = return_address.0 / dwarf::CODE_ALIGNMENT;
        let (entry, tag) = (&self.known[key % (1 << INDEX_BITS)], key >> INDEX_BITS);
        let mut packed = entry.get();
        if packed >> RULE_BITS != tag as u64 {
            // The call itself, which may be the last instruction of its function.
            let rule = self.learn(return_address - 1).and_then(Rule::pack);
            packed = (tag as u64) << RULE_BITS | rule.unwrap_or(Rule::END);
            entry.set(packed);
        }
        Rule::unpack(packed)
    }

    /// The return addresses on this stack, for as long as the calling function runs. `top` is the
    /// stack's, if that is known. Wrong tables give wrong frames, but never a fault.
    #[inline(always)]
    fn walk(&self, top: Option<Addr>) -> impl Iterator<Item = usize> {
        let [mut address, mut sp, mut bp] = dwarf::here();
        let mut readable = sp..top.unwrap_or(sp.align_up(page_size()));
        let mut load = move |place: Addr| {
            let page = place.align_down(page_size());
            if !readable.contains(&place) {
                is_readable(page, page + 1).then(|| readable = page..page + page_size())?;
            }
            // SAFETY: the word is aligned, and in the live part of the stack or a readable page.
            place.0.is_multiple_of(WORD).then(|| Addr(unsafe { Slot::new(place) }.load()))
        };
        std::iter::from_fn(move || {
            let Rule { base, distance, saved, link } = self.rule(address);
            (sp, bp) = match base {
                Base::Unknown => return None,
                Base::StackPointer => (sp + distance * WORD, bp),
                Base::FramePointer => (bp + distance * WORD, bp),
                Base::Realigned => (load(bp - distance * WORD)?, load(bp)?),
            };
            if saved != 0 {
                bp = load(sp - saved * WORD)?;
            }
            address = dwarf::code_at(load(sp - link * WORD)?);
            Some(address.0).filter(|&address| address != 0)
        })
    }

    /// Fills `frames` with return addresses, from that of this call on, and says how many.
    #[inline(never)]
    pub fn callers(&self, frames: &mut [usize], top: Option<Addr>) -> usize {
        frames.iter_mut().zip(self.walk(top)).map(|(frame, address)| *frame = address).count()
    }

    /// Fills `frames` with the return addresses that follow its first, which is one on this stack.
    #[inline(never)]
    pub fn call_stack(&self, frames: &mut [usize], top: Option<Addr>) {
        let Some((&mut first, rest)) = frames.split_first_mut() else { return };
        let mut callers = self.walk(top);
        if callers.by_ref().take(OWN_FRAMES).any(|address| address == first) {
            rest.iter_mut().zip(callers).for_each(|(frame, address)| *frame = address);
        }
    }
}
