//! glibc's private structures, as it describes them to debuggers and sanitizers from 2.34 on.
//!
//! | structure | what it buys |
//! |---|---|
//! | a thread's values of keys | no 1,024 calls in each stop, blocking region and private collection |
//! | the size of the fixed thread-locals | no guess at the spare room, and no system call to check it |
//! | the length of the table of blocks | no stray words, and private collections without the loader's lock |
//! | the thread's result | the control block can be scanned without the last owner's result |
//! | the thread's id | a dead thread is told from a new one with its id, on any kernel |
//! | the count of threads | helpers and finalizers go on while only unknown threads are left |
//!
//! All are used, or none. [`super::fork`] also finds one lock, by its behaviour.

use crate::os::clib::Private;
use crate::os::loader::symbol;
use crate::os::{Addr, WORD, cpu, local, thread};
use std::ffi::CStr;

const KEY_BLOCKS: usize = 32;
const KEY_BLOCK_BYTES: usize = 512;

/// A member of one of glibc's structs.
#[derive(Clone, Copy)]
struct Member {
    offset: usize,
    bytes: usize,
    /// The bytes of one element, if it is described as an array.
    element: usize,
}

impl Member {
    fn named(name: &CStr) -> Option<Member> {
        // SAFETY: every such description is three numbers.
        let [bits, count, offset] = unsafe { *symbol(name)?.ptr::<[u32; 3]>() }.map(|n| n as usize);
        Some(Member { offset, bytes: bits / 8 * count, element: bits / 8 })
    }
}

/// The bytes of a control block, and of what glibc counts as fixed thread-locals.
fn sizes() -> Option<(isize, isize)> {
    type Query = extern "C" fn(&mut isize, &mut usize);
    let mut size = 0;
    // SAFETY: each symbol has had this type since it appeared in glibc.
    unsafe {
        let control = *symbol(c"_thread_db_sizeof_pthread")?.ptr::<u32>();
        std::mem::transmute::<Addr, Query>(symbol(c"_dl_get_tls_static_info")?)(&mut size, &mut 0);
        Some((control as isize, size))
    }
}

/// `None` unless each description is there, is as expected, and is true of the calling thread.
/// May call `malloc`.
pub fn private() -> Option<Private> {
    let ((control, size), handle) = (sizes()?, thread::handle());
    let start = handle.0.wrapping_sub(cpu::thread_pointer().0) as isize;
    // ELF has two layouts: thread-locals below the thread pointer, or above it.
    let (expected, fixed, table) = match local::offset() < 0 {
        true => (0, control - size..control, Member::named(c"_thread_db_pthread_dtvp")?.offset),
        false => (-control, -control..size, 0),
    };
    let member = |name| Member::named(name).filter(|it| it.offset + it.bytes <= control as usize);
    let (keys, id) = (member(c"_thread_db_pthread_specific")?, member(c"_thread_db_pthread_tid")?);
    let priority = member(c"_thread_db_pthread_schedparam_sched_priority")?;
    // SAFETY: both members lie in the calling thread's control block.
    let (first_keys, own_id) =
        unsafe { (*(handle + keys.offset).ptr::<Addr>(), *(handle + id.offset).ptr::<i32>()) };
    let holds = start == expected
        && fixed.contains(&local::offset())
        && keys.bytes == KEY_BLOCKS * WORD
        && first_keys - handle <= control as usize - KEY_BLOCK_BYTES
        && own_id == thread::id()
        && Member::named(c"_thread_db_pthread_key_data_level2_data")?.bytes == KEY_BLOCK_BYTES
        && Member::named(c"_thread_db_dtv_dtv")?.element == 2 * WORD
        && Member::named(c"_thread_db_dtv_t_pointer_val")?.offset == 0;
    let at = |offset: usize| start + offset as isize;
    holds.then_some(Private {
        fixed,
        table: table as isize,
        key_blocks: at(keys.offset + WORD)..at(keys.offset + keys.bytes),
        key_block_bytes: KEY_BLOCK_BYTES,
        // It has no description, but lies just before this.
        result: at(priority.offset - WORD),
        id: at(id.offset),
        // SAFETY: it is an `unsigned` that glibc changes atomically.
        thread_count: unsafe { &*symbol(c"__nptl_nthreads")?.ptr() },
    })
}
