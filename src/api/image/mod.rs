//! Images: the files, the pause and the room that [`crate::collect::image`] needs.

pub mod calls;

use super::inspect::stopped;
use super::native::events::wants_retry;
use super::native::regions::blames_limit;
use super::{enter, failure, threads};
use crate::collect::image::{load, save};
use crate::mutator::Need;
use crate::mutator::thread::Me;
use crate::os::durable::Replacement;
use crate::os::print::Escaped;
use crate::os::thread::Uncancellable;
use crate::os::{self, Addr, cpu, stale};
use crate::policy::Collector;
use std::ffi::{OsStr, c_int, c_void};
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;

/// Runs `work`, which passes cancellation points and has objects in deep frames (TIDY).
fn undisturbed<T>(work: impl FnOnce() -> T) -> T {
    let _uncancellable = Uncancellable::begin();
    let outcome = os::keeping_errno(|| stale::in_own_frame(work));
    enter().1.wipe_deep();
    outcome
}

fn save(path: &[u8], root: Addr) -> c_int {
    let mut reason = save::Reason::default();
    let saved = Replacement::new(OsStr::from_bytes(path).as_ref())
        .map_err(save::Error::Io)
        .and_then(|new| {
            let written =
                stopped("gc_image_save", |pause| save::save(pause, root, &new.file, &mut reason));
            // Another thread may collect before the pause begins.
            cpu::materialize(root);
            written.unwrap_or(Err(save::Error::Io(ErrorKind::ResourceBusy.into())))?;
            new.commit().map_err(save::Error::Io)
        });
    let Err(error) = saved else { return 0 };
    match error {
        save::Error::Refused => failure(format_args!("gc_image_save: {}", reason.as_str())),
        save::Error::NoMemory => {
            failure(format_args!("out of memory: gc_image_save has no room for its tables"))
        }
        save::Error::TooLarge => failure(format_args!(
            "gc_image_save: an image holds less than 32 GiB of small objects, and as much of others"
        )),
        save::Error::Unsteady => failure(format_args!(
            "gc_image_save: a trace callback has reported other slots the second time"
        )),
        save::Error::Io(error) => {
            failure(format_args!("gc_image_save: cannot write \"{}\": {error}", Escaped(path)))
        }
    }
}

struct Room(&'static Collector, Me);

impl load::Room for Room {
    fn expect(&self, bytes: usize) -> Result<(), Need> {
        self.0.could_hold(bytes).then(|| self.0.poll(self.1, bytes)).ok_or(Need::Memory)
    }

    fn claim(&self, bytes: usize, attempt: load::Attempt) -> Result<(), Need> {
        self.0.allocate(self.1, bytes, |critical, _| attempt(critical))
    }

    fn note_adopted(&self, bytes: usize) {
        self.0.note_adopted(self.1, bytes);
    }
}

fn load(path: &[u8]) -> *mut c_void {
    let (collector, me) = enter();
    threads::scan_every_thread();
    let attempt = || {
        // A pipe with no writer would otherwise be waited for.
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        let file = File::options().read(true).custom_flags(flags).open(OsStr::from_bytes(path))?;
        load::load(&collector.runtime, me, &file, &Room(collector, me))
    };
    let (path, error) = loop {
        match attempt() {
            Ok(root) => {
                if root.is_null() {
                    me.set_error(format_args!(""));
                }
                return root.ptr();
            }
            Err(load::Error::NoRoom(bytes, refusal)) if blames_limit(me, refusal, bytes) => {
                return std::ptr::null_mut();
            }
            Err(load::Error::NoRoom(bytes, refusal))
                if refusal == Need::Region || wants_retry(bytes) => {}
            Err(error) => break (Escaped(path), error),
        }
    };
    // The path comes last, since a long one is cut short.
    match error {
        load::Error::Io(error) => {
            failure(format_args!("gc_image_load: cannot read \"{path}\": {error}"))
        }
        load::Error::Unfit(reason) => failure(format_args!("gc_image_load: {reason} (\"{path}\")")),
        load::Error::Malformed(what) => {
            failure(format_args!("gc_image_load: the image is malformed: {what} (\"{path}\")"))
        }
        load::Error::NoRoom(bytes, _) => failure(format_args!(
            "out of memory: the heap's limit leaves no room for an image of {bytes} bytes (\"{path}\")"
        )),
        load::Error::NoMemory => {
            failure(format_args!("out of memory: gc_image_load has no room for its tables"))
        }
    }
}
