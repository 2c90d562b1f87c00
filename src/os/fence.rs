//! A memory fence on every running thread of the process, which wakes none that sleeps.

const ON_OWN_THREADS: i32 = 1 << 3;
const REGISTER: i32 = 1 << 4;

/// False if the kernel lacks the call, or a sandbox forbids it.
pub fn on_every_thread() -> bool {
    // SAFETY: the call takes no pointer.
    let membarrier = |command: i32| unsafe { libc::syscall(libc::SYS_membarrier, command, 0) == 0 };
    super::keeping_errno(|| {
        membarrier(ON_OWN_THREADS) || membarrier(REGISTER) && membarrier(ON_OWN_THREADS)
    })
}
