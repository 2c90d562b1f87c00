//! Answering `pinfold snapshot`.
//!
//! A thread that has collected looks in the [mailbox](super::mailbox), which takes no signal,
//! thread or descriptor (GUEST). A program that is idle does not collect, so `PINFOLD_SNAPSHOTS`
//! adds a thread that looks too.

pub use super::mailbox::Mailbox;
use crate::api::enter;
use crate::collect::hooks::Hooks;
use crate::mutator::thread::Me;
use crate::os::cpu;
use crate::os::crew::{self, Task};
use crate::os::sync::{Bell, Relaxed};
use crate::policy::Collector;
use std::ffi::CStr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

/// How long the thread sleeps between looks.
const INTERVAL: Duration = Duration::from_millis(100);

static REQUESTS: OnceLock<Requests> = OnceLock::new();

struct Requests {
    mailbox: &'static Mailbox,
    wants_thread: bool,
    /// The process that has the thread, or zero.
    listening: AtomicU32,
    bell: Bell,
}

/// Called once, when the collector has been made.
pub fn start(collector: &Collector, mailbox: &'static Mailbox) {
    let (wants_thread, listening) = (collector.settings.snapshots, AtomicU32::new(0));
    let requests = Requests { mailbox, wants_thread, listening, bell: Bell::new() };
    collector.runtime.hooks.add(REQUESTS.get_or_init(|| requests));
    listen();
}

/// Starts the thread, if it is wanted and a `fork` or a dismissal has left the process without it.
pub fn listen() {
    let Some(requests) = REQUESTS.get().filter(|it| it.wants_thread) else { return };
    let process = std::process::id();
    if requests.listening.swap(process, Ordering::Relaxed) != process && !crew::spawn(requests) {
        requests.listening.set(0);
    }
}

impl Requests {
    fn serve(&self) {
        if self.mailbox.is_waiting()
            && let Some((ticket, path)) = self.mailbox.take(std::process::id())
        {
            let reason = super::write(&path).err().map(|error| error.to_string());
            self.mailbox.answer(ticket, &reason.unwrap_or_default());
        }
    }
}

impl Hooks for Requests {
    fn released(&self) {
        self.serve();
        listen();
    }
}

impl Task for Requests {
    const NAME: &'static CStr = c"pinfold snap";
    const STACK: usize = 1 << 20;

    fn bell(&'static self) -> &'static Bell {
        &self.bell
    }

    fn run(&'static self) {
        loop {
            let rings = self.bell.rings();
            if crew::is_dismissed() {
                return self.listening.set(0);
            }
            // It stays unknown to the collector until there is a request.
            if self.mailbox.is_waiting() {
                enter();
                self.serve();
            }
            let me = Me::get();
            cpu::with_registers_spilled(|sp| {
                me.map(|me| me.set_blocked(Some(sp)));
                self.bell.wait_within(rings, INTERVAL);
                me.map(|me| me.set_blocked(None));
            });
        }
    }
}
