//! Frames that AddressSanitizer has moved off the stack.

use super::{Addr, Words};

type Locate = unsafe extern "C" fn(Addr, Addr, *mut Addr, *mut Addr) -> Addr;

unsafe extern "C" {
    /// Null unless the sanitizer is in the process.
    static pinfold_asan_current: Option<unsafe extern "C" fn() -> Addr>;
    static pinfold_asan_locate: Option<Locate>;
}

/// The sanitizer's second stack for one thread.
#[derive(Clone, Copy)]
pub struct FakeStack(Addr);

impl FakeStack {
    /// The calling thread's, if it has one.
    pub fn current() -> Option<FakeStack> {
        // SAFETY: the function takes nothing and may be called on any thread.
        FakeStack::at(unsafe { pinfold_asan_current?() })
    }

    /// `addr` is null, or what [`FakeStack::addr`] gave.
    pub fn at(addr: Addr) -> Option<FakeStack> {
        (!addr.is_null()).then_some(FakeStack(addr))
    }

    pub fn addr(self) -> Addr {
        self.0
    }

    /// The live frame that `addr` points into. The real frame always holds such a pointer.
    pub fn frame(self, addr: Addr) -> Option<Words> {
        let (mut start, mut end) = (Addr::NULL, Addr::NULL);
        // SAFETY: the stack's thread is stopped, and the sanitizer gives the bounds of a frame.
        unsafe {
            let real = pinfold_asan_locate?(self.0, addr, &mut start, &mut end);
            (!real.is_null()).then(|| Words::between(start, end))
        }
    }
}
