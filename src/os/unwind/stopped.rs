//! The frames of the threads of a stopped world. It takes no lock, and remembers nothing.

use super::{Base, Rule, read_rule};
use crate::os::cpu::{Context, dwarf};
use crate::os::loader::Loader;
use crate::os::memory::{is_readable, page_size};
use crate::os::{Addr, Slot, WORD};

#[derive(Clone, Copy)]
pub struct Frame {
    /// An address in its function.
    pub code: Addr,
    /// Its words lie below this, and above those of the frame before.
    pub top: Addr,
}

/// The frames of the code that a signal interrupted, innermost first, as far as they can be found.
///
/// # Safety
/// `context` is null, or was given to a handler that has not returned.
pub unsafe fn frames(loader: &Loader, context: Addr, visit: impl FnMut(Frame)) {
    if !context.is_null() {
        // SAFETY: the caller's promise.
        let context = unsafe { Context::new(context.ptr()) };
        walk_program(loader, [context.pc(), context.sp(), context.frame_pointer()], visit);
    }
}

/// The same for the calling thread, from `sp` up.
#[inline(never)]
pub fn own_frames(loader: &Loader, sp: Addr, mut visit: impl FnMut(Frame)) {
    walk_program(loader, dwarf::here(), |frame| {
        if frame.top > sp {
            visit(frame);
        }
    });
}

/// The shared library's own frames hold little but the registers that they saved, and so count as
/// part of their caller's. So does the call of the C library by which a thread signals itself.
fn walk_program(loader: &Loader, start: [Addr; 3], mut visit: impl FnMut(Frame)) {
    let library_at = |code: *const ()| {
        let mut found = Addr::NULL..Addr::NULL;
        loader.modules(|module| {
            if !module.name().is_empty() && module.range().contains(&Addr::of(code)) {
                found = module.range();
            }
        });
        found
    };
    let (own, system) = (library_at(rule as *const ()), library_at(libc::syscall as *const ()));
    let mut last = None::<Frame>;
    walk(loader, start, |frame| {
        let is_own = own.contains(&frame.code);
        let kept = last.filter(|last| !(is_own && system.contains(&last.code)));
        kept.into_iter().for_each(&mut visit);
        last = (!is_own).then_some(frame);
    });
    last.into_iter().for_each(visit);
}

fn rule(loader: &Loader, code: Addr) -> Option<Rule> {
    let mut rule = None;
    loader.modules(|module| {
        if module.range().contains(&code) && !module.unwind_index().is_null() {
            // SAFETY: no module goes away while there is a loader.
            rule = unsafe { read_rule(code, module.unwind_index(), module.range().end) };
        }
    });
    rule
}

fn walk(loader: &Loader, [mut code, mut sp, mut bp]: [Addr; 3], mut visit: impl FnMut(Frame)) {
    let (mut readable, mut last) = (Addr::NULL, None);
    let mut load = |place: Addr| {
        let page = place.align_down(page_size());
        if page != readable || page.is_null() {
            is_readable(page, page + 1).then(|| readable = page)?;
        }
        // SAFETY: the word is aligned, and in a readable page.
        place.0.is_multiple_of(WORD).then(|| Addr(unsafe { Slot::new(place) }.load()))
    };
    let mut step = || {
        // A deep stack is mostly one function.
        last = last.filter(|&(at, _)| at == code).or_else(|| Some((code, rule(loader, code)?)));
        let (_, Rule { base, distance, saved, link }) = last?;
        let below = sp;
        (sp, bp) = match base {
            Base::Unknown => return None,
            Base::StackPointer => (sp + distance * WORD, bp),
            Base::FramePointer => (bp + distance * WORD, bp),
            Base::Realigned => (load(bp - distance * WORD)?, load(bp)?),
        };
        (sp > below).then(|| visit(Frame { code, top: sp }))?;
        if saved != 0 {
            bp = load(sp - saved * WORD)?;
        }
        // The call itself, which may be the last instruction of its function.
        code = dwarf::code_at(load(sp - link * WORD)?) - 1;
        Some(())
    };
    while step().is_some() {}
}
