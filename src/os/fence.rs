//! A memory fence on every running thread of the process, which wakes none that sleeps.

use super::memory::page_size;

const ON_OWN_THREADS: i32 = 1 << 3;
const REGISTER: i32 = 1 << 4;

pub fn on_every_thread() {
    // SAFETY: the call takes no pointer.
    let membarrier = |command: i32| unsafe { libc::syscall(libc::SYS_membarrier, command, 0) == 0 };
    super::keeping_errno(|| {
        if !(membarrier(ON_OWN_THREADS) || membarrier(REGISTER) && membarrier(ON_OWN_THREADS)) {
            by_unmapping();
        }
    });
}

/// Where a sandbox forbids the call: unmapping a page that was written makes the kernel interrupt
/// the processors that run our threads. The sleep outlasts any store that is still on its way.
fn by_unmapping() {
    let (access, flags) = (libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the page is a fresh mapping of our own.
    unsafe {
        let page = libc::mmap(std::ptr::null_mut(), page_size(), access, flags, -1, 0);
        if page != libc::MAP_FAILED {
            page.cast::<u8>().write_volatile(1);
            libc::munmap(page, page_size());
        }
    }
    super::sync::sleep(std::time::Duration::from_micros(50));
}
