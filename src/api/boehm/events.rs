//! The layer's part in each collection, and the notifications that clients ask for.

use std::ffi::{CStr, c_int};
use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use super::callback::callback;
use super::environment::{DUMP_REGULARLY, PRINT_STATS};
use super::messages::Stream;
use super::{
    bridge, collection, dump, finalizers, free_lists, marks, roots, statistics, toggle_refs,
};
use crate::collect::hooks::{Event, Hooks};
use crate::collect::record::Record;
use crate::heap::kinds::Marker;
use crate::os::print::Text;
use crate::os::sync::{Ordering, Relaxed};
use crate::os::{Addr, Words, cpu};

/// `GC_EventType`.
#[derive(Clone, Copy)]
enum Notice {
    Start,
    MarkStart,
    MarkEnd,
    ReclaimStart,
    ReclaimEnd,
    End,
    BeforeStop,
    AfterStop,
    BeforeResume,
    AfterResume,
    ThreadSuspended,
    ThreadResumed,
}

callback!(ON_START: extern "C" fn() = None, GC_get_start_callback, GC_set_start_callback);
callback! { ON_EVENT: extern "C" fn(c_int) = None,
GC_get_on_collection_event, GC_set_on_collection_event }
callback! { ON_THREAD_EVENT: extern "C" fn(c_int, Addr) = None,
GC_get_on_thread_event, GC_set_on_thread_event }
callback! { #[unsafe(no_mangle)] GC_on_heap_resize: extern "C" fn(usize) = None,
GC_get_on_heap_resize, GC_set_on_heap_resize }

fn notify(notices: &[Notice]) {
    if let Some(listener) = ON_EVENT.get() {
        notices.iter().for_each(|&notice| listener(notice as c_int));
    }
}

fn notify_of_other_threads(notice: Notice) {
    if let Some(listener) = ON_THREAD_EVENT.get() {
        bridge::world().each_thread(|thread| {
            if thread.pointer() != cpu::thread_pointer() {
                listener(notice as c_int, thread.handle());
            }
        });
    }
}

/// The size that the listener was last told.
static LAST_SIZE: AtomicUsize = AtomicUsize::new(0);

/// The heap grows a block at a time and under no lock, so this is looked at after collections
/// and large allocations. The collector's lock is held.
fn notify_if_resized() {
    if let Some(listener) = GC_on_heap_resize.get() {
        let size = statistics::GC_get_heap_size();
        if LAST_SIZE.swap(size, Ordering::Relaxed) != size {
            listener(size);
        }
    }
}

/// The wait is bounded, as that of any allocation is. The next collection tells what this cannot.
pub fn note_large_allocation() {
    const PATIENCE: Duration = Duration::from_millis(20);
    if GC_on_heap_resize.get().is_some() && LAST_SIZE.get() != statistics::GC_get_heap_size() {
        bridge::collector().take_turn(bridge::me(), Some(PATIENCE), |_| notify_if_resized());
    }
}

pub struct Boehm;

impl Hooks for Boehm {
    fn may_collect(&self) -> bool {
        collection::may_collect()
    }

    fn forbids_collection(&self) -> bool {
        !collection::allows(None)
    }

    fn event(&self, event: Event) {
        match event {
            Event::Start => {
                notify(&[Notice::Start]);
                free_lists::forget_returned_objects();
                toggle_refs::decide_all();
            }
            Event::Stopping => {
                // Here it pairs with the roots hook, in which Crystal lets go of what it locks.
                ON_START.get().inspect(|listener| listener());
                notify(&[Notice::BeforeStop]);
                notify_of_other_threads(Notice::ThreadSuspended);
            }
            Event::Stopped => {
                roots::note_other_interfaces();
                marks::begin_tracing();
                notify(&[Notice::AfterStop, Notice::MarkStart]);
            }
            Event::Traced => {
                marks::end_tracing();
                super::disclaim::discount_doomed();
                statistics::count_collection();
                notify(&[Notice::MarkEnd]);
            }
            Event::Resuming => {
                // A pause that only looks at the heap has had no end of tracing.
                marks::end_tracing();
                notify(&[Notice::BeforeResume]);
            }
            Event::Resumed => {
                notify_of_other_threads(Notice::ThreadResumed);
                notify(&[Notice::AfterResume]);
            }
            Event::End => notify(&[Notice::ReclaimStart]),
        }
    }

    fn push_roots(&self, marker: &mut dyn Marker) {
        roots::push_other_roots(marker);
    }

    fn stack_start(&self, thread: Addr, sp: Addr) -> Option<Addr> {
        super::threads::corrected_sp(thread, sp)
    }

    fn scans_globals(&self, module: &CStr, globals: Words) -> bool {
        roots::scans_globals(module, globals)
    }

    fn collected(&self, record: &Record) {
        super::disclaim::ask_and_free();
        statistics::note_end(record);
        finalizers::announce_due();
        notify_if_resized();
        notify(&[Notice::ReclaimEnd, Notice::End]);
        if PRINT_STATS.get() {
            let line = Text::<256>::new(format_args!("pinfold: {record}\n"));
            let _ = Stream::Log.write_all(line.as_bytes());
        }
        if DUMP_REGULARLY.get() {
            let _ = dump::summary(None);
        }
    }

    fn released(&self) {
        super::settings::publish();
        finalizers::run_or_notify();
    }
}
